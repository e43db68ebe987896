"""Judges the seven safety promises from what a simulated PLC saw, and nothing inside the agent."""
