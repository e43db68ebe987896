"""Holds what the analysis of a recording found, beside its settings.

The field names are JSON keys. Times count from the first row.
"""

from dataclasses import dataclass, field
from enum import StrEnum

from agent.core.features import Features, ValveFault
from agent.lti.settings import Settings


class MoveKind(StrEnum):
    """Names what was moved: the setpoint, the output, the output by a relay, or the mode."""

    SETPOINT = "setpoint"
    OUTPUT = "output"
    RELAY = "relay"
    TO_AUTO = "to-auto"
    """The controller took over while PV was away from its setpoint."""


@dataclass(frozen=True)
class ProcessParameters:
    """Gives a model as process gain, time constants and dead time.

    If the samples do not show the dead time, it has only a gain.
    """

    integrating: bool
    gain: float
    """PV per output unit; for an integrating process, that per second."""
    lags_s: tuple[float, ...] = ()
    lead_s: float | None = None
    """Negative for an inverse response."""
    delay_s: float | None = None
    ku: float | None = None
    tu_s: float | None = None
    least_ku: float | None = None
    """The lowest ultimate gain in the uncertainty set."""


@dataclass(frozen=True)
class SegmentSummary:
    """Describes a stretch around one or more moves, to which a model was fitted."""

    start_s: float
    end_s: float
    moves: tuple[MoveKind, ...]
    used: bool
    plant: ProcessParameters | None = None
    """Its own model, if that is trusted."""


@dataclass(frozen=True)
class LocalGain:
    """Gives the size of the process gain near one output and PV."""

    op: float
    pv: float
    gain: float


@dataclass(frozen=True)
class FeedForward:
    """Gives the path from a load to the output: `gain (1 + lead s) exp(-delay s) / (1 + lag s)`."""

    gain: float
    """In output units for each unit by which the load changes."""
    lead_s: float
    lag_s: float
    delay_s: float
    iae_ratio: float = 1.0
    """The predicted IAE after a step of the load, over that with feedback alone."""
    static_gain: float = 0.0
    """The gain to use where there is no lead-lag."""
    static_iae_ratio: float = 1.0


@dataclass(frozen=True)
class POnlyStep:
    """Describes a recorded setpoint step under P-only control."""

    at_s: float
    kc0: float
    features: Features | None
    """None if it did not overshoot."""
    is_clipped: bool
    """Whether a limit held back more than a little of the output's response."""
    settings: Settings | None
    """The overshoot rule's, if the step suits it."""


@dataclass(frozen=True)
class Oscillation:
    """Describes a sustained oscillation of PV between moves."""

    start_s: float
    end_s: float
    period_s: float
    amplitude: float
    looks_like_stiction: bool


@dataclass(frozen=True)
class Saturation:
    """Gives the limits at which the output saturated, and the total time there."""

    limits: tuple[float, ...]
    duration_s: float


@dataclass(frozen=True)
class Recording:
    """Summarises what was read from a recording, and what it showed."""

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
    models_agree: bool | None = None
    """Whether one model suits all the segments that were used, if there are several."""
    operating_points: tuple[LocalGain, ...] = ()
    """Empty unless the gain differs between them."""
    output_late_s: float = 0.0
    """How much later than PV the output was logged. The analysis has corrected that."""
    load: ProcessParameters | None = None
    """The path from a measured load to PV. Its gain has a sign."""
    feed_forward: FeedForward | None = None
