"""Defines and checks the options that a program gives by name: the flags, with underscores."""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict  # Pydantic takes typing's own only from Python 3.12.

from agent.core.goals import MAX_OVERSHOOT_PERCENT, Goal, GoalKind
from agent.core.request import MS_WORDS, Choices, Controller, Method, Rule
from agent.core.valve import VALVE_TEST

OptionsT = TypeVar("OptionsT")

DETUNE_RANGE = (0.5, 20.0)


def _one_of(words: Iterable[str]) -> AfterValidator:
    def word(given: str) -> str:
        if (spelled := given.strip().lower().replace("_", "-")) not in list(words):
            raise ValueError(f"must be one of {', '.join(words)}")
        return spelled

    return AfterValidator(word)


def _ms(given: float | str) -> float | None:
    if not isinstance(given, str):
        return given
    try:
        return MS_WORDS[given.lower()] if given.lower() in MS_WORDS else float(given)
    except ValueError:
        raise ValueError("must be a number such as 1.6, or smooth, normal or fast") from None


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] >= span[1]:
        raise ValueError("must have its low end first")
    return span


_Number = Annotated[float, Field(allow_inf_nan=False)]
_Positive = Annotated[_Number, Field(gt=0)]
_Span = Annotated[tuple[_Number, _Number], AfterValidator(_rising)]
_NameOrNumber = Annotated[str | int, BeforeValidator(str)]
_File = Annotated[str | Path, BeforeValidator(str)]


class RuleOptions(TypedDict, total=False):
    """Says how settings are to be designed."""

    goal: Annotated[str, _one_of(GoalKind)]
    max_overshoot: Annotated[_Number, Field(ge=0, le=MAX_OVERSHOOT_PERCENT)]
    lambda_s: _Positive
    max_flow_change: _Positive
    max_deviation: _Positive
    rule: Annotated[str, _one_of(Rule)]
    controller: Annotated[str, _one_of(Controller)]
    ms: Annotated[float | str, AfterValidator(_ms)]
    detune: Annotated[_Number, Field(ge=DETUNE_RANGE[0], le=DETUNE_RANGE[1])]


class FileOptions(TypedDict, total=False):
    """Names the files to write beside a result, and gives a comment for the report."""

    report: _File
    csv: _File
    comment: str


class BlockOptions(TypedDict, total=False):
    """Describes the block that settings are for."""

    profile: _File
    pv_range: _Span
    op_range: _Span
    site: _File
    loop: str
    scan: _Positive


class ExportOptions(TypedDict, total=False):
    """Says how to read a file, and which part of it."""

    time: _NameOrNumber
    sp: _NameOrNumber
    pv: _NameOrNumber
    op: _NameOrNumber
    mode: _NameOrNumber
    dt: _Positive
    loop: str
    time_unit: str
    date_order: str
    timezone: str
    decimal: str
    encoding: str
    sheet: _NameOrNumber
    from_s: _Number
    to_s: _Number


class ReadingOptions(ExportOptions, total=False):
    """Says how to read the recording of one loop."""

    disturbance: _NameOrNumber
    op_before: _Number


class AssessOptions(ExportOptions, total=False):
    """Holds the options of an assessment."""

    site: _File
    report: _File


class AnalyzeOptions(ReadingOptions, BlockOptions, RuleOptions, FileOptions, total=False):
    """Holds the options of an analysis."""

    save: bool


class DesignOptions(BlockOptions, RuleOptions, total=False):
    """Holds the options of a design for a model."""

    noise_sd: Annotated[_Number, Field(ge=0)]


class TuneOptions(RuleOptions, FileOptions, total=False):
    """Holds the options of a plant test."""

    method: Annotated[str, _one_of((*Method, VALVE_TEST))]
    apply: bool
    verify: bool
    allow_high_ms: bool


def checked(kind: type[OptionsT], given: Mapping[str, object]) -> OptionsT:
    """Returns the options in their one spelling. An option that is None counts as left out.

    Raises TypeError for an unknown name and ValueError for a wrong value, as any function would.
    """
    known = list(kind.__annotations__)
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"Use: {', '.join(known)}."
            raise TypeError(f"{name!r} is no option. {hint}")
    try:
        stated = {name: value for name, value in given.items() if value is not None}
        return TypeAdapter(kind).validate_python(stated)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        name = str(error["loc"][0])
        problem = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise ValueError(f"{name}={given[name]!r}: {problem}.") from None


def choices_in(options: RuleOptions, method: str | None = None) -> Choices:
    """Returns the choices in options that have been checked."""
    rule, controller, ms = options.get("rule"), options.get("controller"), options.get("ms")
    return Choices(
        Method(method) if method else None,
        Rule(rule) if rule else None,
        Controller(controller) if controller else None,
        None if ms is None else float(ms),
        options.get("detune", 1.0),
        Goal(
            GoalKind(options["goal"]) if "goal" in options else None,
            options.get("max_overshoot"),
            options.get("lambda_s"),
            options.get("max_flow_change"),
            options.get("max_deviation"),
        ),
    )
