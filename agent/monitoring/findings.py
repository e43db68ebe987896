"""Defines the results of an assessment: a loop's health, its findings, and a unit's ranking."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from agent.monitoring.recording import LoopFacts

_POOR_SEVERITY = 0.5


class HealthStatus(StrEnum):
    """Sums up a loop. Too little data is `UNKNOWN`, and never `GOOD`."""

    GOOD = "good"
    FAIR = "fair"
    POOR = "poor"
    UNKNOWN = "unknown"


class FindingKind(StrEnum):
    """Names a fault."""

    BAD_DATA = "bad-data"
    FROZEN = "frozen"
    MANUAL = "manual"
    SATURATED = "saturated"
    OSCILLATION = "oscillation"
    STICTION = "stiction"
    AGGRESSIVE = "aggressive"
    TOO_MUCH_RESET = "too-much-reset"
    SLUGGISH = "sluggish"
    EXTERNAL_OSCILLATION = "external-oscillation"
    VALVE_TRAVEL = "valve-travel"


class Confidence(StrEnum):
    """Says how far a finding can be trusted."""

    LOW = "low"
    MEDIUM = "medium"
    HIGH = "high"


@dataclass(frozen=True)
class HealthFinding:
    """Names a fault, with its evidence and the next step. The texts may hold remedies."""

    kind: FindingKind
    message: str
    advice: str
    confidence: Confidence
    severity: float
    """From 0 to 1: how much the fault matters, which decides the status and the rank."""
    evidence: Mapping[str, float] = field(default_factory=dict)
    shown_s: tuple[float, float] | None = None
    """The start and end of a stretch that shows the fault well, on the recording's clock."""


def status_for(findings: Iterable[HealthFinding]) -> HealthStatus:
    """Returns the status of a loop that has these findings."""
    is_poor = any(finding.severity >= _POOR_SEVERITY for finding in findings)
    return HealthStatus.POOR if is_poor else HealthStatus.FAIR


@dataclass(frozen=True)
class Cycle:
    """Describes a loop's oscillation, with what it takes to compare it with other loops'."""

    period_s: float
    amplitude: float
    """Of PV, either way."""
    start_s: float
    step_s: float
    wave: NDArray[np.float32] = field(repr=False)
    """The oscillating signal without its drift, from `start_s`, `step_s` apart."""
    scores: Mapping[str, float] = field(default_factory=dict)
    """Figures for finding the source of a shared oscillation."""


@dataclass(frozen=True)
class LoopHealth:
    """Holds a loop's findings, worst first, and the figures behind them."""

    loop: str
    status: HealthStatus
    metrics: Mapping[str, float]
    """Finite figures only. One that could not be measured is left out."""
    findings: tuple[HealthFinding, ...] = ()
    notes: tuple[str, ...] = ()
    """Whole sentences on the data, and on why the status is unknown."""
    facts: LoopFacts = field(default_factory=LoopFacts)
    cycle: Cycle | None = None

    @property
    def severity(self) -> float:
        return max((finding.severity for finding in self.findings), default=0.0)


@dataclass(frozen=True)
class SharedOscillation:
    """Groups the loops that oscillate together, the likeliest source first."""

    period_s: float
    loops: tuple[str, ...]
    likely_source: str | None
    """None if every one of them only passes on an oscillation from elsewhere."""
    message: str


@dataclass(frozen=True)
class Ranking:
    """Lists loops worst first, with the oscillations that they share."""

    loops: tuple[LoopHealth, ...]
    oscillations: tuple[SharedOscillation, ...]

    def as_json(self) -> dict[str, object]:
        loops = [
            {
                "loop": health.loop,
                "rank": rank,
                "status": health.status.value,
                "metrics": dict(health.metrics),
                "findings": [_finding_json(finding) for finding in health.findings],
                "notes": list(health.notes),
            }
            for rank, health in enumerate(self.loops, 1)
        ]
        oscillations = [
            {
                "period_s": each.period_s,
                "loops": list(each.loops),
                "likely_source": each.likely_source,
                "message": each.message,
            }
            for each in self.oscillations
        ]
        return {"format": 1, "loops": loops, "oscillations": oscillations}


def _finding_json(finding: HealthFinding) -> dict[str, object]:
    return {
        "kind": finding.kind.value,
        "message": finding.message,
        "advice": finding.advice,
        "confidence": finding.confidence.value,
        "evidence": dict(finding.evidence),
    }
