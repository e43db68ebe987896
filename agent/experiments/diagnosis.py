"""Seeks the cause of a failed or suspect test, after the restore: noise spikes, or the valve."""

import math
from dataclasses import replace

from agent.core.features import ModelFeatures, ValveFault
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Option
from agent.experiments.fitting import FitJob
from agent.experiments.overshoot.repeatability import inconsistent
from agent.experiments.profile_check import wrong_gain_from_noise
from agent.experiments.rig import Rig
from agent.identification.acceptance import (
    MAX_VALVE_BAND,
    MIN_VALVE_BAND,
    describe_valve_fault,
    rules_out_tuning,
    valve_stop,
    valve_warning,
)
from agent.identification.identified_model import Effort
from agent.signals.resolution import min_move

# These say only that the response made no sense, so a known cause takes their place.
_SYMPTOMS = {
    Reason.NOT_STEADY,
    Reason.TOO_NOISY,
    Reason.TIME_LIMIT,
    Reason.NO_OVERSHOOT,
    Reason.NO_LIMIT_CYCLE,
    Reason.NEEDS_DERIVATIVE,
    Reason.TOO_OSCILLATORY,
    Reason.SAMPLING_TOO_SLOW,
    Reason.INCONSISTENT,
    Reason.NONLINEAR,
    Reason.UNSAFE_SETTINGS,
}
# These matter in themselves, and a known cause is added to them.
_DANGERS = {Reason.PV_LIMIT, Reason.OP_LIMIT, Reason.GROWING_OSCILLATION, Reason.DISTURBED}
# A gain that is taken for far more than it is leaves no headroom, and seems to move nothing.
_SYMPTOMS_OF_A_WRONG_GAIN = {Reason.NO_ROOM, Reason.SATURATED}
_MIN_SPIKES = 2
_APPARENT_BAND_COUNTS = 4


async def with_cause(
    rig: Rig, outcome: Findings | Stop, relay_since_s: float | None
) -> Findings | Stop:
    """Returns a test's findings or stop, with any cause that the trace shows."""
    outcome = await _with_cause(rig, outcome, relay_since_s)
    if isinstance(outcome, Stop) and outcome.reason is Reason.VALVE_FAULT and not relay_since_s:
        return _or_the_rounding(rig, outcome)
    return outcome


def _or_the_rounding(rig: Rig, stop: Stop) -> Stop:
    """Adds to a valve fault that the output's rounding could look the same, where it could."""
    step = min_move(rig.trace.since(0.0).op)
    if not MAX_VALVE_BAND / _APPARENT_BAND_COUNTS <= step / rig.loop.op_span <= MAX_VALVE_BAND:
        return stop
    hint = f"But the output is read in steps of {step:.2g}, which can look the same"
    return Stop(stop.reason, stop.seen, f"{stop.remedy} {hint}: try {Option('method', 'relay')}.")


async def _with_cause(
    rig: Rig, outcome: Findings | Stop, relay_since_s: float | None
) -> Findings | Stop:
    if isinstance(outcome, Stop) and outcome.reason in _SYMPTOMS_OF_A_WRONG_GAIN:
        return wrong_gain_from_noise(rig) or outcome
    if isinstance(outcome, Stop) and outcome.reason not in _SYMPTOMS | _DANGERS:
        return outcome
    if isinstance(outcome, Stop) and outcome.reason is Reason.NEEDS_DERIVATIVE and relay_since_s:
        return outcome  # A relay has found this from a model that fits.
    # The block responds to spikes too, which no valve model allows for.
    if (spikes := len(rig.trace.spikes)) >= _MIN_SPIKES:
        if isinstance(outcome, Stop):
            return _blamed_on_spikes(outcome, spikes)
        return _blamed_on_spikes(inconsistent(), spikes) if outcome.steps_differed else outcome
    if isinstance(outcome, Findings) and (
        outcome.is_explained or isinstance(outcome.features, ModelFeatures)
    ):
        return outcome  # The test's own fit has weighed the valve.
    fault = await _valve_fault(rig, relay_since_s)
    if fault is None or fault.band < MIN_VALVE_BAND * rig.loop.op_span:
        return outcome
    if isinstance(outcome, Findings) and not rules_out_tuning(fault, rig.loop):
        return outcome.warned(valve_warning(fault))
    if isinstance(outcome, Stop) and outcome.reason in _DANGERS:
        remedy = f"First have the valve checked: {TEST_THE_VALVE} measures it. {outcome.remedy}"
        return Stop(outcome.reason, f"{outcome.seen} Also, {describe_valve_fault(fault)}", remedy)
    return valve_stop(fault)


async def _valve_fault(rig: Rig, relay_since_s: float | None) -> ValveFault | None:
    samples = rig.trace.since(0.0)
    has_moved = (samples.sp != samples.sp[0]) | (samples.time_s > (relay_since_s or math.inf))
    if not has_moved.any():
        return None
    job = FitJob.of(rig, 0.0, float(samples.time_s[has_moved][0]))
    if rough := await rig.compute(job.run, 0.0, Effort.ROUGH):
        job = replace(job, period_s=rough.period_s)
    identified = await rig.compute(job.run, 0.0)
    return identified.valve_fault if identified else None


def _blamed_on_spikes(stop: Stop, spikes: int) -> Stop:
    return Stop(
        Reason.TOO_NOISY if stop.reason in _SYMPTOMS else stop.reason,
        f"{spikes} noise spikes in PV disturbed the loop, and {stop.seen}",
        "Check the signal's wiring and screen, or filter it in the transmitter.",
    )
