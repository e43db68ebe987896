"""`bumpless bench service`: the real service and a simulated PLC, each in its own process."""
