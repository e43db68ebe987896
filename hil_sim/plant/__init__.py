"""Simulates the process and its field devices."""
