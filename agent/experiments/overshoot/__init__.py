"""Runs the setpoint overshoot test: `experiment` has its steps, and `search` finds its gain."""
