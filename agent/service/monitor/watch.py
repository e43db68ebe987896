"""Looks for trouble after an apply: an oscillation, or operation away from the tested range."""

from dataclasses import dataclass

import numpy as np

from agent.core.findings import TestedRange
from agent.core.remedies import Action
from agent.core.results import Result
from agent.monitoring.findings import Confidence, FindingKind, LoopHealth
from agent.monitoring.recording import LoopFacts
from agent.presentation.numbers import figure
from agent.service.monitor.plan import WatchAlert
from agent.store.database import Database
from agent.store.history import NORMAL, OP, PV, Rows
from agent.store.runs import Runs
from agent.store.watched import JobSpan

OSCILLATING, LEFT_TESTED_RANGE = ALERT_KINDS = "oscillating-after-apply", "left-tested-range"
SAMPLES_TO_LEAVE = 120
"""The median of so many must be outside the range, so that a kick of the output is not."""

_SURE = Confidence.HIGH
_OF_AN_OSCILLATION = {
    FindingKind.OSCILLATION,
    FindingKind.STICTION,
    FindingKind.AGGRESSIVE,
    FindingKind.TOO_MUCH_RESET,
    FindingKind.EXTERNAL_OSCILLATION,
}


@dataclass(frozen=True)
class ApplyWatch:
    """Holds an apply that is watched, and the ranges in which its process was measured."""

    apply: JobSpan
    tested: tuple[TestedRange, ...]

    @classmethod
    def of(cls, apply: JobSpan, database: Database) -> "ApplyWatch":
        run = Runs(database).get(apply.run)
        try:
            measured = Result.from_json(run.result if run else None).measurement
        except ValueError:  # Its result was never stored.
            measured = None
        ranges = [measured.tested, *(x.tested for x in measured.other_points)] if measured else []
        return cls(apply, tuple(filter(None, ranges)))

    def oscillation(self, health: LoopHealth) -> WatchAlert | None:
        """Takes an assessment of the samples since the apply.

        A watch sees thousands of them, so only a sure finding counts: chance gives lesser ones.
        """
        found = [each for each in health.findings if each.kind in _OF_AN_OSCILLATION]
        if not any(x.kind is FindingKind.OSCILLATION and x.confidence is _SURE for x in found):
            return None
        undo = f"{Action('rollback')} puts the old settings back."
        told = " ".join(each.message for each in found)
        return self._alert(OSCILLATING, f"it oscillates. {told} {found[-1].advice}", undo)

    def departure(self, recent: Rows, facts: LoopFacts, margin: float) -> WatchAlert | None:
        """Takes the last samples, and the share of a scale by which they may be outside."""
        recent = recent[np.isfinite(recent).all(axis=1) & (recent[:, NORMAL] > 0)]
        if not self.tested or len(recent) < SAMPLES_TO_LEAVE / 2:
            return None
        signals = ("op", OP, "the output", facts.op_limits), ("pv", PV, "PV", facts.pv_range)
        for tag, column, name, scale in signals:
            assert scale
            ends = [end for each in self.tested for end in getattr(each, tag)]
            low, high, now = min(ends), max(ends), float(np.median(recent[:, column]))
            if max(low - now, now - high) > margin * (scale[1] - scale[0]):
                seen = (
                    f"it has left its tested range: {name} is at {figure(now)}, and was tested "
                    f"from {figure(low)} to {figure(high)}. The process gain may differ here."
                )
                return self._alert(
                    LEFT_TESTED_RANGE, seen, f"If it stays here, test it with {Action('tune')}."
                )
        return None

    def _alert(self, kind: str, seen: str, remedy: str) -> WatchAlert:
        apply = self.apply
        message = (
            f"{apply.loop}: since run {apply.run} was applied, {seen} Nothing was changed. {remedy}"
        )
        return WatchAlert(apply.loop, apply.run, apply.change, kind, message)
