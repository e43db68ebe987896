"""Tries new settings on the loop: by watching it, and on request by a setpoint step.

The supervisor judges the samples. A check step is also held to the model's prediction.
"""

import math
from dataclasses import replace

from agent.core.features import AnyFeatures, RelayFeatures, Verification
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline, no_room, watch_baseline
from agent.experiments.headroom import Envelope, derivative_kick
from agent.experiments.rig import Rig, time_left_s, wait
from agent.signals.step_response import measure_step
from agent.signals.swings import Swings
from agent.site.schema import Loop
from agent.tuning.robust import UncertainModel
from agent.tuning.step_bounds import StepBounds, step_bounds

# In peak times of the test; the loop's period is about two.
_PROBATION, _SETTLED_FOR, _LONGEST_SETTLING = 8, 2, 30
_LEAST_PROBATION_SAMPLES = 20
MAX_MONITORING_PERIODS = 3
# As shares of max_step.
_LEAST_TURN, _CLEAR_SWING = 0.1, 0.2
# A swing that is still this much of the one a period before has hardly died down.
_RINGING = 0.7
_NOISE_SIGMAS = 2.0
_NOT_AS_TESTED = (
    "Check that the block's cycle time is that of its task, check the valve, and tune again when "
    "the load is quiet."
)


def monitoring_period_s(loop: Loop, features: AnyFeatures) -> float:
    usual_s = max(_PROBATION * features.tp_s, _LEAST_PROBATION_SAMPLES * loop.sample_time_s)
    return loop.probation_s or min(usual_s, loop.limits.max_duration_s)


async def monitor(rig: Rig, since_s: float, duration_s: float) -> None:
    """Goes on for longer while PV rings, since that may be the start of something worse."""
    if (left_s := since_s + duration_s - rig.now_s) > 0:
        rig.announce(f"Watching the loop for {math.ceil(left_s)} s; a stop now rolls back")
        await wait(rig, left_s)
    while (
        _rings(rig, since_s) and rig.now_s - since_s < (MAX_MONITORING_PERIODS - 0.5) * duration_s
    ):
        rig.announce("PV still swings; watching for longer")
        await wait(rig, duration_s / 2)


async def check_step(rig: Rig, findings: Findings) -> Verification:
    """Steps the setpoint out and back. Raises Stop if PV is far from what the model predicts."""
    features, plants, bounds = findings.features, _plants(findings), None
    if plants:
        on_error = rig.loop.derivative_on == "error"
        bounds = await rig.compute(step_bounds, plants, rig.settings, on_error)
    baseline = await watch_baseline(rig)
    home, kc = baseline.point, rig.settings.kc
    envelope = Envelope.with_integral(kc, features.op_per_pv)
    kick = kc * derivative_kick(rig.loop, rig.settings)
    envelope = replace(envelope, op=(envelope.op[0] - kick, envelope.op[1] + kick))
    step = baseline.room.widest_step(home, kc, envelope)
    if abs(step) < baseline.room.least_step:
        raise no_room(baseline.room, home)
    noise_sd = baseline.pv.noise_sd
    rig.announce(f"Check step: setpoint to {home.sp + step:.5g}")
    stepped_s = rig.now_s
    measured = await _step(rig, home.sp + step, features.tp_s, noise_sd)
    if bounds:
        _hold_to(bounds, measured, rig, baseline, stepped_s)
    rig.announce(f"Returning the setpoint to {home.sp:.5g}")
    await _step(rig, home.sp, features.tp_s, noise_sd)
    return measured


def _plants(findings: Findings) -> UncertainModel | None:
    """With the weaker way of an asymmetric plant, which a relay's model leaves out."""
    features, model = findings.features, findings.model
    if not (model and findings.is_trusted):
        return None
    weaker = [model.scaled(1 / features.imbalance)] if isinstance(features, RelayFeatures) else []
    return UncertainModel(model, [*findings.uncertainty_set, *weaker])


def _hold_to(
    bounds: StepBounds, measured: Verification, rig: Rig, baseline: Baseline, stepped_s: float
) -> None:
    home, rest = baseline.point, baseline.pv
    unsure = _NOISE_SIGMAS * rest.noise_sd + abs(home.pv - home.sp) + rig.profile.grid("pv").step
    margin = unsure / abs(measured.step)
    if measured.overshoot > bounds.max_overshoot + margin:
        raise Stop(
            Reason.TOO_OSCILLATORY,
            f"the check step overshot by {measured.overshoot:.0%}, where the test's model predicts "
            f"{bounds.overshoot:.0%}.",
            _NOT_AS_TESTED,
        )
    stretch = rig.trace.since(stepped_s)
    response = (stretch.pv - home.sp) / measured.step
    by_then = stretch.time_s <= stepped_s + bounds.rise_s + rig.loop.sample_time_s
    rise = float(response[by_then].max(initial=0.0))
    # The model knows nothing of a filter on the setpoint, and a step may end before PV is due.
    can_tell = not rig.loop.setpoint_filter and not by_then.all()
    if can_tell and rise < bounds.min_rise - margin:
        raise Stop(
            Reason.INCONSISTENT,
            f"PV had followed only {rise:.0%} of the check step after {bounds.rise_s:.3g} s, where "
            "the test's model predicts nearly all of it.",
            f"If the block ramps its setpoint, set setpoint_filter = true. {_NOT_AS_TESTED}",
        )


async def _step(rig: Rig, setpoint: float, tp_s: float, noise_sd: float) -> Verification:
    start = rig.setpoint
    await rig.set_setpoint(setpoint)
    stepped_s, step = rig.now_s, rig.setpoint - start
    longest_s = min(_LONGEST_SETTLING * tp_s, time_left_s(rig) / 3)
    while True:
        await wait(rig, tp_s / 2)
        stretch, elapsed_s = rig.trace.since(stepped_s), rig.now_s - stepped_s
        response = (stretch.pv - start) / step
        measured = measure_step(stretch.time_s - stepped_s, response, step, noise_sd / abs(step))
        if (
            measured.settling_s is not None
            and elapsed_s > measured.settling_s + _SETTLED_FOR * tp_s
        ):
            return measured
        if elapsed_s >= longest_s:
            if _rings(rig, stepped_s):
                raise _keeps_ringing(elapsed_s)
            return measured


def _rings(rig: Rig, since_s: float) -> bool:
    max_step = rig.loop.limits.max_step
    swings = Swings(_LEAST_TURN * max_step)
    for value in rig.trace.since(since_s).pv.tolist():
        swings.add(value)
    sizes = swings.sizes[:-1]
    return len(sizes) >= 3 and sizes[-1] > max(_CLEAR_SWING * max_step, _RINGING * sizes[-3])


def _keeps_ringing(elapsed_s: float) -> Stop:
    return Stop(
        Reason.TOO_OSCILLATORY,
        f"PV still swung {elapsed_s:.0f} s after the check step.",
        "Check the valve for sticking, and tune again with --detune 2.",
    )
