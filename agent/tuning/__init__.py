"""Designs settings from a model or a test's features, and gates every proposal."""
