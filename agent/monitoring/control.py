"""Tests a loop's windows in auto, and gathers what they show of its control."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.availability import Availability
from agent.monitoring.diagnosis import Cause, Probabilities, diagnose, pooled
from agent.monitoring.even_samples import EvenSamples
from agent.monitoring.findings import Cycle
from agent.monitoring.indices.combined import WindowTests, run_tests
from agent.monitoring.indices.signals import LoopSignals
from agent.monitoring.indices.spectrum import strongest_peak
from agent.monitoring.recording import LoopFacts
from agent.monitoring.windows import AutoWindow, between_transients, thinned, windows_of

_POINTS_PER_PERIOD, _MAX_POINTS = 10, 8192
# Of a signal's variance, for a cycle to be compared with those of other loops.
_MIN_SHARE = 0.08
_SURE, _POINTS_PER_THINNED_PERIOD = 0.95, 16
# The PI law must leave less of the output's movement than this, for its reset time to be quoted.
_MAX_UNEXPLAINED = 0.1


@dataclass(frozen=True)
class DiagnosedWindow:
    """Holds a window's tests and diagnosis, and gives their figures in the plant's units."""

    window: AutoWindow
    tests: WindowTests
    probabilities: Probabilities
    start_s: float
    step_s: float

    @property
    def duration_s(self) -> float:
        return len(self.window.pv) * self.step_s

    @property
    def period_s(self) -> float:
        return self.tests.peak.period_samples * self.step_s

    @property
    def pv_amplitude(self) -> float:
        return self.tests.peak.pv_amplitude * self.tests.signals.error_sd

    @property
    def op_amplitude(self) -> float:
        return self.tests.peak.op_amplitude * self.tests.signals.op_sd

    @property
    def band(self) -> float:
        return self.tests.valve.band * self.tests.signals.op_sd

    @property
    def ti_s(self) -> float | None:
        controller = self.tests.controller
        is_known = controller.unexplained < _MAX_UNEXPLAINED and math.isfinite(
            controller.ti_samples
        )
        return controller.ti_samples * self.step_s if is_known else None

    def times_s(self, points: slice) -> tuple[float, float]:
        first, last = max(points.start, 0), min(points.stop, len(self.window.pv)) - 1
        return self.start_s + first * self.step_s, self.start_s + last * self.step_s


@dataclass(frozen=True)
class ControlQuality:
    """Holds the tested windows of a recording, and the probability of each cause in them."""

    windows: tuple[DiagnosedWindow, ...]
    probabilities: Probabilities

    def clearest(self, cause: Cause) -> DiagnosedWindow:
        return max(self.windows, key=lambda each: each.probabilities[cause])

    @property
    def cycling(self) -> DiagnosedWindow | None:
        """Returns the window with a clear cycle that is likeliest to be a fault's."""
        clear = [each for each in self.windows if each.tests.peak.is_clear]
        return min(clear, key=lambda each: each.probabilities[Cause.NONE], default=None)


def control_quality(
    samples: EvenSamples, state: Availability, facts: LoopFacts
) -> ControlQuality | None:
    """Returns None if the loop was never in control for long enough."""
    windows = windows_of(samples, state)
    if not windows:
        return None
    tested = []
    for window in windows:
        whole = _with_a_second_look(_tested(window, samples, facts), samples, state, facts)
        part = between_transients(window, state)
        if part and strongest_peak(LoopSignals.of(part.pv, part.op, part.sp)).is_clear:
            steady = _tested(part, samples, facts)
            # It was picked for its peak, so chance favours a fault in it.
            if steady.probabilities[Cause.NONE] < min(whole.probabilities[Cause.NONE], 1 - _SURE):
                whole = steady
        tested.append(whole)
    lengths = [each.rows.stop - each.rows.start for each in windows]
    return ControlQuality(tuple(tested), pooled([each.probabilities for each in tested], lengths))


def _with_a_second_look(
    first: DiagnosedWindow, samples: EvenSamples, state: Availability, facts: LoopFacts
) -> DiagnosedWindow:
    """Averages an unsure diagnosis with that of the thinned window, which has less noise."""
    peak = first.tests.peak
    factor = peak.period_samples / _POINTS_PER_THINNED_PERIOD if peak.is_clear else 2
    if max(first.probabilities.values()) >= _SURE:
        return first
    if (window := thinned(first.window, state, factor)) is None:
        return first
    second = _tested(window, samples, facts).probabilities
    return replace(
        first, probabilities={c: (p + second[c]) / 2 for c, p in first.probabilities.items()}
    )


def _tested(window: AutoWindow, samples: EvenSamples, facts: LoopFacts) -> DiagnosedWindow:
    tests = run_tests(window.pv, window.op, window.sp, facts.type)
    start_s, step_s = float(samples.time_s[window.rows.start]), samples.step_s * window.group
    return DiagnosedWindow(window, tests, diagnose(tests.indices), start_s, step_s)


def cycle_of(quality: ControlQuality, samples: EvenSamples, state: Availability) -> Cycle | None:
    """Returns the loop's strongest cycle, even a faint one, which other loops may confirm."""
    tested = quality.cycling or min(quality.windows, key=lambda w: w.probabilities[Cause.NONE])
    peak, odds = tested.tests.peak, quality.probabilities
    share = max(peak.error_share, peak.op_share)
    if share < _MIN_SHARE and odds[Cause.NONE] + odds[Cause.SLUGGISH] > 0.5:
        return None
    values = state.op if peak.op_share > peak.error_share else state.pv
    if values is state.pv and state.sp is not None and peak.sp_amplitude < peak.pv_amplitude / 2:
        values = state.pv - state.sp
    # It reaches far beyond the window, since another loop's window may lie elsewhere.
    step_s = max(tested.period_s / _POINTS_PER_PERIOD, samples.step_s)
    middle_s, reach_s = tested.start_s + tested.duration_s / 2, _MAX_POINTS * step_s / 2
    first_s, last_s = samples.time_s[[0, -1]].tolist()
    start_s = max(min(middle_s, last_s - reach_s) - reach_s, first_s)
    times_s = start_s + step_s * np.arange(min(int((last_s - start_s) / step_s), _MAX_POINTS))
    wave = _means(samples, state, values, times_s, step_s)
    wave -= _means(samples, state, values, times_s, 2 * tested.period_s)
    scores = {cause.value: each for cause, each in odds.items()} | {"share": share}
    wave = np.nan_to_num(wave)
    return Cycle(tested.period_s, tested.pv_amplitude, start_s, step_s, wave.astype("f4"), scores)


def _means(
    samples: EvenSamples, state: Availability, values: Array, times_s: Array, width_s: float
) -> Array:
    """Returns the mean in auto around each time, or NaN where there is none."""
    is_counted = state.in_auto
    starts, ends = np.searchsorted(samples.time_s, [times_s - width_s / 2, times_s + width_s / 2])
    sums, counts = (np.append(0, np.cumsum(each)) for each in (values * is_counted, is_counted))
    count = counts[ends] - counts[starts]
    return np.asarray((sums[ends] - sums[starts]) / np.where(count > 0, count, np.nan))
