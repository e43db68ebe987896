"""Works out how far a test may move the setpoint or the output before either nears a limit.

The output stays inside limits.op, and within limits.max_op_move of its original value. Without
that key it stays within 20 % of its range, unless so small a move would be lost in the noise.
"""

import math
from dataclasses import dataclass

from agent.core.remedies import SiteKey
from agent.core.samples import Stretch
from agent.lti.settings import Settings
from agent.signals.significance import detection_threshold
from agent.site.schema import Loop
from agent.tuning.p_only_prediction import StepPrediction

SAMPLES_PER_POINT = 4
"""The fewest samples from which the loop's present state is read."""
# Between what a move is expected to reach and a limit.
_MARGIN_FACTOR = 1.2
# A model that predicts a higher peak is not believed.
_MAX_PEAK_OF_STEP = 3.0
_MIN_STEP_OF_SPAN = 0.0005
_CLEAR_STEP_SIGMAS = 20.0
_PREFERRED_OUTPUT_MOVE_OF_SPAN, _MAX_OUTPUT_MOVE_OF_SPAN = 0.2, 0.3


@dataclass(frozen=True)
class Envelope:
    """Bounds the change of PV and of the output after a setpoint step of 1."""

    pv: tuple[float, float]
    op: tuple[float, float]
    noise_gain: float = 1.0
    """The output's response to noise in PV, over the gain."""

    @classmethod
    def with_integral(cls, kc: float, op_per_pv: float) -> "Envelope":
        """Allows for the output going on to where it holds the new PV, and a little beyond."""
        unknown = cls.unknown(kc)
        return cls(unknown.pv, (unknown.op[0], unknown.op[1] + 1.3 * op_per_pv))

    @classmethod
    def unknown(cls, kc: float) -> "Envelope":
        """Covers a deep inverse response, and an oscillation that hardly decays."""
        return cls((-0.5, 2.0), (-1.0 * kc, 1.5 * kc))

    @classmethod
    def of(cls, predicted: StepPrediction | None, kc: float) -> "Envelope":
        """Returns the predicted extremes with a margin, if the prediction is credible."""
        if not (
            predicted and predicted.overshoot < 1 and predicted.pv_extremes[1] < _MAX_PEAK_OF_STEP
        ):
            return cls.unknown(kc)
        (pv_low, pv_high), (op_low, op_high) = predicted.pv_extremes, predicted.op_extremes
        margin = _MARGIN_FACTOR
        return cls((margin * pv_low, margin * pv_high), (margin * op_low, margin * op_high))


@dataclass(frozen=True)
class OperatingPoint:
    """Holds a loop's setpoint, PV and output at one time."""

    sp: float
    pv: float
    op: float

    @classmethod
    def mean_of(cls, samples: Stretch, sp: float) -> "OperatingPoint":
        return cls(sp, float(samples.pv.mean()), float(samples.op.mean()))


@dataclass(frozen=True)
class Headroom:
    """Sizes setpoint steps so that PV and the output keep inside their limits, noise included."""

    loop: Loop
    original_sp: float
    noise_sd: float
    min_step_sigmas: float = 10.0
    """The smallest step, over the noise of one sample. A fit to every sample needs less."""
    original_op: float | None = None
    """The output that max_op_move counts from. If None, it counts from each step's own start."""
    disturbance_sd: float = 0.0
    """What a wandering load adds to PV. Like noise, it justifies a wider move of the output."""
    load_swing: float = 0.0
    """How far that load may take PV during a step, with the loop closed."""

    @property
    def min_step(self) -> float:
        """Returns the smallest step that can be measured in the noise."""
        return max(self.min_step_sigmas * self.noise_sd, _MIN_STEP_OF_SPAN * self.loop.pv_span)

    @property
    def clear_step(self) -> float:
        """Returns the step that is so clear of noise that more is not worth a wide output move."""
        unexplained_sd = math.hypot(self.noise_sd, self.disturbance_sd)
        return max(_CLEAR_STEP_SIGMAS * unexplained_sd, self.min_step)

    def op_limits(self, at: OperatingPoint) -> tuple[float, float]:
        """Returns the range that the output must stay in during the test."""
        return output_limits(self.loop, self._original_op(at))

    def free(self, at: OperatingPoint, kc: float, envelope: Envelope, direction: float) -> float:
        """Returns the largest step that the limits allow, `max_step` aside."""
        loop, margin = self.loop, self._noise_peak

        def with_the_output_in(limits: tuple[float, float], op_margin: float) -> float:
            changes = (direction * loop.action_sign * change for change in envelope.op)
            return min(_reach(at.op, change, limits, op_margin) for change in changes)

        def inside_the_limits_by(margin: float) -> float:
            changes = (direction * change for change in envelope.pv)
            return min(
                *(_reach(at.pv, change, loop.limits.pv, margin) for change in changes),
                with_the_output_in(self.op_limits(at), kc * envelope.noise_gain * margin),
            )

        op, move = self._original_op(at), usual_output_move(loop)
        return min(
            # A load gets half of the headroom at most, since no step at all would show nothing.
            max(inside_the_limits_by(margin + self.load_swing), inside_the_limits_by(margin) / 2),
            max(with_the_output_in((op - move, op + move), 0.0), self.clear_step),
        )

    def widest_step(
        self, at: OperatingPoint, kc: float, envelope: Envelope, *others: OperatingPoint
    ) -> float:
        """Returns the largest allowed step, signed. Of two, the one further from a limit.

        The step is also allowed from the `others`, where a loop in motion may be.
        """
        steps = []
        for direction in (1.0, -1.0):
            free = min(self.free(each, kc, envelope, direction) for each in (at, *others))
            size = _round_down(min(free, direction * (self._furthest_sp(direction) - at.sp)))
            steps.append((size, free, direction))
        size, _, direction = max(steps)
        return direction * size

    def return_step(self, at: OperatingPoint, kc: float, envelope: Envelope) -> float:
        """Returns as much of the way to the original setpoint as the limits allow, signed."""
        way = self.original_sp - at.sp
        direction = math.copysign(1.0, way)
        return direction * min(abs(way), self.free(at, kc, envelope, direction))

    def max_gain(self, at: OperatingPoint) -> float:
        """Returns the gain at which the smallest step, with noise, takes the output to a limit."""
        low, high = self.op_limits(at)
        step_peak = Envelope.unknown(1.0).op[1] * self.min_step
        return max(high - at.op, at.op - low) / (step_peak + max(self._noise_peak, self.min_step))

    @property
    def _noise_peak(self) -> float:
        """Returns the most that noise adds to any sample, since one past a limit stops a test."""
        samples = math.ceil(self.loop.limits.max_duration_s / self.loop.sample_time_s)
        return detection_threshold(self.noise_sd, comparisons=samples)

    def _original_op(self, at: OperatingPoint) -> float:
        return at.op if self.original_op is None else self.original_op

    def _furthest_sp(self, direction: float) -> float:
        low, high = self.loop.limits.pv
        return min(max(self.original_sp + direction * self.loop.limits.max_step, low), high)


def output_limits(loop: Loop, original_op: float) -> tuple[float, float]:
    """Returns limits.op, narrowed to within max_op_move of the original output."""
    (low, high), move = loop.limits.op, loop.limits.max_op_move or math.inf
    return max(low, original_op - move), min(high, original_op + move)


def usual_output_move(loop: Loop) -> float:
    """Returns how far a test moves the output at most, unless the noise needs and may have more."""
    return loop.limits.max_op_move or _PREFERRED_OUTPUT_MOVE_OF_SPAN * loop.op_span


def max_output_move(loop: Loop, op: float, direction: float, needed: float = 0.0) -> float:
    """Returns how far a test in manual may take the output from `op`, up (+1) or down (-1).

    `op` is the original output, and `needed` the move at which PV would be clear of its noise.
    """
    headroom = max(direction * (limit - op) for limit in output_limits(loop, op))
    wanted = max(usual_output_move(loop), min(needed, _MAX_OUTPUT_MOVE_OF_SPAN * loop.op_span))
    return min(wanted, headroom / _MARGIN_FACTOR)


def wider_limits_remedy(loop: Loop, original_op: float) -> str:
    """Returns what to change for more headroom, as the start of a sentence."""
    if (move := loop.limits.max_op_move) and output_limits(loop, original_op) != loop.limits.op:
        return f"Try {SiteKey('max_op_move', min(2 * move, loop.op_span)):.3g} or wider limits"
    return "Widen the limits"


def derivative_kick(loop: Loop, settings: Settings) -> float:
    """Returns the derivative term's first response to a setpoint step, over the P term's."""
    if loop.derivative_on != "error":
        return 0.0
    return min(settings.n, settings.td_s / loop.sample_time_s)


def _reach(start: float, change: float, limits: tuple[float, float], margin: float) -> float:
    if change == 0:
        return math.inf
    headroom = limits[1] - start if change > 0 else start - limits[0]
    return max(headroom - margin, 0.0) / abs(change)


def _round_down(size: float) -> float:
    """Rounds down to three digits, which read better on the operator's screen."""
    if size <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(size)) - 2)
    return min(math.floor(size / unit + 1e-6) * unit, size)
