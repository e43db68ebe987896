"""Watches one setpoint step under P-only or PD control, until it is measured or plainly no use."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from agent.core.features import Features
from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.experiments.escalation import max_silence_s, response_threshold
from agent.experiments.gain_predictor import GainPredictor
from agent.experiments.headroom import OperatingPoint
from agent.experiments.response_checks import check_direction, disturbance_sd, frozen
from agent.experiments.rig import Rig
from agent.lti.arrays import Array
from agent.lti.margins import needs_derivative
from agent.signals.peaks import Swing, find_swing
from agent.signals.step_response import has_long_risen, is_past_inflection
from agent.tuning.p_only_prediction import StepPrediction

# Evaluations and fits thin out as a trial goes on, so that fast sampling adds few of them.
_EVALUATION_GROWTH, _FIT_GROWTH = 1.04, 1.3
# Even without noise, what is left of an earlier response must not pass for a peak.
_MIN_NOISE_OF_STEP = 0.001
_MAX_BLIP_OF_STEP, _UNDAMPED_PEAK_OF_STEP = 0.15, 1.8
# The errors in a peak, from a kick as large as the whole step's and a gap as long as its rise.
_KICK_ERROR_OF_STEP, _GAP_ERROR_OF_STEP = 0.5, 0.2


class TrialEnding(Enum):
    """Says why a trial ended."""

    MEASURED = auto()
    TOO_SLOW = auto()
    TOO_OSCILLATORY = auto()
    NO_RESPONSE = auto()
    UNDAMPED = auto()
    """At any gain, as with a double integrator."""


@dataclass(frozen=True)
class Trial:
    """Holds one setpoint step at one gain, and what was measured of it."""

    ending: TrialEnding
    kc: float
    step: float
    stepped_s: float
    duration_s: float
    features: Features | None = None
    expected: StepPrediction | None = None
    """What the steps before this one predicted for it."""
    snr: float = 0.0
    """The response over the noise, times the root of the number of samples up to the peak."""

    @property
    def overshoot(self) -> float:
        """Returns the overshoot, or for a trial that was cut short 1 if too much and 0 if not."""
        if self.features:
            return self.features.overshoot
        return 1.0 if self.ending is TrialEnding.TOO_OSCILLATORY else 0.0


async def watch_step(
    rig: Rig, predictor: GainPredictor, start: OperatingPoint, wanted: tuple[float, float]
) -> Trial:
    """Watches the step just made, and ends early if its overshoot will plainly miss `wanted`."""
    watcher = _StepWatcher(rig, predictor, start, wanted)
    next_count = 3.0
    while True:
        await rig.next_sample()
        if watcher.sample_count >= next_count:
            next_count = watcher.sample_count * _EVALUATION_GROWTH
            if trial := await watcher.evaluate():
                return trial


class _StepWatcher:
    def __init__(
        self, rig: Rig, predictor: GainPredictor, start: OperatingPoint, wanted: tuple[float, float]
    ) -> None:
        self._rig = rig
        self._predictor = predictor
        self._start = start
        self._wanted = wanted
        self._step = rig.setpoint - start.sp
        self._kc = rig.settings.kc
        self._stepped_s = rig.now_s
        self._first_sample = len(rig.trace.time_s)
        self._disturbance = disturbance_sd(rig) / self._step
        self._next_fit = 0.0
        self._has_checked_damping = False
        self._expected = predictor.step_at(self._kc)

    @property
    def sample_count(self) -> int:
        return len(self._rig.trace.time_s) - self._first_sample

    @property
    def _noise_sd(self) -> float:
        return max(self._predictor.response_noise_sd / abs(self._step), _MIN_NOISE_OF_STEP)

    async def evaluate(self) -> Trial | None:
        rig = self._rig
        samples = rig.trace.since(rig.trace.time_s[self._first_sample])
        # The block saw the step at some moment between the write and the next sample.
        time_s = samples.time_s - (self._stepped_s + samples.time_s[0]) / 2
        response = (samples.pv - self._start.pv) / self._step
        moves = (samples.op - self._start.op) / (rig.loop.action_sign * self._kc * self._step)
        check_direction(response, self._disturbance)
        if self._predictor.lead:
            self._check_derivative(moves)
            if rig.loop.derivative_on == "pv":
                response = _led_response(moves)
        self._predictor.update_noise(samples.pv)
        swing = await rig.compute(find_swing, time_s, response, self._noise_sd)
        if swing and _is_a_blip(swing, self._predictor.wander / abs(self._step)):
            swing = None
        if swing and await self._is_undamped(swing):
            return Trial(TrialEnding.UNDAMPED, self._kc, self._step, self._stepped_s, swing.tp_s)
        if swing and swing.complete:
            return self._measured(swing, time_s)
        ending = await self._early_ending(time_s, response, swing)
        if ending is None:
            return None
        return Trial(ending, self._kc, self._step, self._stepped_s, float(time_s[-1]))

    async def _is_undamped(self, swing: Swing) -> bool:
        if swing.peak < _UNDAMPED_PEAK_OF_STEP or self._predictor.lead or self._has_checked_damping:
            return False
        self._has_checked_damping = True
        await self._predictor.update()
        return self._predictor.model is not None and needs_derivative(
            self._predictor.model, 2 * swing.tp_s
        )

    def _measured(self, swing: Swing, time_s: Array) -> Trial:
        features = swing.features(self._kc)
        samples = int(np.searchsorted(time_s, swing.tp_s))
        noise_error = self._noise_sd / math.sqrt(samples) if samples else math.inf
        snr = features.b / math.hypot(noise_error, self._error_from_spikes_and_gaps(swing, time_s))
        return Trial(
            TrialEnding.MEASURED,
            self._kc,
            self._step,
            self._stepped_s,
            float(time_s[-1]),
            features,
            self._expected,
            snr,
        )

    def _error_from_spikes_and_gaps(self, swing: Swing, time_s: Array) -> float:
        """Returns the peak's error from gaps, and from the kicks that the block gave for spikes."""
        sample_s, since_s = self._rig.loop.sample_time_s, self._stepped_s - swing.tp_s
        kicks = [kick for at_s, kick in self._rig.trace.spikes if at_s >= since_s]
        kicked = math.hypot(*kicks) * sample_s / (self._kc * abs(self._step) * swing.tp_s)
        gap_s = float(np.diff(time_s, prepend=0.0).max()) - 2 * sample_s
        return _KICK_ERROR_OF_STEP * kicked + _GAP_ERROR_OF_STEP * max(gap_s / swing.tp_s, 0.0) ** 2

    def _check_derivative(self, moves: Array) -> None:
        """Checks derivative_on: on the error, it kicks the output by several times the P term."""
        loop, settings = self._rig.loop, self._rig.settings
        noise = 4 * (settings.n + 1) * self._predictor.noise_sd / abs(self._step)
        kick = float(moves[:4].max())
        # A short kick could fall between two samples.
        would_show = settings.td_s / settings.n > 0.7 * loop.sample_time_s and kick > 0.5
        seen = "error" if kick > 2 + noise else "pv" if kick < 1.5 and would_show else None
        if seen and seen != loop.derivative_on:
            raise Stop(
                Reason.BAD_SETTINGS,
                f"the block's derivative action {'does' if seen == 'error' else 'does not'} "
                "respond to the setpoint.",
                f"Set {SiteKey('derivative_on', seen)} in the site file.",
            )

    async def _early_ending(
        self, time_s: Array, response: Array, swing: Swing | None
    ) -> TrialEnding | None:
        recent = response[len(response) * 2 // 3 :]
        # Repeats of a value that is reported only on change add nothing to an average.
        readings = 1 + np.count_nonzero(np.diff(recent))
        wander = self._predictor.wander / abs(self._step)
        threshold = response_threshold(self._noise_sd, int(readings), wander, step=1.0)
        silence_s = max_silence_s(self._rig.loop)
        if self._expected and time_s[-1] > 3 * self._expected.tp_s and np.ptp(response) == 0:
            raise frozen(float(time_s[-1]))
        if recent.mean() < threshold and not swing:
            return TrialEnding.NO_RESPONSE if time_s[-1] >= silence_s else None
        if time_s[-1] >= 2 * silence_s and not swing and recent.mean() < 0.5:
            return (
                TrialEnding.TOO_SLOW
            )  # At this pace there would be no time left for a better gain.
        if swing or is_past_inflection(response, self._noise_sd):
            if len(response) >= self._next_fit and not self._is_as_expected(time_s[-1], swing):
                self._next_fit = len(response) * _FIT_GROWTH
                await self._predictor.update()
                if ending := self._predicted_ending(float(time_s[-1]), swing):
                    return ending
            # Early on, what is left of an earlier response can look like a finished rise.
            is_early = self._expected is not None and time_s[-1] < self._expected.tp_s / 2
            if not (swing or is_early) and has_long_risen(time_s, response):
                return TrialEnding.TOO_SLOW
        return None

    def _is_as_expected(self, elapsed_s: float, swing: Swing | None) -> bool:
        """Tells whether a well-chosen gain is doing as predicted, and needs no further fit."""
        expected = self._expected
        if expected is None or not self._wanted[0] <= expected.overshoot <= self._wanted[1]:
            return False
        if swing:
            return swing.peak < 1.15 * expected.pv_extremes[1]
        return elapsed_s < 1.8 * expected.tp_s

    def _predicted_ending(self, elapsed_s: float, swing: Swing | None) -> TrialEnding | None:
        prediction, earlier = self._predictor.prediction, self._predictor.earlier_prediction
        if prediction is None:
            return None
        overshoot = prediction.steps.step(self._kc).overshoot
        is_high = swing is not None and swing.peak > 0.6
        if overshoot > self._wanted[1] + 0.05 and prediction.kc < 0.9 * self._kc and is_high:
            return TrialEnding.TOO_OSCILLATORY
        confirmed = earlier is not None and abs(math.log(prediction.kc / earlier.kc)) < 0.25
        long_enough_s = (1.2 if confirmed else 2.5) * prediction.at_kc.tp_s
        too_slow = overshoot < self._wanted[0] - 0.02 and prediction.kc > 1.1 * self._kc
        return (
            TrialEnding.TOO_SLOW if too_slow and not swing and elapsed_s >= long_enough_s else None
        )


def _led_response(moves: Array) -> Array:
    """Returns PV through the lead, as the paper wants: the block's output is that, upside down.

    The lead's noise alternates from sample to sample, and would pass for a peak.
    """
    padded = np.pad(1 - moves, 1, mode="reflect")
    return np.asarray(np.convolve(padded, (0.25, 0.5, 0.25), "valid"), dtype=np.float64)


def _is_a_blip(swing: Swing, wander: float) -> bool:
    """Tells whether a swing is a disturbance: a small rise that falls all the way back."""
    falls_back = swing.peak < _MAX_BLIP_OF_STEP and swing.undershoot < 0.3 * swing.peak
    falls_through = swing.peak < 0.6 and swing.undershoot < 0
    return falls_back or falls_through or swing.peak < 2 * wander
