"""Completes the goal that was asked for from the loop's goal table, its master and its type."""

from dataclasses import replace

from agent.core.findings import TestedRange
from agent.core.goals import DEFAULT_OVERSHOOT_PERCENT, Goal, GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Rule
from agent.presentation.numbers import figure, listed
from agent.site.schema import Loop

_GOAL_OF_TYPE = {"flow": GoalKind.SETPOINT, "surge-level": GoalKind.LEVEL}
# For a surge level with no numbers: of the output's range, and of the way to the nearer PV limit.
_USUAL_FLOW_CHANGE, _USUAL_DEVIATION = 0.2, 0.8
LEVEL_HINT = (
    "This process integrates, as a level does, and these settings hold it tightly. If the vessel "
    f"is there to smooth a flow, use {Option('goal', 'level')} with {Option('max_flow_change')} "
    f"and {Option('max_deviation')}. If tight control is right, {Option('goal', 'load')} says so."
)


def default_goal(loop: Loop) -> Goal:
    """Returns the goal that the site file gives the loop, which has no kind if it gives none."""
    if loop.goal:
        return Goal(**loop.goal.model_dump())
    if loop.master:
        return Goal(GoalKind.SETPOINT)
    return Goal(None if loop.type == "other" else _GOAL_OF_TYPE.get(loop.type, GoalKind.LOAD))


def goal_for(loop: Loop, asked: Goal, tested: TestedRange | None = None) -> tuple[Goal, list[str]]:
    """Returns the whole goal, and a note on what was assumed. Raises Stop if it lacks a number."""
    goal, notes = asked.over(default_goal(loop)), []
    if goal.kind is GoalKind.SETPOINT:
        goal = goal.over(Goal(goal.kind, max_overshoot=DEFAULT_OVERSHOOT_PERCENT))
    if goal.kind is GoalKind.LEVEL and goal.missing and loop.type == "surge-level":
        usual = _usual_level_goal(loop, tested)
        assumed = listed([f"{name} = {figure(usual.stated[name])}" for name in goal.missing])
        notes.append(
            f"For a surge level with no goal table, Bumpless assumes {assumed}. State the largest "
            "flow change and the swing that the vessel allows in the loop's goal table."
        )
        goal = goal.over(usual)
    if goal.missing:
        seen = f"the {goal.kind} goal needs {listed([str(Option(each)) for each in goal.missing])}."
        raise Stop(Reason.BAD_USAGE, seen, "Add that, or give the loop a goal table.")
    return replace(goal, kind=goal.kind or GoalKind.LOAD), notes


def unfollowed_goal(goal: Goal, rule: Rule) -> str:
    """Returns the warning for a classic rule on a loop that is meant for something else."""
    return (
        f"This loop's goal is {goal.kind}, and the {rule} rule tunes tightly whatever the goal. "
        f"Only {Option('rule', 'optimal')} follows it, after the auto or the step method."
    )


def _usual_level_goal(loop: Loop, tested: TestedRange | None) -> Goal:
    low, high = loop.limits.pv
    level = sum(tested.pv if tested else (low, high)) / 2
    # A recording may lie outside the limits, where they say nothing of the vessel.
    headroom = min(level - low, high - level) if low < level < high else (high - low) / 2
    return Goal(
        GoalKind.LEVEL,
        max_flow_change=float(figure(_USUAL_FLOW_CHANGE * loop.op_span, 2)),
        max_deviation=float(figure(_USUAL_DEVIATION * headroom, 2)),
    )
