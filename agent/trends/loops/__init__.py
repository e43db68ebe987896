"""Reads every loop of an export, from any number of files."""
