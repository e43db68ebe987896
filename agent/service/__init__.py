"""Offers every front end its commands and queries, and runs a site's loops as a service.

Nothing here prints, and nothing knows how a front end is reached.
"""
