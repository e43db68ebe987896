"""Recorded trends, as people save them."""
