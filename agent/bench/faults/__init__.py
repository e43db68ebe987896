"""Checks the safety promises under random faults, and times the stop at a limit."""
