"""Tries applied settings on the loop: by watching it, and on request by a setpoint step.

The supervisor judges the samples. The monitoring period is eight peak times, unless the site file
sets it, and grows up to threefold while PV oscillates. After a relay, a peak time is 0.6 of the
period at -150 degrees; after an auto or step test, it is the model's.

A check step fails if PV keeps oscillating, or if it leaves the bounds that `step_bounds` draws from
the test's models: it overshoots by far more than predicted, or has come less than half as far.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from agent.core.check_step import CheckStep
from agent.core.features import AnyFeatures, RelayFeatures, Verification
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Option, SiteKey
from agent.experiments.baseline import MIN_BASELINE_SAMPLES, Baseline, no_headroom, watch_baseline
from agent.experiments.headroom import Envelope, derivative_kick
from agent.experiments.rig import Rig, time_left_s, wait
from agent.presentation.units import with_unit
from agent.signals.oscillation import is_sustained, swing_sizes
from agent.signals.step_response import measure_step, with_prediction
from agent.site.schema import Loop
from agent.tuning.robust import UncertainModel
from agent.tuning.step_bounds import StepBounds, step_bounds

# In peak times of the test; the loop's period is about two.
MONITORING_TP, _SETTLED_FOR_TP = 8, 2
MAX_MONITORING_PERIODS = 3
_MAX_OF_PREDICTED_TIME = 1.5
_MIN_SWING_OF_MAX_STEP, _NEGLIGIBLE_SWING_OF_MAX_STEP = 0.1, 0.2
_NOT_AS_TESTED = (
    "Check that the block's cycle time is that of its task, check the valve with "
    f"{TEST_THE_VALVE}, and tune again when the load is quiet."
)


def monitoring_period_s(loop: Loop, features: AnyFeatures) -> float:
    """Returns how long applied settings are watched: the site file's time, or eight peak times."""
    usual_s = max(MONITORING_TP * features.tp_s, MIN_BASELINE_SAMPLES * loop.sample_time_s)
    return loop.probation_s or min(usual_s, loop.limits.max_duration_s)


async def monitor(rig: Rig, since_s: float, duration_s: float) -> None:
    """Watches the loop, and for longer while PV oscillates, since that may yet grow."""
    if (left_s := since_s + duration_s - rig.now_s) > 0:
        rig.announce(f"Watching the loop for {math.ceil(left_s)} s; a stop now rolls back")
        await wait(rig, left_s)
    while (
        _oscillates(rig, since_s)
        and rig.now_s - since_s < (MAX_MONITORING_PERIODS - 0.5) * duration_s
    ):
        rig.announce("PV still swings; watching for longer")
        await wait(rig, duration_s / 2)


async def check_step(
    rig: Rig, findings: Findings, note: Callable[[CheckStep], None]
) -> Verification:
    """Steps the setpoint out and back. Raises Stop if PV is far from what the model predicts.

    `note` is told of the step as it is made and again once it is measured, so a stop loses nothing.
    """
    features, plants, bounds = findings.features, _plants(findings), None
    if plants:
        on_error = rig.loop.derivative_on == "error"
        bounds = await rig.compute(step_bounds, plants, rig.settings, on_error)
    baseline = await watch_baseline(rig)
    start, kc = baseline.point, rig.settings.kc
    envelope = Envelope.with_integral(kc, features.op_per_pv)
    kick = kc * derivative_kick(rig.loop, rig.settings)
    envelope = replace(envelope, op=(envelope.op[0] - kick, envelope.op[1] + kick))
    step = baseline.headroom.widest_step(start, kc, envelope)
    if abs(step) < baseline.headroom.min_step:
        raise no_headroom(baseline.headroom, start)
    noise_sd = baseline.pv.noise_sd
    rig.bound_output(start.op)
    from_sp = rig.setpoint
    rig.announce(with_unit(f"Check step: setpoint to {start.sp + step:.5g}", rig.loop.units))
    stepped_s = rig.now_s
    await rig.set_setpoint(start.sp + step)
    predicted = bounds.predicted if bounds and not rig.loop.setpoint_filter else None
    made = CheckStep(rig.now_s, from_sp, rig.setpoint, predicted)
    note(made)
    over_s = bounds.over_s if bounds else 0.0
    measured = await _response(rig, from_sp, features.tp_s, over_s, noise_sd)
    if predicted:
        measured = with_prediction(measured, predicted, rig.now_s - made.at_s)
    note(replace(made, until_s=rig.now_s, measured=measured))
    if bounds:
        _check_against(bounds, measured, rig, baseline, stepped_s)
    rig.announce(with_unit(f"Returning the setpoint to {start.sp:.5g}", rig.loop.units))
    await rig.set_setpoint(start.sp)
    await _response(rig, made.to_sp, features.tp_s, over_s, noise_sd)
    rig.bound_output(None)  # From here on, the output answers to the load alone.
    return measured


def _plants(findings: Findings) -> UncertainModel | None:
    """Returns every point's models, and for a relay the weaker direction of an asymmetric plant."""
    features, model = findings.features, findings.model
    if not (model and findings.is_trusted):
        return None
    weaker = [model.scaled(1 / features.imbalance)] if isinstance(features, RelayFeatures) else []
    elsewhere = [each for at in findings.other_points for each in (at.model, *at.rival_models)]
    return UncertainModel(model, [*findings.uncertainty_set, *weaker, *elsewhere])


def _check_against(
    bounds: StepBounds, measured: Verification, rig: Rig, baseline: Baseline, stepped_s: float
) -> None:
    start = baseline.point
    uncertainty = 2 * baseline.pv.noise_sd + abs(start.pv - start.sp) + rig.profile.grid("pv").step
    margin = uncertainty / abs(measured.step)
    if measured.overshoot > bounds.max_overshoot + margin:
        raise Stop(
            Reason.TOO_OSCILLATORY,
            f"the check step overshot by {measured.overshoot:.0%}, where the test's model predicts "
            f"{bounds.overshoot:.0%}.",
            _NOT_AS_TESTED,
        )
    samples = rig.trace.since(stepped_s)
    response = (samples.pv - start.sp) / measured.step
    by_then = samples.time_s <= stepped_s + bounds.rise_s + rig.loop.sample_time_s
    rise = float(response[by_then].max(initial=0.0))
    # The model knows nothing of a filter on the setpoint, and a step may end before PV is due.
    can_tell = not rig.loop.setpoint_filter and not by_then.all()
    if can_tell and rise < bounds.min_rise - margin:
        raise Stop(
            Reason.INCONSISTENT,
            f"PV had followed only {rise:.0%} of the check step after {bounds.rise_s:.3g} s, where "
            "the test's model predicts nearly all of it.",
            f"If the block ramps its setpoint, set {SiteKey('setpoint_filter', True)}. "
            f"{_NOT_AS_TESTED}",
        )


async def _response(
    rig: Rig, start: float, tp_s: float, over_s: float, noise_sd: float
) -> Verification:
    """Measures how PV follows the setpoint, which has just been stepped from `start`.

    Before `over_s`, PV may only be passing through the band on its way to a predicted overshoot.
    """
    stepped_s, step = rig.now_s, rig.setpoint - start
    # Settings that are gentle on purpose may take far longer than the test's own steps.
    wanted_s = max(MAX_MONITORING_PERIODS * MONITORING_TP * tp_s, _MAX_OF_PREDICTED_TIME * over_s)
    give_up_s = min(wanted_s, time_left_s(rig) / 3)
    while True:
        await wait(rig, tp_s / 2)
        samples, elapsed_s = rig.trace.since(stepped_s), rig.now_s - stepped_s
        response = (samples.pv - start) / step
        measured = measure_step(samples.time_s - stepped_s, response, step, noise_sd / abs(step))
        if elapsed_s < over_s:
            measured = replace(measured, settling_s=None)
        if (
            measured.settling_s is not None
            and elapsed_s > measured.settling_s + _SETTLED_FOR_TP * tp_s
        ):
            return measured
        if elapsed_s >= give_up_s:
            if _oscillates(rig, stepped_s):
                raise _keeps_oscillating(elapsed_s)
            return measured


def _oscillates(rig: Rig, since_s: float) -> bool:
    max_step = rig.loop.limits.max_step
    swings = swing_sizes(rig.trace.since(since_s).pv, _MIN_SWING_OF_MAX_STEP * max_step)
    return is_sustained(swings, _NEGLIGIBLE_SWING_OF_MAX_STEP * max_step)


def _keeps_oscillating(elapsed_s: float) -> Stop:
    return Stop(
        Reason.TOO_OSCILLATORY,
        f"PV still swung {elapsed_s:.0f} s after the check step.",
        f"Check the valve for sticking with {TEST_THE_VALVE}, and tune again with "
        f"{Option('detune', 2)}.",
    )
