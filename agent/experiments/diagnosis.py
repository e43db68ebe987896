"""Seeks the cause of a failed or suspect test, after the restore: noise spikes, or the valve."""

import numpy as np

from agent.core.features import ValveFault
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.samples import Stretch
from agent.experiments.overshoot.repeatability import inconsistent
from agent.experiments.profile_check import wrong_gain_from_noise
from agent.experiments.rig import Rig
from agent.identification.acceptance import (
    MAX_VALVE_BAND,
    MIN_VALVE_BAND,
    describe_valve_fault,
    valve_stop,
    valve_warning,
)
from agent.identification.valve import find_valve_fault, fitted_valve_fault
from agent.signals.controller_estimation import min_move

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
    rig: Rig, outcome: Findings | Stop, noise_sd: float, relay_since_s: float | None
) -> Findings | Stop:
    """Returns a test's findings or stop, with any cause that the trace shows."""
    outcome = await _with_cause(rig, outcome, noise_sd, relay_since_s)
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
    rig: Rig, outcome: Findings | Stop, noise_sd: float, relay_since_s: float | None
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
    if isinstance(outcome, Findings) and outcome.is_explained:
        return outcome
    fault = await rig.compute(
        _valve_fault, rig.trace.since(0.0), rig.loop.action_sign, noise_sd, relay_since_s
    )
    if fault is None or fault.band < MIN_VALVE_BAND * rig.loop.op_span:
        return outcome
    if isinstance(outcome, Findings) and fault.band < MAX_VALVE_BAND * rig.loop.op_span:
        return outcome.warned(valve_warning(fault))
    if isinstance(outcome, Stop) and outcome.reason in _DANGERS:
        remedy = f"First have the valve checked. {outcome.remedy}"
        return Stop(outcome.reason, f"{outcome.seen} Also, {describe_valve_fault(fault)}", remedy)
    return valve_stop(fault)


def _valve_fault(
    samples: Stretch, action_sign: float, noise_sd: float, relay_since_s: float | None
) -> ValveFault | None:
    if relay_since_s is None:
        find, first_move = find_valve_fault, int(np.argmax(samples.sp != samples.sp[0]))
    else:
        find, first_move = fitted_valve_fault, int(np.argmax(samples.time_s > relay_since_s))
    if first_move == 0:
        return None
    before = slice(max(first_move - 30, 0), first_move)
    op = action_sign * (samples.op - samples.op[before].mean())
    pv = samples.pv - samples.pv[before].mean()
    start = before.start
    op_error = float(op[before].std() / np.sqrt(first_move - start))
    return find(samples.time_s[start:], op[start:], pv[start:], noise_sd, op_error)


def _blamed_on_spikes(stop: Stop, spikes: int) -> Stop:
    return Stop(
        Reason.TOO_NOISY if stop.reason in _SYMPTOMS else stop.reason,
        f"{spikes} noise spikes in PV disturbed the loop, and {stop.seen}",
        "Check the signal's wiring and screen, or filter it in the transmitter.",
    )
