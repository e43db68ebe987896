"""All that a report is made from, whether the run was a test or the analysis of a recording."""

from collections.abc import Sequence
from dataclasses import dataclass

from agent.runtime.result import Result
from agent.site.schema import Loop
from agent.trends.trend import Trend
from agent.tuning.comparison import Classic
from agent.tuning.series import Array


@dataclass(frozen=True)
class Fitted:
    """What a model makes of PV over a stretch of the trend."""

    time_s: Array
    pv: Array


@dataclass(frozen=True)
class Dossier:
    result: Result
    trend: Trend | None
    """None if the run took no samples, or they have been deleted."""
    scan_s: float
    loop: Loop | None = None
    """None where no site file or profile tells of its block and its limits."""
    phases: Sequence[tuple[float, str]] = ()
    """When each began, on the trend's time."""
    fitted: Sequence[Fitted] = ()
    other_rules: Sequence[Classic] = ()
    facts: Sequence[tuple[str, str]] = ()
    """Labelled lines on where the samples came from, and on what they showed."""
