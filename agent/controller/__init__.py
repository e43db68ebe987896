"""Presents a PID block through its profile: units, forms and bumpless changes."""
