"""Watches the untouched loop before a test: its steadiness, its noise and its headroom.

It takes at least 30 samples, and waits up to a quarter of max_duration_s for steady state. A test
that fits every sample needs none. It waits only while PV is half a step or more from rest, and
starts at once on a loop that oscillates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option, SiteKey
from agent.core.samples import Stretch
from agent.experiments.headroom import (
    SAMPLES_PER_POINT,
    Envelope,
    Headroom,
    OperatingPoint,
    wider_limits_remedy,
)
from agent.experiments.rig import Rig, wait
from agent.lti.settings import Settings
from agent.signals.oscillation import swing_sizes
from agent.signals.steady_state import LineFit, fit_line
from agent.site.schema import Loop

MIN_BASELINE_SAMPLES = 30
_MAX_WAIT_OF_DURATION = 0.25
# What may go on before a test without spoiling it: one that reads features off PV, or fits it.
_MAX_DRIFT_OF_STEP, _MAX_OFFSET_OF_STEP, _MAX_UNREST_IF_FITTED = 0.04, 0.1, 0.5
# A fit averages many samples, so its step need hardly stand out from the noise of one.
_MIN_STEP_SIGMAS_IF_FITTED = 2.0
# In % per %. A higher gain is more likely in the wrong units.
_MAX_CREDIBLE_GAIN = 50.0


@dataclass(frozen=True)
class ArrivalCycle:
    """Holds the size of PV's swings, and the time that they take at most."""

    swing: float
    period_s: float


@dataclass(frozen=True)
class Baseline:
    """Holds what the untouched loop showed, and the first step that it has headroom for."""

    since_s: float
    until_s: float
    point: OperatingPoint
    pv: LineFit
    headroom: Headroom
    first_step: float
    no_headroom: Stop | None = None
    """To raise once the profile is checked, since a gain in wrong units may be the cause."""
    oscillation: ArrivalCycle | None = None


async def watch_baseline(rig: Rig, *, by_output: bool = False, is_fitted: bool = False) -> Baseline:
    """Returns the baseline, waiting a while for a loop that is still settling. It writes nothing.

    A test that moves the output itself, `by_output`, needs no headroom for a setpoint step.
    """
    rig.announce("Checking that the loop is steady")
    started_s, window_s = rig.now_s, _window_s(rig.loop, rig.settings)
    await wait(rig, window_s)
    while True:
        samples = rig.trace.since(rig.now_s - window_s, at_least=MIN_BASELINE_SAMPLES // 3)
        baseline = assess(rig.loop, rig.settings, samples, rig.original_op, is_fitted=is_fitted)
        if by_output:
            baseline = replace(baseline, first_step=rig.loop.limits.max_step)
        has_integral = math.isfinite(rig.settings.ti_s) and not rig.in_manual
        is_out_of_time = rig.now_s > _MAX_WAIT_OF_DURATION * rig.loop.limits.max_duration_s
        if is_fitted:
            baseline = replace(baseline, oscillation=_oscillation(rig, started_s))
        problem = baseline_problem(baseline, has_integral, is_fitted=is_fitted)
        if problem and problem.reason is Reason.NOT_STEADY and is_fitted and is_out_of_time:
            # Only a PV that has stayed a whole step away says that the loop is not in control.
            errors = rig.trace.since(started_s).pv - baseline.point.sp
            is_in_control = not has_integral or abs(errors).min() < rig.loop.limits.max_step
            problem = _headroom_problem(baseline) if is_in_control else problem
        if problem is None:
            return baseline
        gain_in_percent = rig.settings.kc * rig.loop.pv_span / rig.loop.op_span
        if problem.reason is Reason.NO_ROOM and gain_in_percent > _MAX_CREDIBLE_GAIN:
            return replace(baseline, no_headroom=problem)
        if problem.reason is not Reason.NOT_STEADY or is_out_of_time:
            raise problem
        rig.announce("Waiting for the loop to settle")
        await wait(rig, window_s / 4)


def assess(
    loop: Loop,
    settings: Settings,
    samples: Stretch,
    original_op: float | None = None,
    *,
    is_fitted: bool = True,
) -> Baseline:
    """Returns the baseline that these samples show, steady or not.

    `original_op` is that of an earlier baseline of the same test.
    """
    pv = fit_line(samples.time_s, samples.pv)
    point = OperatingPoint(float(samples.sp[-1]), pv.mean, float(samples.op.mean()))
    original_op = point.op if original_op is None else original_op
    headroom = Headroom(loop, point.sp, pv.noise_sd, original_op=original_op)
    if is_fitted:
        # What is smooth is a swing or a load, which a step need not stand out from.
        noise_sd = min(float(np.diff(samples.pv, 2).std()) / math.sqrt(6), pv.noise_sd)
        headroom = replace(
            headroom,
            noise_sd=noise_sd,
            disturbance_sd=math.sqrt(pv.noise_sd**2 - noise_sd**2),
            min_step_sigmas=_MIN_STEP_SIGMAS_IF_FITTED,
        )
    # A fitted test may start from a loop in motion, which is no longer at its mean.
    pv_now, op_now = (float(each[-SAMPLES_PER_POINT:].mean()) for each in (samples.pv, samples.op))
    others = [OperatingPoint(point.sp, pv_now, op_now)] if is_fitted else []
    step = headroom.widest_step(point, settings.kc, Envelope.unknown(settings.kc), *others)
    since_s, until_s = samples.time_s[[0, -1]].tolist()
    return Baseline(since_s, until_s, point, pv, headroom, step)


def baseline_problem(
    baseline: Baseline, has_integral: bool, *, is_fitted: bool = True
) -> Stop | None:
    """Returns the reason why no test can start from this baseline, if there is one."""
    if not baseline.oscillation and (symptom := _why_not_steady(baseline, has_integral, is_fitted)):
        other_method = f" {Option('method', 'auto')} needs no steady state." * (not is_fitted)
        return Stop(
            Reason.NOT_STEADY,
            f"the loop is not steady: {symptom}.",
            f"Let it settle and try again.{other_method}",
        )
    return _headroom_problem(baseline)


def _oscillation(rig: Rig, since_s: float) -> ArrivalCycle | None:
    """Returns the oscillation, once PV has made two whole cycles of half a step or more."""
    min_swing = _MAX_UNREST_IF_FITTED * rig.loop.limits.max_step
    swings = swing_sizes(rig.trace.since(since_s).pv, min_swing)
    if len(swings) <= 4:
        return None
    return ArrivalCycle(max(swings[-3:]), 2 * (rig.now_s - since_s) / (len(swings) - 1))


def _headroom_problem(baseline: Baseline) -> Stop | None:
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
    (pv_low, pv_high), (op_low, op_high) = headroom.loop.limits.pv, headroom.op_limits(at)
    return Stop(
        Reason.NO_ROOM,
        f"there is no headroom for a step of {headroom.min_step:.2g}, with PV at {at.pv:.4g} in "
        f"[{pv_low:g}, {pv_high:g}] and the output at {at.op:.4g} in "
        f"[{op_low:.4g}, {op_high:.4g}].",
        f"{wider_limits_remedy(headroom.loop, at.op)}, or test at another operating point.",
    )


def _window_s(loop: Loop, settings: Settings) -> float:
    """Returns how long to watch. The integral time is the only hint yet of the loop's pace."""
    hint_s = 0.25 * settings.ti_s if math.isfinite(settings.ti_s) else 0.0
    return max(
        MIN_BASELINE_SAMPLES * loop.sample_time_s, min(hint_s, 0.02 * loop.limits.max_duration_s)
    )


def _why_not_steady(baseline: Baseline, has_integral: bool, is_fitted: bool) -> str | None:
    pv, max_step = baseline.pv, baseline.headroom.loop.limits.max_step
    step = max(abs(baseline.first_step), min(baseline.headroom.min_step, max_step))
    max_drift = _MAX_UNREST_IF_FITTED if is_fitted else _MAX_DRIFT_OF_STEP
    max_offset = _MAX_UNREST_IF_FITTED if is_fitted else _MAX_OFFSET_OF_STEP
    if pv.is_cycling(max_offset / 2 * max_step):
        return f"PV swings by about {3 * pv.noise_sd:.2g}, and the step may be {max_step:g}"
    if pv.has_drifted(max_drift * step):
        return f"PV moved by {pv.drift:+.2g} while it was watched, and the step is {step:.3g}"
    offset = pv.mean - baseline.point.sp
    if has_integral and abs(offset) > max_offset * max_step + pv.drift_error:
        return f"PV is {offset:+.2g} from its setpoint, and the step may be {max_step:g}"
    return None
