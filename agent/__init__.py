"""The Bumpless agent. Every Python name in it is internal: see docs/interface.md."""
