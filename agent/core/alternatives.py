"""Holds what would do better than a proposal, but takes a change that Bumpless does not make.

The field names are keys of the result's JSON.
"""

from dataclasses import dataclass

from agent.lti.prediction import Prediction
from agent.lti.settings import Settings


@dataclass(frozen=True)
class FilterAdvice:
    """Holds a filter to put on PV, and the settings that go with it."""

    filter_s: float
    settings: Settings
    native: dict[str, float] | None
    predicted: Prediction
    travel_per_h: float
    """The valve's travel from noise, in output units."""
    unfiltered_travel_per_h: float
    """The same under the proposal."""


@dataclass(frozen=True)
class ScheduleEntry:
    """Holds one operating point: how it fares under the proposal, and its own best settings."""

    run: str
    op: float | None
    pv: float | None
    """This and the output are None for a run that an earlier release stored."""
    relative_gain: float
    """The process gain, over the highest of all points."""
    predicted: Prediction
    settings: Settings | None
    """None if the goal cannot be met there."""
    native: dict[str, float] | None
    scheduled: Prediction | None
    """The prediction for its own settings."""


@dataclass(frozen=True)
class Characteriser:
    """Holds a curve between the block's output and the valve, and the settings that go with it."""

    output: tuple[float, ...]
    valve: tuple[float, ...]
    settings: Settings
    native: dict[str, float] | None
