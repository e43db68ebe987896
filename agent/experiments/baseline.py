"""Watches the untouched loop: is it steady, how noisy is it, and is there room for a step?"""

import math
from dataclasses import dataclass, replace

from agent.core.reasons import Reason, Stop
from agent.core.samples import Stretch
from agent.experiments.headroom import Envelope, Headroom, OperatingPoint
from agent.experiments.rig import Rig, wait
from agent.lti.settings import Settings
from agent.signals.noise import Rest, measure_rest
from agent.site.schema import Loop

LEAST_SAMPLES = 30
_PATIENCE_OF_DURATION, _FULL_REST_OF_DURATION = 0.25, 0.15
# As shares of the step: what may go on before a test without spoiling it.
_MOST_DRIFT = 0.04
_MOST_OFFSET = 0.1
_MOST_WANDER = 0.05
_EASIER_FOR_A_FIT, _FULL_REST = 3.0, 0.3
_SUSPECT_GAIN = 50.0


@dataclass(frozen=True)
class Baseline:
    since_s: float
    point: OperatingPoint
    pv: Rest
    room: Headroom
    first_step: float
    no_room: Stop | None = None
    """To raise once the profile is checked, since a gain in wrong units may be the cause."""


async def watch_baseline(
    rig: Rig, *, by_output: bool = False, is_fitted: bool = False, is_stirred: bool = False
) -> Baseline:
    """Waits a while for a loop that is still settling. Writes nothing.

    A test that moves the output itself, `by_output`, needs no room for a step at the present gain.
    One that `is_fitted` with a model needs less of a rest, but a fit could take what is left of a
    pulse for a fault of the valve. So a plant that `is_stirred` gets a while for a full rest.
    """
    rig.announce("Checking that the loop is steady")
    window_s = _window_s(rig.loop, rig.settings)
    await wait(rig, window_s)
    while True:
        stretch = rig.trace.since(rig.now_s - window_s, at_least=LEAST_SAMPLES // 3)
        baseline = assess(rig.loop, rig.settings, stretch)
        if by_output:
            baseline = replace(baseline, first_step=rig.loop.limits.max_step)
        has_integral = math.isfinite(rig.settings.ti_s) and not rig.in_manual
        duration_s = rig.loop.limits.max_duration_s
        needs_a_full_rest = (
            is_stirred and is_fitted and rig.now_s < _FULL_REST_OF_DURATION * duration_s
        )
        ease = _FULL_REST if needs_a_full_rest else _EASIER_FOR_A_FIT if is_fitted else 1.0
        problem = baseline_problem(baseline, has_integral, ease)
        if problem is None:
            return baseline
        gain_in_percent = rig.settings.kc * rig.loop.pv_span / rig.loop.op_span
        if problem.reason is Reason.NO_ROOM and gain_in_percent > _SUSPECT_GAIN:
            return replace(baseline, no_room=problem)
        out_of_patience = rig.now_s > _PATIENCE_OF_DURATION * duration_s
        if problem.reason is not Reason.NOT_STEADY or out_of_patience:
            raise problem
        rig.announce("Waiting for the loop to settle")
        await wait(rig, window_s / 4)


def assess(loop: Loop, settings: Settings, stretch: Stretch) -> Baseline:
    pv = measure_rest(stretch.time_s, stretch.pv)
    point = OperatingPoint(float(stretch.sp[-1]), pv.mean, float(stretch.op.mean()))
    room = Headroom(loop, point.sp, pv.noise_sd)
    step = room.widest_step(point, settings.kc, Envelope.unknown(settings.kc))
    return Baseline(float(stretch.time_s[0]), point, pv, room, step)


def baseline_problem(
    baseline: Baseline, has_integral: bool, ease: float = _EASIER_FOR_A_FIT
) -> Stop | None:
    if unrest := _unrest(baseline, has_integral, ease):
        return Stop(
            Reason.NOT_STEADY,
            f"the loop is not steady: {unrest}.",
            "Let it settle and try again. If it cycles, halve its gain first.",
        )
    room, limits = baseline.room, baseline.room.loop.limits
    if limits.max_step < room.least_step:
        return Stop(
            Reason.TOO_NOISY,
            f"a step of {limits.max_step:g} would not stand clear of the PV's noise of "
            f"{room.noise_sd:.2g}.",
            f"Try max_step = {2 * room.least_step:.2g}.",
        )
    if abs(baseline.first_step) < room.least_step:
        return no_room(room, baseline.point)
    return None


def no_room(room: Headroom, at: OperatingPoint) -> Stop:
    (pv_low, pv_high), (op_low, op_high) = room.loop.limits.pv, room.loop.limits.op
    return Stop(
        Reason.NO_ROOM,
        f"there is no room for a step of {room.least_step:.2g}, with PV at {at.pv:.4g} in "
        f"[{pv_low:g}, {pv_high:g}] and the output at {at.op:.4g} in [{op_low:g}, {op_high:g}].",
        "Widen the limits, or test at another operating point.",
    )


def _window_s(loop: Loop, settings: Settings) -> float:
    """The integral time is the only hint yet of how slowly the loop moves."""
    hint_s = 0.25 * settings.ti_s if math.isfinite(settings.ti_s) else 0.0
    return max(LEAST_SAMPLES * loop.sample_time_s, min(hint_s, 0.02 * loop.limits.max_duration_s))


def _unrest(baseline: Baseline, has_integral: bool, ease: float) -> str | None:
    pv, max_step = baseline.pv, baseline.room.loop.limits.max_step
    step = max(abs(baseline.first_step), min(baseline.room.least_step, max_step))
    if pv.correlation > 0.7 and pv.noise_sd > _MOST_WANDER * max_step:
        return f"PV swings by about {3 * pv.noise_sd:.2g}, and the step may be {max_step:g}"
    if abs(pv.drift) > ease * _MOST_DRIFT * step + 3 * pv.drift_error:
        return f"PV moved by {pv.drift:+.2g} while it was watched, and the step is {step:.3g}"
    offset = pv.mean - baseline.point.sp
    if has_integral and abs(offset) > ease * _MOST_OFFSET * max_step + pv.drift_error:
        return f"PV is {offset:+.2g} from its setpoint, and the step may be {max_step:g}"
    return None
