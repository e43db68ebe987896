"""Draws faults and injects them into a simulated loop."""
