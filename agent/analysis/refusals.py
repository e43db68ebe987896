"""Says why a recording gives no settings, and what to record instead."""

import numpy as np

from agent.analysis.overview import Overview
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.presentation.numbers import duration
from agent.site.schema import Loop
from agent.trends.trend import Trend

_RECORD_A_STEP = (
    "Record a setpoint step, or an output step in manual, from a steady loop until PV has settled."
)
_FROM_AND_TO = f"{Option('from_s')} and {Option('to_s')}"
# In place of those of a live test, which name the site file's limits.
_REMEDIES = {
    Reason.INCONSISTENT: "Check the columns. Else record larger steps while the load is quiet, or "
    f"pick a quiet stretch with {_FROM_AND_TO}.",
    Reason.TOO_NOISY: "Record larger steps, or sample faster.",
    Reason.SAMPLING_TOO_SLOW: "Check the columns. Else record the steps at least five times as "
    "fast, without compression.",
    Reason.NONLINEAR: "Check the valve's characteristic and any split range, or pick the steps "
    f"near one operating point with {_FROM_AND_TO}.",
    Reason.NEEDS_DERIVATIVE: "Keep its derivative action on, and try "
    f"{Option('controller', 'pid')}.",
    Reason.UNSAFE_SETTINGS: f"Try {Option('rule', 'optimal')} or {Option('detune', 2)}, or record "
    "larger steps.",
    Reason.BAD_SETTINGS: f"Check {Option('profile')}, {Option('pv_range')} and "
    f"{Option('op_range')}.",
}


def for_a_recording(stop: Stop) -> Stop:
    """Replaces a live test's remedy with one that suits a recording."""
    return Stop(stop.reason, stop.seen, _REMEDIES.get(stop.reason, stop.remedy))


def with_a_remedy(stop: Stop) -> Stop:
    """Gives a stop that has no remedy of its own the usual one for its reason."""
    return stop if stop.remedy else for_a_recording(stop)


def without_a_model(trend: Trend, overview: Overview) -> Stop:
    """Returns the likeliest reason why no segment could be fitted."""
    if not np.ptp(trend.pv):
        seen = f"PV stays at {trend.pv[0]:g} throughout."
        remedy = f"Check the column, and name the right one with {Option('pv')}."
        return Stop(Reason.NO_RESPONSE, seen, remedy)
    if not np.ptp(trend.op):
        return Stop(
            Reason.NO_USABLE_PART,
            f"the output stays at {trend.op[0]:g} throughout.",
            "If it was stepped just as the recording began, give its earlier value with "
            f"{Option('op_before')}. Else check the column. {_RECORD_A_STEP}",
        )
    if overview.moves:
        seen = (
            "no model fits the moves: PV does not answer them, or too few samples follow them "
            "without a gap."
        )
        return Stop(Reason.NO_USABLE_PART, seen, f"Check the columns. {_RECORD_A_STEP}")
    setpoint = "there is no setpoint column" if trend.sp is None else "the setpoint never moves"
    return Stop(
        Reason.NO_USABLE_PART,
        f"{setpoint} and the output is never stepped. It only answers disturbances, which shows "
        "the controller and not the process.",
        f"{_without_a_move(trend)}{_RECORD_A_STEP} {Action('assess')} judges the loop's health "
        "from data such as these.",
    )


def _without_a_move(trend: Trend) -> str:
    """Says how to point out a move that the recording may hold after all."""
    if trend.sp is None:
        return f"If the file has the setpoint, name it with {Option('sp')}. "
    errors = np.abs(trend.sp - trend.pv)
    if trend.op_before is None and errors[0] > errors.max() / 2 > 2 * errors[-1]:
        return (
            "If the loop was started from steady state just as the recording began, give the "
            f"output's earlier value with {Option('op_before')}. "
        )
    return ""


def too_compressed(stored_s: float) -> Stop:
    """Returns the stop for a recording whose stored values are too few to show the process."""
    return Stop(
        Reason.SAMPLING_TOO_SLOW,
        f"the values lie on straight lines about {duration(stored_s, 2)} long, which a historian "
        "has drawn between those that it stored. They hide how the process responds.",
        "Export raw values, or turn the compression off for these tags and record again.",
    )


def check_the_action(stated: Loop | None, sign: float) -> None:
    """Raises Stop if the sign of the process gain contradicts the site file's action."""
    if stated and stated.action_sign != sign:
        way = "rises" if sign > 0 else "falls"
        raise Stop(
            Reason.WRONG_ACTION,
            f'PV {way} as the output rises, which does not suit action = "{stated.action}".',
            "Check that the recording is of this loop, and its action in the site file.",
        )
