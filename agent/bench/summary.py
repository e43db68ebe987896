"""TEMPORARY: goes once the renames are applied."""

from agent.bench.overshoot import summarise  # noqa: F401
