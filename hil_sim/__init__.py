"""Simulates a PLC with its plant. It shares no code with the agent, so errors cannot cancel."""
