"""Offers `within_ranges` to importers that have yet to take it from `design`."""

from agent.tuning.design import within_ranges

__all__ = ["within_ranges"]
