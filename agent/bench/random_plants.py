"""TEMPORARY: goes once the renames are applied."""

from agent.bench.cases import random_cases  # noqa: F401
