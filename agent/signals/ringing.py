"""Forwards `half_period_s` until its last importer has moved to `oscillation`."""

from agent.signals.oscillation import half_period_s

__all__ = ["half_period_s"]
