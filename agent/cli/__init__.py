"""The commands. The only part of the agent that may import the simulator."""
