"""Reads and writes tags over each protocol. No exception of a protocol library leaves it."""
