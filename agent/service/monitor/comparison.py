"""Compares a loop before and after an apply, as measured in normal operation."""

from dataclasses import dataclass
from datetime import UTC, datetime

from agent.presentation.numbers import duration, figure, percent
from agent.service.monitor.indices import HOUR_S, Sums
from agent.service.monitor.windows import dated
from agent.store.history import RAW, TIME, History
from agent.store.watched import JobSpan, StoredAlert

_STATE = "comparison"
_FIGURES = (
    ("error_sd", "the error's standard deviation", figure),
    ("op_travel_per_h", "valve travel per hour", figure),
    ("share_normal_mode", "time in auto", percent),
)


@dataclass(frozen=True)
class BeforeAndAfter:
    """Holds what was measured around a loop's last apply, and the alerts since."""

    loop: str
    run: str
    applied_s: float
    """When the apply ended, since 1970."""
    before: dict[str, float]
    """The metrics of `Sums`. There is only `duration_s` if nothing was recorded."""
    after: dict[str, float]
    alerts: tuple[StoredAlert, ...] = ()

    @property
    def message(self) -> str:
        """Says in whole sentences what has changed."""
        applied = f"Run {self.run} was applied at {dated(self.applied_s)}."
        before_s, after_s = self.before["duration_s"], self.after["duration_s"]
        if not before_s:
            return f"{applied} Nothing was recorded before that, so there is no comparison."
        changes = [
            f"{name} went from {shown(self.before[key])} to {shown(self.after[key])}"
            for key, name, shown in _FIGURES
            if key in self.before and key in self.after
        ]
        if not changes:
            return f"{applied} There are no good samples to compare yet."
        spans = f"From the {duration(before_s, 2)} before to the {duration(after_s, 2)} after"
        return f"{applied} {spans}, {'; '.join(changes)}. The loads may have differed too."

    def as_json(self) -> dict[str, object]:
        return {
            "run": self.run,
            "applied_at": datetime.fromtimestamp(self.applied_s, UTC).isoformat(timespec="seconds"),
            "before": self.before,
            "after": self.after,
            "message": self.message,
            "alerts": [alert._asdict() for alert in self.alerts],
        }


@dataclass(frozen=True)
class RunningComparison:
    """Holds the sums on either side of an apply. Those after it grow with each batch."""

    applied_s: float
    before: Sums
    after: Sums
    summed_to_s: float

    @classmethod
    def brought_up_to_date(
        cls, history: History, apply: JobSpan, span_s: float, op_limits: tuple[float, float] | None
    ) -> "RunningComparison":
        """Returns the stored comparison, or a new one, with the samples that have come since."""
        stored = history.state(apply.loop, _STATE)
        if stored and stored["applied_s"] == apply.closed_s:
            before, after = Sums(*stored["before"]), Sums(*stored["after"])
            from_s = stored["summed_to_s"]
        else:
            before, after = _before(history, apply, span_s, op_limits), Sums()
            from_s = apply.closed_s
        rows = history.samples(apply.loop, RAW, from_s, apply.closed_s + span_s)
        if (more := Sums.of(rows, op_limits)).recorded_s:
            after, from_s = after.plus(more), float(rows[-1, TIME])
        return cls(apply.closed_s, before, after, from_s)

    def save(self, history: History, loop: str) -> None:
        history.put_state(loop, _STATE, vars(self))

    def result(self, apply: JobSpan, alerts: tuple[StoredAlert, ...]) -> BeforeAndAfter:
        before, after = self.before.metrics(), self.after.metrics()
        return BeforeAndAfter(apply.loop, apply.run, apply.closed_s, before, after, alerts)


def _before(
    history: History, apply: JobSpan, span_s: float, op_limits: tuple[float, float] | None
) -> Sums:
    """Sums the whole hours within the span, and the samples from there up to the apply."""
    sums, from_s = Sums(), apply.opened_s - span_s
    for hour in history.indices(apply.loop, HOUR_S, from_s):
        if hour.start_s + HOUR_S <= apply.opened_s:
            sums, from_s = sums.plus(hour.sums), hour.start_s + HOUR_S
    return sums.plus(Sums.of(history.samples(apply.loop, RAW, from_s, apply.opened_s), op_limits))
