"""Why a recording gives no settings, and what to record instead."""

import numpy as np

from agent.analysis.cross_check import sticking_cycle
from agent.analysis.overview import Overview
from agent.core.reasons import Reason, Stop
from agent.site.schema import Loop
from agent.trends.trend import Trend

_RECORD_A_STEP = (
    "Record a setpoint step, or an output step in manual, from a steady loop until PV has settled."
)
# In place of those of a live test, which name the site file's limits.
_REMEDIES = {
    Reason.INCONSISTENT: "Check the columns. Else record larger steps while the load is quiet, or "
    "pick a quiet part with --from and --to.",
    Reason.TOO_NOISY: "Record larger steps, or sample faster.",
    Reason.SAMPLING_TOO_SLOW: "Record the steps at least five times as fast, without compression.",
    Reason.NONLINEAR: "Check the valve's characteristic and any split range, or pick the steps "
    "near one working point with --from and --to.",
    Reason.NEEDS_DERIVATIVE: "Keep its derivative action on, and try --controller pid.",
    Reason.UNSAFE_SETTINGS: "Try --rule optimal or --detune 2, or record larger steps.",
    Reason.BAD_SETTINGS: "Check --profile, --pv-range and --op-range.",
}


def for_a_recording(stop: Stop) -> Stop:
    return Stop(stop.reason, stop.seen, _REMEDIES.get(stop.reason, stop.remedy))


def without_a_model(trend: Trend, survey: Overview) -> Stop:
    if survey.oscillation and survey.oscillation.looks_like_stiction:
        return sticking_cycle()
    if not np.ptp(trend.pv):
        seen = f"PV stays at {trend.pv[0]:g} throughout."
        return Stop(Reason.NO_RESPONSE, seen, "Check the column, and name the right one with --pv.")
    if not np.ptp(trend.op):
        return Stop(
            Reason.NO_USABLE_PART,
            f"the output stays at {trend.op[0]:g} throughout.",
            "If it was stepped just as the recording began, give its earlier value with "
            f"--op-before. Else check the column. {_RECORD_A_STEP}",
        )
    if survey.moves:
        seen = "too few samples follow the moves, without a gap, for any model of PV."
        return Stop(Reason.NO_USABLE_PART, seen, _RECORD_A_STEP)
    setpoint = "there is no setpoint column" if trend.sp is None else "the setpoint never moves"
    return Stop(
        Reason.NO_USABLE_PART,
        f"{setpoint} and the output is never stepped. It only answers disturbances, which shows "
        "the controller and not the plant.",
        "Name the setpoint with --sp. " * (trend.sp is None) + _RECORD_A_STEP,
    )


def check_the_action(stated: Loop | None, sign: float) -> None:
    if stated and stated.action_sign != sign:
        way = "rises" if sign > 0 else "falls"
        raise Stop(
            Reason.WRONG_ACTION,
            f'PV {way} as the output rises, which does not suit action = "{stated.action}".',
            "Check that the recording is of this loop, and its action in the site file.",
        )


def needs_the_delay(rule: str) -> Stop:
    return Stop(
        Reason.WRONG_RULE,
        f"the {rule} rule needs the plant's delay, which these samples do not show.",
        "--rule optimal gives cautious settings without it.",
    )
