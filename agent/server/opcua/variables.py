"""Defines a loop's read-only variables. The manual's table of nodes is generated from them."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from typing import Any, Generic, TypeVar

from asyncua import ua

from agent.controller.block import Block
from agent.controller.profile import Profile
from agent.controller.tags import SETTING_TAGS, settings_in
from agent.core.goals import NO_GOAL, Goal, GoalKind
from agent.core.results import Result
from agent.core.samples import Sample, Values
from agent.lti.prediction import Prediction
from agent.lti.settings import Settings
from agent.presentation.goals import goal_line
from agent.server.opcua.wording import for_the_hmi
from agent.service.last_run import LastRun
from agent.service.managed_loop import LoopView, ManagedLoop
from agent.site.schema import Loop
from agent.tuning.goals.of_the_loop import default_goal, goal_for

S = TypeVar("S")
_Held = tuple[Profile, Values] | None

TEXT, NUMBER, FLAG = ua.VariantType.String, ua.VariantType.Double, ua.VariantType.Boolean
COUNT, TIME = ua.VariantType.Int32, ua.VariantType.DateTime

_NO_LINK = ua.StatusCodes.BadNoCommunication
_IDEAL = {
    "Kc": ("kc", "The gain in ideal form, in output units per PV unit"),
    "Ti": ("ti_s", "The integral time in ideal form, in seconds; 0 is off"),
    "Td": ("td_s", "The derivative time in ideal form, in seconds; 0 is off"),
}
_LOOP_KEYS = {
    "description": "What the loop controls, from the site file",
    "units": "The engineering units of PV and SP, from the site file",
    "area": "The loop's plant area, from the site file",
    "type": "The type of loop, such as flow or temperature, from the site file",
}
_GOAL_NUMBERS = {
    "MaxOvershoot": ("max_overshoot", "The setpoint goal's overshoot, in % of the step"),
    "Lambda": ("lambda_s", "The lambda goal's closed-loop time constant, in seconds"),
    "MaxFlowChange": ("max_flow_change", "The level goal's flow change, in output units"),
    "MaxDeviation": ("max_deviation", "The level goal's deviation, in PV units"),
}
_PREDICTED = {
    "Ms": ("ms", "The peak sensitivity: 1.3 is smooth, 1.6 normal and 2 fast"),
    "GainMargin": ("gain_margin", "The factor by which the gain may rise"),
    "PhaseMargin": ("phase_margin_deg", "The phase lag that may be added, in degrees"),
    "DelayMargin": ("delay_margin_s", "The dead time that may be added, in seconds"),
    "IAE": ("iae", "The integrated absolute error after a load step of one output unit"),
}


@dataclass(frozen=True)
class LoopVariable(Generic[S]):
    """Defines one node: its name below the loop, its type, and how to get its value."""

    name: str
    type: ua.VariantType
    description: str
    value: Callable[[S], object]
    """Gives None or NaN where there is no value."""


@dataclass(frozen=True)
class Group(Generic[S]):
    """Holds variables that change only when their common source does."""

    source: Callable[[ManagedLoop], S]
    variables: tuple[LoopVariable[S], ...]
    when_missing: int = ua.StatusCodes.BadNoData


def setting_tags_of(block: Block) -> tuple[str, ...]:
    return tuple(tag for tag in SETTING_TAGS if tag in block.addresses)


def groups_with(tags: tuple[str, ...] = SETTING_TAGS) -> list[Group[Any]]:
    """Returns the variables of a loop with these setting tags, but for those of its health."""
    return [
        Group(attrgetter("block.loop"), tuple(_loop_keys())),
        Group(attrgetter("view"), tuple(_status())),
        Group(attrgetter("block.latest"), tuple(_live()), _NO_LINK),
        Group(_mode_of, (_MODE,), _NO_LINK),
        Group(_held_by, tuple(_current(tags)), _NO_LINK),
        Group(attrgetter("last_run.proposal"), tuple(_proposal(tags))),
        Group(attrgetter("last_run.proposal", "block.loop"), (_GOAL_TEXT,)),
        Group(attrgetter("last_run"), tuple(_last_run())),
    ]


def _mode_of(managed_loop: ManagedLoop) -> str | None:
    block, sample = managed_loop.block, managed_loop.block.latest
    return (
        block.profile.mode_name(sample.values) if sample and "mode" not in sample.faults else None
    )


def _held_by(managed_loop: ManagedLoop) -> _Held:
    block = managed_loop.block
    return (block.profile, settings_in(block.latest.values)) if block.latest else None


def _goal_in_words(source: tuple[Result | None, Loop]) -> str:
    result, loop = source
    return goal_line(result, loop) if result else ""


_MODE: LoopVariable[str | None] = LoopVariable(
    "Mode", TEXT, "The block's mode, such as auto, manual or cascade", lambda mode: mode
)
_GOAL_TEXT = LoopVariable("Proposed.GoalText", TEXT, "The goal, as a sentence", _goal_in_words)


def _loop_keys() -> Iterator[LoopVariable[Loop]]:
    for key, description in _LOOP_KEYS.items():
        yield LoopVariable(key.title(), TEXT, description, attrgetter(key))
    yield from _goal("Goal.Kind", _stated_goal)


def _stated_goal(loop: Loop) -> Goal:
    """Returns the loop's goal. What a surge level leaves open is known only after a test."""
    stated = default_goal(loop)
    return stated if stated.kind is GoalKind.LEVEL else goal_for(loop, NO_GOAL)[0]


def _goal(name: str, goal: Callable[[S], Goal | None]) -> Iterator[LoopVariable[S]]:
    def kind(source: S) -> str:
        return str(getattr(goal(source), "kind", ""))

    yield LoopVariable(name, TEXT, f"The goal: {', '.join(GoalKind)}; empty if there is none", kind)
    part = name.partition(".")[0]
    for number, (field, description) in _GOAL_NUMBERS.items():
        yield LoopVariable(f"{part}.{number}", NUMBER, description, _field(goal, field))


def _status() -> Iterator[LoopVariable[LoopView]]:
    def warnings(view: LoopView) -> str:
        return "\n".join(map(for_the_hmi, view.warnings))

    yield LoopVariable("Phase", TEXT, "What the running job is doing", lambda view: view.phase)
    yield LoopVariable(
        "Progress", COUNT, "The job's estimated progress, in %", attrgetter("progress")
    )
    yield LoopVariable("Elapsed", COUNT, "Seconds since the job began", lambda view: view.elapsed_s)
    yield LoopVariable("Message", TEXT, "What happened, and what to do", lambda view: view.message)
    yield LoopVariable("Reason", TEXT, "The message's reason code", lambda view: view.reason or "")
    yield LoopVariable("Warnings", TEXT, "The job's warnings, one on each line", warnings)


def _live() -> Iterator[LoopVariable[Sample | None]]:
    def tag_value(tag: str) -> Callable[[Sample | None], object]:
        return lambda sample: sample and sample[tag]

    yield LoopVariable("Online", FLAG, "Whether the PLC answers", lambda sample: sample is not None)
    yield LoopVariable("PV", NUMBER, "The process value", tag_value("pv"))
    yield LoopVariable("SP", NUMBER, "The setpoint", tag_value("sp"))
    yield LoopVariable("OP", NUMBER, "The controller's output", tag_value("op"))


def _current(tags: tuple[str, ...]) -> Iterator[LoopVariable[_Held]]:
    def ideal(held: _Held) -> Settings | None:
        return held[0].from_native(held[1]) if held else None

    def native(tag: str) -> Callable[[_Held], object]:
        return lambda held: held and held[1][tag]

    yield from _settings("Current", tags, ideal, native)


def _proposal(tags: tuple[str, ...]) -> Iterator[LoopVariable[Result | None]]:
    def native(tag: str) -> Callable[[Result | None], object]:
        return lambda result: result.native.get(tag) if result and result.native else None

    def ideal(result: Result | None) -> Settings | None:
        return result.settings if result else None

    def predicted(which: str) -> Callable[[Result | None], Prediction | None]:
        return lambda result: getattr(result and result.predicted, which, None)

    def goal(result: Result | None) -> Goal | None:
        return result.goal if result else None

    yield from _settings("Proposed", tags, ideal, native)
    yield from _goal("Proposed.Goal", goal)
    for name, (field, description) in _PREDICTED.items():
        yield LoopVariable(
            f"Predicted.{name}", NUMBER, description, _field(predicted("new"), field)
        )
    for name in ("Ms", "IAE"):
        value = _field(predicted("old"), _PREDICTED[name][0])
        yield LoopVariable(f"Predicted.Old{name}", NUMBER, f"{name} under the old settings", value)
    for prefix, which in (("", "new"), ("Old", "old")):
        description = f"The overshoot after a setpoint step under the {which} settings, in %"
        value = _percent(_field(predicted(which), "setpoint_overshoot"))
        yield LoopVariable(f"Predicted.{prefix}SetpointOvershoot", NUMBER, description, value)


def _last_run() -> Iterator[LoopVariable[LastRun]]:
    def text(field: str) -> Callable[[LastRun], str]:
        return lambda last_run: str(getattr(last_run.result, field, None) or "")

    def started(last_run: LastRun) -> datetime | None:
        return datetime.fromisoformat(last_run.run.started_at) if last_run.run else None

    def as_json(last_run: LastRun) -> str:
        return (
            json.dumps(_worded_json(last_run.run.result))
            if last_run.run and last_run.result
            else ""
        )

    yield LoopVariable(
        "CanRollback", FLAG, "Whether an apply can be undone", attrgetter("can_roll_back")
    )
    yield LoopVariable("Proposed.Expires", TIME, "When the proposal expires", attrgetter("expires"))
    yield LoopVariable("LastRun.Id", TEXT, "The run's id", _run_field("id"))
    yield LoopVariable("LastRun.Method", TEXT, "The test method", _run_field("method"))
    yield LoopVariable("LastRun.Started", TIME, "When the run began", started)
    yield LoopVariable(
        "LastRun.Outcome", TEXT, "The outcome, as in the JSON result", text("outcome")
    )
    yield LoopVariable("LastRun.Reason", TEXT, "The reason code, or empty", text("reason"))
    yield LoopVariable("LastRun.Message", TEXT, "How the run ended", text("message"))
    yield LoopVariable("LastRun.Result", TEXT, "The whole result, as JSON", as_json)


def _worded_json(value: object) -> object:
    """Words each string by itself, since a sentence may be added at its end."""
    if isinstance(value, dict):
        return {key: _worded_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_worded_json(each) for each in value]
    return for_the_hmi(value) if isinstance(value, str) else value


def _settings(
    part: str,
    tags: tuple[str, ...],
    ideal: Callable[[S], Settings | None],
    native: Callable[[str], Callable[[S], object]],
) -> Iterator[LoopVariable[S]]:
    for name, (field, description) in _IDEAL.items():
        yield LoopVariable(f"{part}.{name}", NUMBER, description, _field(ideal, field))
    for tag in tags:
        name = f"{part}.{tag.title().replace('_', '')}"
        yield LoopVariable(
            name, NUMBER, f"The {tag} tag, in the controller's own units", native(tag)
        )


def _field(owner: Callable[[S], object], field: str) -> Callable[[S], object]:
    def value(source: S) -> object:
        found = getattr(owner(source), field, None)
        return 0.0 if found == math.inf else found  # Few HMIs can show an infinite Ti.

    return value


def _percent(share: Callable[[S], object]) -> Callable[[S], object]:
    return lambda source: 100 * found if isinstance(found := share(source), float) else None


def _run_field(field: str) -> Callable[[LastRun], str]:
    return lambda last_run: getattr(last_run.run, field, "")
