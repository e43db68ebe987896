"""Joins the agent to a simulated PLC, which it sees through its tags alone."""
