"""Puts a loop back as it was found, from the journal alone."""
