"""Holds the tuning rules, with a file for each paper."""
