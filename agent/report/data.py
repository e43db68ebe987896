"""Holds all that a report is made from, for a plant test or the analysis of a recording."""

from collections.abc import Sequence
from dataclasses import dataclass

from agent.core.comments import Comment
from agent.core.results import Result
from agent.core.valve import VALVE_TEST
from agent.lti.arrays import Array
from agent.presentation.measured import action_sign
from agent.presentation.rules import RuleSettings
from agent.presentation.units import EngineeringUnits
from agent.site.schema import Loop
from agent.store.applies import PastApply
from agent.store.past_run import PastChange, PastRequest
from agent.trends.trend import Trend


@dataclass(frozen=True)
class Fitted:
    """Holds a model's PV over one segment of the trend."""

    time_s: Array
    pv: Array


@dataclass(frozen=True)
class Notice:
    """Holds something that the store knows, and the run's own result does not."""

    text: str
    is_alarm: bool = False


@dataclass(frozen=True)
class ApplyData:
    """Holds one apply of the run, with whatever is on record of it."""

    change: PastChange
    record: PastApply | None = None
    trend: Trend | None = None
    is_left_out: bool = False
    """Its samples were not read, since there are several later applies."""


@dataclass(frozen=True)
class ReportData:
    """Holds a result with its samples, its loop and its history, ready to be laid out."""

    result: Result
    trend: Trend | None
    """None if the run took no samples, or they have been deleted."""
    scan_s: float
    loop: Loop | None = None
    """None where no site file or profile tells of its block and its limits."""
    phases: Sequence[tuple[float, str]] = ()
    """When each began, on the trend's time."""
    fitted: Sequence[Fitted] = ()
    other_rules: Sequence[RuleSettings] = ()
    facts: Sequence[tuple[str, str]] = ()
    """Labelled lines on where the samples came from, and on what they showed."""
    started_at: str | None = None
    """Of the run, in ISO 8601."""
    version: str | None = None
    """Of the Bumpless that made the run, where that is on record."""
    is_simulated: bool = False
    """True for a simulation or the demo. A run against `plc` cannot be told from a real one."""
    is_unfinished: bool = False
    """The run has no result on record, so `result` holds only what the journal knows."""
    notices: Sequence[Notice] = ()
    why_no_trend: str = "The run took no samples."
    how_fitted: str = ""
    """What `fitted` allows for beside the model, in whole sentences."""
    why_not_fitted: str = ""
    """Why a model is not laid over samples that are there, in a whole sentence."""
    refused_rules: Sequence[tuple[str, str]] = ()
    """Each that the run's findings do not allow, and why."""
    changes: Sequence[PastChange] = ()
    """The test, and any apply and rollback, with every value that each wrote."""
    requests: Sequence[PastRequest] = ()
    test_requests: Sequence[PastRequest] = ()
    """For a retune, those of its test."""
    applies: Sequence[ApplyData] = ()
    comments: Sequence[Comment] = ()
    """Oldest first. A retune also has those on its test."""

    @property
    def action(self) -> str | None:
        recording = self.result.recording
        return self.loop.action if self.loop else recording.action if recording else None

    @property
    def action_sign(self) -> float:
        return action_sign(self.result, self.loop)

    @property
    def units(self) -> EngineeringUnits:
        return EngineeringUnits.of(self.loop)

    @property
    def is_a_valve_test(self) -> bool:
        return self.result.method == VALVE_TEST

    @property
    def is_analysis(self) -> bool:
        return self.result.method == "analyze"
