"""Works out what would do better than one setting for several operating points.

That is a gain schedule, and where only the gain changes with the output, an output characteriser.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from agent.core.alternatives import Characteriser, ScheduleEntry
from agent.core.findings import MeasuredPoint, TestedRange
from agent.core.remedies import Action, Option, SiteKey
from agent.lti.arrays import Array
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.prediction import Prediction
from agent.lti.settings import Settings
from agent.presentation.numbers import figure, listed
from agent.site.schema import Loop
from agent.tuning.held import Held
from agent.tuning.operating_points import (
    SAME_GAIN_RATIO,
    GainCurve,
    relative_gains,
    share_their_dynamics,
)
from agent.tuning.robust import UncertainModel

# As shares of the output's range. A curve bends most near its ends.
_BREAKPOINTS = np.array([0, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 1])
# Under this ratio of gains, tuning for the worst point costs little.
_WORTH_SCHEDULING = 2.0


@dataclass(frozen=True)
class GainScheduler:
    """Holds the points, with the ways to design for models and to predict on one."""

    points: Sequence[MeasuredPoint]
    loop: Loop
    designed_for: Callable[[UncertainModel, float], Held | None]
    """Takes the noise too, and gives None where the goal cannot be met."""
    predicted: Callable[[Model, Settings, float], Prediction]

    def schedule(self, proposed: Settings) -> tuple[ScheduleEntry, ...]:
        gains = relative_gains(self.points)
        return tuple(
            self._entry(point, gain, proposed)
            for point, gain in zip(self.points, gains, strict=True)
        )

    def characteriser(self) -> Characteriser | None:
        """Returns the curve that evens out the gain, if the points show one."""
        curve = GainCurve.of(self.points, self.loop)
        if not (curve and share_their_dynamics(self.points)):
            return None
        if np.ptp(curve.log_gains) < math.log(SAME_GAIN_RATIO):
            return None
        split, shows_its_shape = self.loop.split_range_at, len(curve.ops) > 2 and not curve.jump
        if not (shows_its_shape or (split is not None and curve.ops[0] < split < curve.ops[-1])):
            return None
        output = self.loop.op_range[0] + self.loop.op_span * _BREAKPOINTS
        if split is not None:
            fine = np.linspace(*self.loop.op_range, 1001)
            output = np.union1d(output, _rounded(np.interp([split], curve.inverse(fine)[0], fine)))
        valve, gain = curve.inverse(output)
        models = [
            model.scaled(gain * point.at_the_middle / math.exp(log_gain))
            for point, log_gain in zip(curve.points, curve.log_gains, strict=True)
            for model in (point.model, *point.rival_models)
        ]
        noise_sd = max(point.noise_sd for point in self.points)
        held = self.designed_for(UncertainModel(models[0], models[1:]), noise_sd)
        return held and Characteriser(_rounded(output), _rounded(valve), *held)

    def warnings(self, proposed: Settings) -> Iterator[str]:
        """Yields what the points show of the process, and how far the settings hold."""
        gains, curve = relative_gains(self.points), GainCurve.of(self.points, self.loop)
        if (ratio := 1 / min(gains)) > _WORTH_SCHEDULING:
            yield (
                f"The process gain differs {figure(ratio, 2)}-fold between these runs. One setting "
                "has to suit the highest gain, and so is slow at the others. The gain schedule "
                "would do better."
            )
        if curve is None or ratio < SAME_GAIN_RATIO:
            return
        if (jump := curve.jump) and self.loop.split_range_at is None:
            yield (
                f"The gain jumps between outputs of {figure(jump[0], 2)} and {figure(jump[1], 2)}, "
                "as on a split range. The settings suit both sides. For a characteriser, give the "
                f"output at the split, as in {SiteKey('split_range_at', sum(jump) / 2):.2g}."
            )
        elif at_the_limits := curve.models_at_the_limits():
            worst = (
                f"{_robustness(peak_sensitivity(model, proposed))} at an output of {figure(op)}"
                for op, model in at_the_limits.items()
            )
            yield (
                "The gain grows steadily towards a limit of the output. If it goes on so beyond "
                f"the tests, {listed(list(worst))}."
            )
        elif len(curve.ops) == 2 and self.loop.split_range_at is None:
            yield (
                "Two points cannot tell a curved valve from a split range, or show the gain beyond "
                "them. A third test would, and would give an output characteriser."
            )

    def _entry(self, point: MeasuredPoint, gain: float, proposed: Settings) -> ScheduleEntry:
        own = self.designed_for(UncertainModel(point.model, point.rival_models), point.noise_sd)
        settings, native = own or (None, None)
        return ScheduleEntry(
            point.run,
            point.op,
            sum(point.tested.pv) / 2 if point.tested else None,
            gain,
            self.predicted(point.model, proposed, point.noise_sd),
            settings,
            native,
            self.predicted(point.model, settings, point.noise_sd) if settings else None,
        )


def split_range_warnings(loop: Loop, tested: Sequence[TestedRange | None]) -> list[str]:
    """Returns a warning if the loop has a split range, and one of its sides was never tested."""
    ends = [op for each in tested if each for op in each.op]
    if (split := loop.split_range_at) is None or not ends or min(ends) < split < max(ends):
        return []
    side, other = ("above", "below") if max(ends) > split else ("below", "above")
    return [
        f"This loop has a split range, and was tested only {side} the split at {figure(split)}. "
        f"The settings may oscillate {other} it. Test there too, and join the two runs with "
        f"{Action('retune')} and {Option('also')}."
    ]


def _robustness(ms: float) -> str:
    return f"Ms would be {ms:.2f}" if math.isfinite(ms) else "the loop would be unstable"


def _rounded(values: Array) -> tuple[float, ...]:
    return tuple(float(f"{value:.3g}") for value in values)
