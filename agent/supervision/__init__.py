"""Judges readings, and knows nothing of what is being tested."""
