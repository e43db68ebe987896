"""Holds the one write path, and tracks who owns each tag's value."""
