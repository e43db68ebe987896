"""Holds a bumpless transfer strategy for each kind of PID block.

`selection.transfer_for` picks one from the profile. The runtime asks it what to do, and never which
kind it is. docs/explanation/safety-core.md says how to add one.
"""
