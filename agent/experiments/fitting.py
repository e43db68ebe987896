"""Hands a live test's samples to the fitter, for every method."""

import math
from dataclasses import dataclass

import numpy as np

from agent.core.samples import Stretch
from agent.experiments.rig import Rig
from agent.identification.identified_model import Effort, IdentifiedModel, identify
from agent.identification.record import FitRecord
from agent.lti.arrays import Array
from agent.signals.skew import output_lag_samples


@dataclass(frozen=True)
class FitJob:
    """Holds what a fit needs, so that it can run in another process."""

    samples: Stretch
    kicks: list[tuple[float, float]]
    action_sign: float
    moved_s: float
    period_s: float = math.inf
    """A guess, which sets how fine the fit's grid is."""
    is_in_motion: bool = False
    """Until `moved_s` the samples then only set the model's state."""

    @classmethod
    def of(cls, rig: Rig, since_s: float, moved_s: float, period_s: float = math.inf) -> "FitJob":
        """Takes the samples since a time. The loop was left alone from then until `moved_s`."""
        samples, kicks = rig.trace.since(since_s), list(rig.trace.spikes)
        return cls(samples, kicks, rig.loop.action_sign, moved_s, period_s)

    def run(
        self,
        extra_delay_s: float,
        effort: Effort = Effort.FULL,
        earlier: IdentifiedModel | None = None,
    ) -> IdentifiedModel | None:
        """Identifies the process. See `identify`."""
        record = self._record()
        return identify(record, extra_delay_s, earlier, effort) if record else None

    def run_if_stable(self, extra_delay_s: float, effort: Effort) -> IdentifiedModel | None:
        """Identifies a process that has been in manual, and so is stable or integrating."""
        record = self._record()
        return identify(record, extra_delay_s, None, effort, stable=True) if record else None

    def _record(self) -> FitRecord | None:
        samples = self.samples
        time_s, op, pv = _with_the_kicks(samples, self.kicks)
        # An output that is read late would hide as much of the dead time.
        if lag := output_lag_samples(samples.sp, samples.pv, samples.op):
            time_s, op, pv = time_s[:-lag], op[lag:], pv[:-lag]
        if len(time_s) < 8 or not (np.ptp(op) and np.ptp(pv)):
            return None
        record = FitRecord(time_s, self.action_sign * op, pv, self.moved_s, self.period_s)
        record.op_sign = self.action_sign
        return record.in_motion() if self.is_in_motion else record


def _with_the_kicks(samples: Stretch, kicks: list[tuple[float, float]]) -> tuple[Array, ...]:
    """Puts back the output's kicks for spikes that were left out: the plant did feel those."""
    inside = [kick for kick in kicks if samples.time_s[0] < kick[0] < samples.time_s[-1]]
    at_s, sizes = np.array(inside).reshape(-1, 2).T
    places = np.searchsorted(samples.time_s, at_s)
    return (
        np.insert(samples.time_s, places, at_s),
        np.insert(samples.op, places, samples.op[places - 1] + sizes),
        np.insert(samples.pv, places, np.interp(at_s, samples.time_s, samples.pv)),
    )
