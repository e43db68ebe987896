"""Serves health and metrics over HTTP."""
