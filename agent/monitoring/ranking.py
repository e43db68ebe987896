"""Ranks loops worst first."""

from collections.abc import Iterable

from agent.monitoring.findings import HealthStatus, LoopHealth, Ranking

_ORDER = (HealthStatus.POOR, HealthStatus.FAIR, HealthStatus.UNKNOWN, HealthStatus.GOOD)


def rank(loops: Iterable[LoopHealth]) -> Ranking:
    """Returns the loops worst first. Their recordings must share one clock."""
    ranked = sorted(loops, key=lambda each: (_ORDER.index(each.status), -each.severity, each.loop))
    return Ranking(tuple(ranked), ())
