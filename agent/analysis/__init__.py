"""Tuning from a recording: its usable parts, their model, and what else it shows."""
