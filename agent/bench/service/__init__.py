"""Loads the real service against a simulated PLC, each in its own process."""
