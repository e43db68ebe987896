"""Watches the untouched loop before a test: its steadiness, its noise and its headroom.

It takes at least 30 samples, and waits up to a quarter of max_duration_s for steady state. A test
that fits a model tolerates three times as much drift and offset as the others.
"""

import math
from dataclasses import dataclass, replace

from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.core.samples import Stretch
from agent.experiments.headroom import Envelope, Headroom, OperatingPoint
from agent.experiments.rig import Rig, wait
from agent.lti.settings import Settings
from agent.signals.steady_state import LineFit, fit_line
from agent.site.schema import Loop

MIN_BASELINE_SAMPLES = 30
_MAX_WAIT_OF_DURATION, _STRICT_WAIT_OF_DURATION = 0.25, 0.15
# What may go on before a test without spoiling it.
_MAX_DRIFT_OF_STEP, _MAX_OFFSET_OF_STEP, _MAX_CYCLING_SD_OF_STEP = 0.04, 0.1, 0.05
# On the drift and the offset.
_FITTED_TOLERANCE_FACTOR, _STRICT_TOLERANCE_FACTOR = 3.0, 0.3
# In % per %. A higher gain is more likely in the wrong units.
_MAX_CREDIBLE_GAIN = 50.0


@dataclass(frozen=True)
class Baseline:
    """Holds what the untouched loop showed, and the first step that it has headroom for."""

    since_s: float
    point: OperatingPoint
    pv: LineFit
    headroom: Headroom
    first_step: float
    no_headroom: Stop | None = None
    """To raise once the profile is checked, since a gain in wrong units may be the cause."""


async def watch_baseline(
    rig: Rig, *, by_output: bool = False, is_fitted: bool = False, is_stirred: bool = False
) -> Baseline:
    """Returns the baseline, waiting a while for a loop that is still settling. It writes nothing.

    A test that moves the output itself, `by_output`, needs no headroom for a setpoint step. One
    that `is_fitted` with a model tolerates more drift. But a fit could take what is left of a pulse
    for a valve fault, so a plant that `is_stirred` by one is first held to a stricter tolerance.
    """
    rig.announce("Checking that the loop is steady")
    window_s = _window_s(rig.loop, rig.settings)
    await wait(rig, window_s)
    while True:
        samples = rig.trace.since(rig.now_s - window_s, at_least=MIN_BASELINE_SAMPLES // 3)
        baseline = assess(rig.loop, rig.settings, samples)
        if by_output:
            baseline = replace(baseline, first_step=rig.loop.limits.max_step)
        has_integral = math.isfinite(rig.settings.ti_s) and not rig.in_manual
        duration_s = rig.loop.limits.max_duration_s
        tolerance = _FITTED_TOLERANCE_FACTOR if is_fitted else 1.0
        if is_stirred and is_fitted and rig.now_s < _STRICT_WAIT_OF_DURATION * duration_s:
            tolerance = _STRICT_TOLERANCE_FACTOR
        problem = baseline_problem(baseline, has_integral, tolerance)
        if problem is None:
            return baseline
        gain_in_percent = rig.settings.kc * rig.loop.pv_span / rig.loop.op_span
        if problem.reason is Reason.NO_ROOM and gain_in_percent > _MAX_CREDIBLE_GAIN:
            return replace(baseline, no_headroom=problem)
        is_out_of_time = rig.now_s > _MAX_WAIT_OF_DURATION * duration_s
        if problem.reason is not Reason.NOT_STEADY or is_out_of_time:
            raise problem
        rig.announce("Waiting for the loop to settle")
        await wait(rig, window_s / 4)


def assess(loop: Loop, settings: Settings, samples: Stretch) -> Baseline:
    """Returns the baseline that these samples show, steady or not."""
    pv = fit_line(samples.time_s, samples.pv)
    point = OperatingPoint(float(samples.sp[-1]), pv.mean, float(samples.op.mean()))
    headroom = Headroom(loop, point.sp, pv.noise_sd)
    step = headroom.widest_step(point, settings.kc, Envelope.unknown(settings.kc))
    return Baseline(float(samples.time_s[0]), point, pv, headroom, step)


def baseline_problem(
    baseline: Baseline, has_integral: bool, tolerance: float = _FITTED_TOLERANCE_FACTOR
) -> Stop | None:
    """Returns the reason why no test can start from this baseline, if there is one."""
    if symptom := _why_not_steady(baseline, has_integral, tolerance):
        return Stop(
            Reason.NOT_STEADY,
            f"the loop is not steady: {symptom}.",
            "Let it settle and try again. If it cycles, halve its gain first.",
        )
    headroom, limits = baseline.headroom, baseline.headroom.loop.limits
    if limits.max_step < headroom.min_step:
        return Stop(
            Reason.TOO_NOISY,
            f"a step of {limits.max_step:g} would not stand clear of the PV's noise of "
            f"{headroom.noise_sd:.2g}.",
            f"Try {SiteKey('max_step', 2 * headroom.min_step):.2g}.",
        )
    if abs(baseline.first_step) < headroom.min_step:
        return no_headroom(headroom, baseline.point)
    return None


def no_headroom(headroom: Headroom, at: OperatingPoint) -> Stop:
    (pv_low, pv_high), (op_low, op_high) = headroom.loop.limits.pv, headroom.loop.limits.op
    return Stop(
        Reason.NO_ROOM,
        f"there is no headroom for a step of {headroom.min_step:.2g}, with PV at {at.pv:.4g} in "
        f"[{pv_low:g}, {pv_high:g}] and the output at {at.op:.4g} in [{op_low:g}, {op_high:g}].",
        "Widen the limits, or test at another operating point.",
    )


def _window_s(loop: Loop, settings: Settings) -> float:
    """Returns how long to watch. The integral time is the only hint yet of the loop's pace."""
    hint_s = 0.25 * settings.ti_s if math.isfinite(settings.ti_s) else 0.0
    return max(
        MIN_BASELINE_SAMPLES * loop.sample_time_s, min(hint_s, 0.02 * loop.limits.max_duration_s)
    )


def _why_not_steady(baseline: Baseline, has_integral: bool, tolerance: float) -> str | None:
    pv, max_step = baseline.pv, baseline.headroom.loop.limits.max_step
    step = max(abs(baseline.first_step), min(baseline.headroom.min_step, max_step))
    if pv.is_cycling(_MAX_CYCLING_SD_OF_STEP * max_step):
        return f"PV swings by about {3 * pv.noise_sd:.2g}, and the step may be {max_step:g}"
    if pv.has_drifted(tolerance * _MAX_DRIFT_OF_STEP * step):
        return f"PV moved by {pv.drift:+.2g} while it was watched, and the step is {step:.3g}"
    offset = pv.mean - baseline.point.sp
    if has_integral and abs(offset) > tolerance * _MAX_OFFSET_OF_STEP * max_step + pv.drift_error:
        return f"PV is {offset:+.2g} from its setpoint, and the step may be {max_step:g}"
    return None
