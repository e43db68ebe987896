"""What the analysis of a recording found, beside its settings. Times count from its first row."""

from dataclasses import dataclass, field
from enum import StrEnum

from agent.core.features import Features, ValveFault
from agent.lti.settings import Settings


class MoveKind(StrEnum):
    SETPOINT = "setpoint"
    OUTPUT = "output"
    RELAY = "relay"


@dataclass(frozen=True)
class SegmentSummary:
    """A stretch around one move or several, to which a model was fitted."""

    start_s: float
    end_s: float
    moves: tuple[MoveKind, ...]
    used: bool


@dataclass(frozen=True)
class ProcessParameters:
    """A model in the figures that engineers compare. With no delay seen, it has only a gain."""

    integrating: bool
    gain: float
    """PV per output unit; for an integrating plant, that each second."""
    lags_s: tuple[float, ...] = ()
    lead_s: float | None = None
    """Negative for an inverse response."""
    delay_s: float | None = None
    ku: float | None = None
    tu_s: float | None = None
    least_ku: float | None = None
    """Of all the models that the samples allow."""


@dataclass(frozen=True)
class POnlyStep:
    at_s: float
    kc0: float
    features: Features | None
    """None if it did not overshoot."""
    is_clipped: bool
    """Whether a limit held back more than a little of the output's answer."""
    settings: Settings | None
    """The overshoot rule's, if the step suits it."""


@dataclass(frozen=True)
class Oscillation:
    start_s: float
    end_s: float
    period_s: float
    amplitude: float
    looks_like_stiction: bool


@dataclass(frozen=True)
class Saturation:
    limits: tuple[float, ...]
    duration_s: float


@dataclass(frozen=True)
class Recording:
    rows: int
    duration_s: float
    sample_time_s: float
    scan_s: float
    started_at: str | None
    columns: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    moves: int = 0
    parts: tuple[SegmentSummary, ...] = ()
    action: str | None = None
    plant: ProcessParameters | None = None
    p_only_step: POnlyStep | None = None
    oscillation: Oscillation | None = None
    saturation: Saturation | None = None
    valve: ValveFault | None = None
