"""After the restore, looks for what lies behind a doubtful test: noise spikes, or the valve."""

import numpy as np

from agent.core.features import ValveFault
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.samples import Stretch
from agent.experiments.profile_check import wrong_gain_at_rest
from agent.experiments.repeatability import inconsistent
from agent.experiments.rig import Rig
from agent.identification.valve import find_valve_fault, fitted_valve_fault
from agent.identification.valve_messages import (
    _LEAST_BAND,
    MAX_VALVE_BAND,
    _describe,
    valve_stop,
    valve_warning,
)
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
# A gain that is taken for far more than it is leaves no room, and seems to move nothing.
_OF_A_WRONG_GAIN = {Reason.NO_ROOM, Reason.SATURATED}
_TELLING_SPIKES = 2
_COUNTS_THAT_PASS_FOR_A_BAND = 4


async def with_cause(
    rig: Rig, verdict: Findings | Stop, noise_sd: float, relay_since_s: float | None
) -> Findings | Stop:
    verdict = await _with_cause(rig, verdict, noise_sd, relay_since_s)
    if isinstance(verdict, Stop) and verdict.reason is Reason.VALVE_FAULT and not relay_since_s:
        return _or_the_rounding(rig, verdict)
    return verdict


def _or_the_rounding(rig: Rig, stop: Stop) -> Stop:
    step = min_move(rig.trace.since(0.0).op)
    if (
        not MAX_VALVE_BAND / _COUNTS_THAT_PASS_FOR_A_BAND
        <= step / rig.loop.op_span
        <= MAX_VALVE_BAND
    ):
        return stop
    hint = f"But the output is read in steps of {step:.2g}, which can look the same"
    return Stop(stop.reason, stop.seen, f"{stop.remedy} {hint}: try --method relay.")


async def _with_cause(
    rig: Rig, verdict: Findings | Stop, noise_sd: float, relay_since_s: float | None
) -> Findings | Stop:
    if isinstance(verdict, Stop) and verdict.reason in _OF_A_WRONG_GAIN:
        return wrong_gain_at_rest(rig) or verdict
    if isinstance(verdict, Stop) and verdict.reason not in _SYMPTOMS | _DANGERS:
        return verdict
    if isinstance(verdict, Stop) and verdict.reason is Reason.NEEDS_DERIVATIVE and relay_since_s:
        return verdict  # A relay has found this from a model that fits.
    # The block answers spikes too, which no valve model allows for.
    if (spikes := len(rig.trace.spikes)) >= _TELLING_SPIKES:
        if isinstance(verdict, Stop):
            return _spiky(verdict, spikes)
        return _spiky(inconsistent(), spikes) if verdict.steps_differed else verdict
    if isinstance(verdict, Findings) and verdict.is_explained:
        return verdict
    fault = await rig.compute(
        _valve_fault, rig.trace.since(0.0), rig.loop.action_sign, noise_sd, relay_since_s
    )
    if fault is None or fault.band < _LEAST_BAND * rig.loop.op_span:
        return verdict
    if isinstance(verdict, Findings) and fault.band < MAX_VALVE_BAND * rig.loop.op_span:
        return verdict.warned(valve_warning(fault))
    if isinstance(verdict, Stop) and verdict.reason in _DANGERS:
        remedy = f"First have the valve checked. {verdict.remedy}"
        return Stop(verdict.reason, f"{verdict.seen} Also, {_describe(fault)}", remedy)
    return valve_stop(fault)


def _valve_fault(
    stretch: Stretch, action_sign: float, noise_sd: float, relay_since_s: float | None
) -> ValveFault | None:
    if relay_since_s is None:
        find, first_move = find_valve_fault, int(np.argmax(stretch.sp != stretch.sp[0]))
    else:
        find, first_move = fitted_valve_fault, int(np.argmax(stretch.time_s > relay_since_s))
    if first_move == 0:
        return None
    at_rest = slice(max(first_move - 30, 0), first_move)
    op = action_sign * (stretch.op - stretch.op[at_rest].mean())
    pv = stretch.pv - stretch.pv[at_rest].mean()
    start = at_rest.start
    return find(stretch.time_s[start:], op[start:], pv[start:], noise_sd)


def _spiky(stop: Stop, spikes: int) -> Stop:
    return Stop(
        Reason.TOO_NOISY if stop.reason in _SYMPTOMS else stop.reason,
        f"{spikes} noise spikes in PV upset the loop, and {stop.seen}",
        "Check the signal's wiring and screen, or filter it in the transmitter.",
    )
