"""One setpoint step under P-only or PD control, watched until it has told what it can."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from agent.core.features import Features
from agent.core.reasons import Reason, Stop
from agent.experiments.direction import check_action, check_response
from agent.experiments.gain_predictor import GainPredictor
from agent.experiments.headroom import OperatingPoint
from agent.experiments.rig import Rig
from agent.lti.arrays import Array
from agent.lti.margins import needs_derivative
from agent.signals.peaks import Swing, find_swing
from agent.tuning.p_only_prediction import StepPrediction

# Looks and fits thin out as a trial goes on, so their number hardly depends on the sample time.
_LOOK_GROWTH = 1.04
_FIT_GROWTH = 1.3
_CLEAR_SIGMAS = 6.0
# Of the step. Even without noise, what is left of an earlier response must not pass for a peak.
_LEAST_NOISE = 0.001
_LEAST_WILD_PEAK = 0.15
_UNDAMPED_PEAK = 1.8
# The errors in a peak, from a kick as large as the whole step's and a gap as long as its rise.
_BLUR_OF_KICKS, _BLUR_OF_GAPS = 0.5, 0.2
# Nothing but the allowed duration tells how long a dead time the loop may have.
_SILENCE_OF_DURATION = 0.1


class Ending(Enum):
    MEASURED = auto()
    TOO_SLOW = auto()
    TOO_WILD = auto()
    SILENT = auto()
    UNDAMPED = auto()
    """At any gain, as with a double integrator."""


@dataclass(frozen=True)
class Trial:
    ending: Ending
    kc: float
    step: float
    stepped_s: float
    duration_s: float
    features: Features | None = None
    expected: StepPrediction | None = None
    """What the steps before this one predicted for it."""
    clarity: float = 0.0
    """The response over the noise, times the root of the number of samples up to the peak."""

    @property
    def overshoot(self) -> float:
        """Of a trial that was cut short, only which side it missed on is known."""
        if self.features:
            return self.features.overshoot
        return 1.0 if self.ending is Ending.TOO_WILD else 0.0


async def watch_step(
    rig: Rig, guide: GainPredictor, rest: OperatingPoint, wanted: tuple[float, float]
) -> Trial:
    """Call it right after the step. Ends early if the overshoot will plainly miss `wanted`."""
    watcher = _Watcher(rig, guide, rest, wanted)
    next_look = 3.0
    while True:
        await rig.next_sample()
        if watcher.sample_count >= next_look:
            next_look = watcher.sample_count * _LOOK_GROWTH
            if trial := await watcher.look():
                return trial


class _Watcher:
    def __init__(
        self, rig: Rig, guide: GainPredictor, rest: OperatingPoint, wanted: tuple[float, float]
    ) -> None:
        self._rig = rig
        self._guide = guide
        self._rest = rest
        self._wanted = wanted
        self._step = rig.setpoint - rest.sp
        self._kc = rig.settings.kc
        self._stepped_s = rig.now_s
        self._first_sample = len(rig.trace.time_s)
        self._is_first_step = rig.trace.sp.count(rest.sp) == self._first_sample
        self._next_fit = 0.0
        self._has_looked_for_damping = False
        self._expected = guide.forecast(self._kc)

    @property
    def sample_count(self) -> int:
        return len(self._rig.trace.time_s) - self._first_sample

    @property
    def _noise_sd(self) -> float:
        return max(self._guide.response_noise_sd / abs(self._step), _LEAST_NOISE)

    async def look(self) -> Trial | None:
        rig = self._rig
        stretch = rig.trace.since(rig.trace.time_s[self._first_sample])
        # The block saw the step at some moment between the write and the next sample.
        time_s = stretch.time_s - (self._stepped_s + stretch.time_s[0]) / 2
        response = (stretch.pv - self._rest.pv) / self._step
        moves = (stretch.op - self._rest.op) / (rig.loop.action_sign * self._kc * self._step)
        if self._is_first_step:  # Later on, a loop that is not quite at rest could fake it.
            check_action(rig.loop, moves)
        check_response(response)
        if self._guide.lead:
            self._check_derivative(moves)
            if rig.loop.derivative_on == "pv":
                response = _led_response(moves)
        self._guide.listen(stretch.pv)
        swing = await rig.compute(find_swing, time_s, response, self._noise_sd)
        if swing and _is_a_blip(swing, self._guide.wander / abs(self._step)):
            swing = None
        if swing and await self._is_undamped(swing):
            return Trial(Ending.UNDAMPED, self._kc, self._step, self._stepped_s, swing.tp_s)
        if swing and swing.complete:
            return self._measured(swing, time_s)
        ending = await self._early_ending(time_s, response, swing)
        if ending is None:
            return None
        return Trial(ending, self._kc, self._step, self._stepped_s, float(time_s[-1]))

    async def _is_undamped(self, swing: Swing) -> bool:
        if swing.peak < _UNDAMPED_PEAK or self._guide.lead or self._has_looked_for_damping:
            return False
        self._has_looked_for_damping = True
        await self._guide.update()
        return self._guide.model is not None and needs_derivative(self._guide.model, 2 * swing.tp_s)

    def _measured(self, swing: Swing, time_s: Array) -> Trial:
        features = swing.features(self._kc)
        samples = int(np.searchsorted(time_s, swing.tp_s))
        blur = self._noise_sd / math.sqrt(samples) if samples else math.inf
        clarity = features.b / math.hypot(blur, self._blur_of_spikes_and_gaps(swing, time_s))
        return Trial(
            Ending.MEASURED,
            self._kc,
            self._step,
            self._stepped_s,
            float(time_s[-1]),
            features,
            self._expected,
            clarity,
        )

    def _blur_of_spikes_and_gaps(self, swing: Swing, time_s: Array) -> float:
        """Leaving a spike out does not undo the kick that the block gave the plant for it."""
        sample_s, since_s = self._rig.loop.sample_time_s, self._stepped_s - swing.tp_s
        kicks = [kick for at_s, kick in self._rig.trace.spikes if at_s >= since_s]
        kicked = math.hypot(*kicks) * sample_s / (self._kc * abs(self._step) * swing.tp_s)
        gap_s = float(np.diff(time_s, prepend=0.0).max()) - 2 * sample_s
        return _BLUR_OF_KICKS * kicked + _BLUR_OF_GAPS * max(gap_s / swing.tp_s, 0.0) ** 2

    def _check_derivative(self, moves: Array) -> None:
        """On the error, it kicks the output by several times the P term."""
        loop, settings = self._rig.loop, self._rig.settings
        noise = 4 * (settings.n + 1) * self._guide.noise_sd / abs(self._step)
        kick = float(moves[:4].max())
        # A short kick could fall between two samples.
        would_show = settings.td_s / settings.n > 0.7 * loop.sample_time_s and kick > 0.5
        seen = "error" if kick > 2 + noise else "pv" if kick < 1.5 and would_show else None
        if seen and seen != loop.derivative_on:
            raise Stop(
                Reason.BAD_SETTINGS,
                f"the block's derivative action {'does' if seen == 'error' else 'does not'} "
                "answer the setpoint.",
                f'Set derivative_on = "{seen}" in the site file.',
            )

    async def _early_ending(
        self, time_s: Array, response: Array, swing: Swing | None
    ) -> Ending | None:
        recent = response[len(response) * 2 // 3 :]
        # Repeats of a value that is reported only on change add nothing to an average.
        readings = 1 + np.count_nonzero(np.diff(recent))
        error = self._noise_sd * math.sqrt(1 / readings + 1 / 30)
        clear = max(_CLEAR_SIGMAS * error + self._guide.wander / abs(self._step), 0.01)
        patience_s = _SILENCE_OF_DURATION * self._rig.loop.limits.max_duration_s
        if self._expected and time_s[-1] > 3 * self._expected.tp_s and np.ptp(response) == 0:
            raise frozen(float(time_s[-1]))
        if recent.mean() < clear and not swing:
            return Ending.SILENT if time_s[-1] >= patience_s else None
        if time_s[-1] >= 2 * patience_s and not swing and recent.mean() < 0.5:
            return Ending.TOO_SLOW  # At this pace there would be no time left for a better gain.
        if swing or _past_steepest(response, self._noise_sd):
            if len(response) >= self._next_fit and not self._is_as_expected(time_s[-1], swing):
                self._next_fit = len(response) * _FIT_GROWTH
                await self._guide.update()
                if ending := self._foreseen_miss(float(time_s[-1]), swing):
                    return ending
            # Early on, what is left of an earlier response can look like a finished rise.
            is_early = self._expected is not None and time_s[-1] < self._expected.tp_s / 2
            if not (swing or is_early) and _long_since_risen(time_s, response):
                return Ending.TOO_SLOW
        return None

    def _is_as_expected(self, elapsed_s: float, swing: Swing | None) -> bool:
        """While a well-chosen gain does what was forecast, a new fit has nothing to add."""
        expected = self._expected
        if expected is None or not self._wanted[0] <= expected.overshoot <= self._wanted[1]:
            return False
        if swing:
            return swing.peak < 1.15 * expected.pv_extremes[1]
        return elapsed_s < 1.8 * expected.tp_s

    def _foreseen_miss(self, elapsed_s: float, swing: Swing | None) -> Ending | None:
        advice, earlier = self._guide.advice, self._guide.earlier_advice
        if advice is None:
            return None
        overshoot = advice.forecaster.step(self._kc).overshoot
        is_high = swing is not None and swing.peak > 0.6
        if overshoot > self._wanted[1] + 0.05 and advice.kc < 0.9 * self._kc and is_high:
            return Ending.TOO_WILD
        confirmed = earlier is not None and abs(math.log(advice.kc / earlier.kc)) < 0.25
        long_enough_s = (1.2 if confirmed else 2.5) * advice.at_kc.tp_s
        too_slow = overshoot < self._wanted[0] - 0.02 and advice.kc > 1.1 * self._kc
        return Ending.TOO_SLOW if too_slow and not swing and elapsed_s >= long_enough_s else None


def frozen(duration_s: float) -> Stop:
    """For a PV without noise, whose stillness tells the supervisor nothing."""
    return Stop(
        Reason.FROZEN_DATA,
        f"PV answered an earlier move, but has not changed in {duration_s:.3g} s of this one.",
        "Check the transmitter, the input card and any gateway, and that the valve moves.",
    )


def _led_response(moves: Array) -> Array:
    """The paper wants PV through the lead, and the block's output is just that, upside down.

    The lead's noise alternates from sample to sample, and would pass for a peak.
    """
    padded = np.pad(1 - moves, 1, mode="reflect")
    return np.asarray(np.convolve(padded, (0.25, 0.5, 0.25), "valid"), dtype=np.float64)


def _is_a_blip(swing: Swing, wander: float) -> bool:
    """A small rise that falls all the way back is a disturbance: a wild loop rises far more."""
    falls_back = swing.peak < _LEAST_WILD_PEAK and swing.undershoot < 0.3 * swing.peak
    falls_through = swing.peak < 0.6 and swing.undershoot < 0
    return falls_back or falls_through or swing.peak < 2 * wander


def _past_steepest(response: Array, noise_sd: float) -> bool:
    """While a response still gathers speed, it says nothing of how much gain the loop can take."""
    if len(response) < 16:
        return False
    *_, third, last = np.array_split(response, 4)
    return bool(third.mean() - 0.6 * last.mean() > 1.5 * noise_sd / math.sqrt(len(last)))


def _long_since_risen(time_s: Array, response: Array) -> bool:
    """Any peak would have come by now. The area above a response gives its mean time of rise."""
    final = float(response[len(response) * 3 // 4 :].mean())
    if final <= 0 or len(response) < 20:
        return False
    rise_s = float(np.trapezoid(final - response, time_s)) / final + float(time_s[0])
    return bool(time_s[-1] > 6 * rise_s > 0)
