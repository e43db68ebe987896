"""Scores the assessment of loop health on random simulated loops, whose faults are known."""
