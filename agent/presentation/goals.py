"""Words a goal, and tabulates its own figures under the old and the new settings."""

from collections.abc import Callable

from agent.core.goals import Goal, GoalKind
from agent.core.results import Result
from agent.lti.prediction import Prediction
from agent.presentation.numbers import NOTHING, duration, figure, percent, seconds
from agent.presentation.settings import old_heading
from agent.presentation.table import Row, Table
from agent.presentation.units import EngineeringUnits, with_unit
from agent.site.schema import Loop

_Figure = tuple[str, str, Callable[[Prediction], float | None], Callable[[float], str]]


def goal_text(goal: Goal, units: str = "", op_units: str = "") -> str:
    """Returns a goal as in "lambda, a closed-loop time constant or arrest time of 30 s"."""
    match goal:
        case Goal(GoalKind.SETPOINT, max_overshoot=float(overshoot)):
            return f"setpoint, the fastest response with at most {overshoot:g} % overshoot"
        case Goal(GoalKind.LAMBDA, lambda_s=float(lambda_s)):
            return f"lambda, a closed-loop time constant or arrest time of {duration(lambda_s)}"
        case Goal(GoalKind.LEVEL, max_flow_change=float(change), max_deviation=float(deviation)):
            return (
                f"averaging level, the smoothest flow that keeps PV within "
                f"{_in_units(deviation, units)} of its setpoint after a flow change of "
                f"{figure(change)} {op_units or 'in output units'}"
            )
    return "load, the tightest rejection of loads" if goal.kind is GoalKind.LOAD else f"{goal.kind}"


def goal_line(result: Result, loop: Loop | None) -> str:
    """Returns a sentence on what the settings are for, or "" if they follow no goal."""
    if not (result.goal and result.settings):
        return ""
    units = EngineeringUnits.of(loop)
    return f"Goal: {goal_text(result.goal, units.pv, units.op)}."


def goal_table(result: Result, loop: Loop | None) -> Table | None:
    """Returns the goal's own figures. The load goal has none beyond the usual predictions."""
    if not (result.goal and result.predicted):
        return None
    columns = {old_heading(result): result.predicted.old} if result.predicted.old else {}
    columns["New"] = result.predicted.new
    rows = [
        Row(label, [_cell(each, read, form) for each in columns.values()], note)
        for label, note, read, form in _figures(result.goal, EngineeringUnits.of(loop))
    ]
    heading = f"For the {result.goal.kind} goal"
    return Table([heading, *columns], rows, len(columns) - 1) if rows else None


def goal_cells(goal: Goal, loop: Loop | None, predicted: Prediction | None) -> dict[str, str]:
    """Returns the goal's own figures for one set of settings, by their labels."""
    return {
        label: _cell(predicted, read, form) if predicted else NOTHING
        for label, _, read, form in _figures(goal, EngineeringUnits.of(loop))
    }


def goal_headline(result: Result, loop: Loop | None) -> str:
    """Returns a sentence with the prediction that matters most to the goal, or "" without one."""
    goal, new = result.goal, result.predicted.new if result.predicted else None
    if new is None or new.setpoint_overshoot is None:
        return ""
    if goal and goal.max_flow_change and new.load_peak:
        deviation = _in_units(goal.max_flow_change * new.load_peak, loop.units if loop else "")
        change = with_unit(f"{goal.max_flow_change:g}", EngineeringUnits.of(loop).op)
        return f"Predicted deviation {deviation} after a flow change of {change}."
    speed = (
        f"lambda {duration(new.lambda_s)} and " if goal and goal.lambda_s and new.lambda_s else ""
    )
    headline = f"Predicted {speed}setpoint overshoot {percent(new.setpoint_overshoot)}"
    if new.process_overshoot is not None:
        headline += f", and {percent(new.process_overshoot)} behind the PV filter"
    if schedule := result.proposal.schedule if result.proposal else ():
        worst = max(each.predicted.setpoint_overshoot or 0.0 for each in schedule)
        headline = (
            f"Predicted setpoint overshoot up to {percent(worst)} at these {len(schedule)} points"
        )
    return f"{headline}."


def _figures(goal: Goal, units: EngineeringUnits) -> list[_Figure]:
    rise: _Figure = ("Rise time", "to 90 % of a setpoint step", lambda each: each.rise_s, seconds)
    if goal.max_overshoot is not None:
        return [
            (
                "Overshoot",
                f"at most {goal.max_overshoot:g} %",
                lambda each: each.overshoot,
                _percent,
            ),
            rise,
        ]
    if goal.lambda_s:
        asked = f"{seconds(goal.lambda_s)} asked for"
        return [("Lambda", asked, lambda each: each.lambda_s, seconds), rise]
    if not (goal.max_flow_change and goal.max_deviation):
        return []
    change, allowed = goal.max_flow_change, _in_units(goal.max_deviation, units.pv)
    return [
        (
            "Largest deviation",
            f"{allowed} allowed",
            lambda each: each.load_peak,
            lambda peak: _in_units(change * peak, units.pv),
        ),
        (
            "Fastest flow change",
            "" if units.op else "output units a minute",
            lambda each: each.op_rate_per_s,
            lambda rate: with_unit(figure(60 * change * rate, 2), units.op and f"{units.op}/min"),
        ),
        ("Flow overshoot", "", lambda each: each.op_overshoot, percent),
    ]


def _percent(share: float) -> str:
    return percent(share, decimals=1)


def _in_units(value: float, units: str) -> str:
    return f"{figure(value)} {units}".rstrip()


def _cell(
    predicted: Prediction, read: Callable[[Prediction], float | None], form: Callable[[float], str]
) -> str:
    if not predicted.stable:
        return "unstable"
    return NOTHING if (value := read(predicted)) is None else form(value)
