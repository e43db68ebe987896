"""Checks and browses a site before its first test. Nothing here writes to a PLC."""
