"""A PID block seen through its profile: units, forms and bumpless changes."""
