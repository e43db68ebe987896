"""Runs the relay test: `experiment` has its steps, and `drive` switches the output."""
