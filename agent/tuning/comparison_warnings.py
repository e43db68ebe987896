"""Warns where a proposal does what an engineer may not expect, beside the old settings."""

import math
from collections.abc import Iterator

from agent.controller.profile import Profile
from agent.core.comparison import SAME_MS
from agent.core.goals import GoalKind
from agent.core.remedies import Option
from agent.core.results import Result
from agent.lti.settings import Settings
from agent.presentation.numbers import figure, percent

_MAX_SILENT_GAIN_RATIO = 4.0
# Between two predictions, well beyond what the model's error could make of it.
_CLEAR_RATIO = 1.2


def comparison_warnings(result: Result, profile: Profile) -> Iterator[str]:
    assert result.settings
    old, new = result.old.settings, result.settings
    if old and old.td_s and not new.td_s:
        yield (
            "Applying these settings switches the derivative action off. "
            "A well-tuned PID may do better."
        )
    if result.own_settings:
        yield from _own_warnings(result, new, profile.abilities(new).max_op_noise)
        yield from _goal_warnings(result)
    yield from _gain_warnings(result, new)
    # The other goals give up speed after a load on purpose.
    if result.goal is None or result.goal.kind is GoalKind.LOAD:
        yield from _speed_warnings(result)


def _own_warnings(result: Result, new: Settings, max_op_noise: float) -> Iterator[str]:
    """Yields what a design would not have done unasked."""
    if math.isinf(new.ti_s):
        yield "These settings have no integral action, so a load leaves PV off its setpoint."
    if result.predicted and (noise := result.predicted.new.op_noise) > max_op_noise:
        yield (
            f"These settings put a noise of {figure(noise, 2)} on the output, and limits.op_noise "
            f"allows {figure(max_op_noise, 2)}."
        )


def _goal_warnings(result: Result) -> Iterator[str]:
    """Yields each limit of the goal that the engineer's own numbers would pass."""
    if not (result.goal and result.predicted):
        return
    goal, new = result.goal, result.predicted.new
    if goal.max_overshoot is not None and round(100 * new.overshoot) > goal.max_overshoot:
        yield (
            f"These settings overshoot by {percent(new.overshoot)}, and the goal allows "
            f"{goal.max_overshoot:g} %."
        )
    deviation = (goal.max_flow_change or 0.0) * (new.load_peak or 0.0)
    if goal.max_deviation and float(figure(deviation)) > goal.max_deviation:
        yield (
            f"With these settings, a flow change of {goal.max_flow_change:g} moves the level by "
            f"{figure(deviation)}, and the goal allows {goal.max_deviation:g}."
        )


def _gain_warnings(result: Result, new: Settings) -> list[str]:
    old, detune = result.old.settings, (result.choices and result.choices.detune) or 1.0
    if old is None or not new.kc > _MAX_SILENT_GAIN_RATIO * old.kc > 0:
        return []
    is_tight = result.goal is None or result.goal.kind is GoalKind.LOAD
    gentler = f"use {Option('detune', 2 * detune)}" if is_tight else "choose a slower goal"
    return [
        f"The gain is {figure(new.kc / old.kc, 2)} times the old one, so the output will move that "
        "much more for the same error or noise. That is right for a loop that was sluggish, but "
        "check that the valve, and any loop that this one feeds, can take it. If the old gain was "
        f"low on purpose, as on a surge tank, keep it or {gentler}."
    ]


def _speed_warnings(result: Result) -> list[str]:
    """Returns a warning for settings that are clearly slower than the old, with what they gain."""
    if not (result.predicted and (old := result.predicted.old)):
        return []
    new = result.predicted.new
    if not (old.iae and new.iae and new.iae > _CLEAR_RATIO * old.iae):
        return []
    why = "They are no more robust either, so the old ones can stay."
    if old.peak > new.peak + SAME_MS:
        name, was, now = ("Ms", old.ms, new.ms) if old.peak == old.ms else ("Mt", old.mt, new.mt)
        why = (
            "They may still be right, since the old ones are nearer to oscillation: "
            f"{name} falls from {was:.2f} to {now:.2f}."
        )
    elif old.op_noise > _CLEAR_RATIO * new.op_noise:
        why = (
            "They may still be right, since they wear the valve less: the output's noise falls "
            f"from {figure(old.op_noise, 2)} to {figure(new.op_noise, 2)}."
        )
    return [
        "These settings are slower than the old ones: the predicted load IAE is "
        f"{figure(new.iae / old.iae, 2)} times as high. {why}"
    ]
