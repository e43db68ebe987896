"""Parses the command line, calls the layers below, and prints what they return."""
