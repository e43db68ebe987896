"""Judges the health of a loop from its samples."""
