"""Defines the keys of site files and profiles, and reads and checks those files."""
