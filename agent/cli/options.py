"""Declares the arguments and options that several commands share."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.core.goals import MAX_OVERSHOOT_PERCENT, GoalKind
from agent.core.request import MS_WORDS, Controller, Method, Rule


class Protocol(StrEnum):
    """Lists the protocols that the simulated PLC serves, as choices for typer."""

    OPCUA = "opcua"
    MODBUS = "modbus"


def parsed_ms(typed: str | None) -> float | None:
    """Returns the value of --ms as a number, or None for the rule's default."""
    if typed is None or typed.lower() in MS_WORDS:
        return MS_WORDS[(typed or "normal").lower()]
    try:
        return float(typed)
    except ValueError:
        message = f"{typed!r} is neither a number such as 1.6, nor smooth, normal or fast."
        raise typer.BadParameter(message, param_hint="'--ms'") from None


def parsed_settings(typed: list[str] | None) -> dict[str, float] | None:
    """Returns the values of --set by name. A term that is "off" is 0."""
    settings: dict[str, float] = {}
    for each in typed or ():
        name, _, text = (part.strip() for part in each.partition("="))
        try:
            value = 0.0 if text.lower() == "off" else float(text)
        except ValueError:
            value = math.nan
        if not (name and math.isfinite(value)):
            message = f"{each!r} is not a setting and a number, such as gain=3 or integral=0.5."
            raise typer.BadParameter(message, param_hint="'--set'")
        if name in settings:
            raise typer.BadParameter(f"{name} is given twice.", param_hint="'--set'")
        settings[name] = value
    return settings or None


def _detune_in_range(detune: float) -> float:
    if not 0.5 <= detune <= 20:  # Unlike typer's own range check, this also refuses NaN.
        raise typer.BadParameter(f"{detune:g} is not between 0.5 and 20.")
    return detune


def above_zero(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"{value:g} is not above 0.")
    return value


def _overshoot_in_range(percent: float | None) -> float | None:
    if percent is not None and not 0 <= percent <= MAX_OVERSHOOT_PERCENT:
        raise typer.BadParameter(f"{percent:g} is not between 0 and {MAX_OVERSHOOT_PERCENT:g}.")
    return percent


SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
PlantArgument = Annotated[Path, typer.Argument(metavar="PLANT", help="The plant file.")]
AnyLoop = Annotated[str | None, typer.Argument(metavar="[LOOP]", help="Only this loop.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
ProtocolOption = Annotated[
    Protocol, typer.Option(case_sensitive=False, help="The protocol: opcua or modbus.")
]
MethodOption = Annotated[
    Method | None,
    typer.Option(
        case_sensitive=False,
        metavar="METHOD",
        help="The plant test. Default: auto, or the first that suits the other options.",
    ),
]
RuleOption = Annotated[
    Rule | None,
    typer.Option(
        case_sensitive=False, metavar="RULE", help="The tuning rule. Default: the method's own."
    ),
]
ControllerOption = Annotated[
    Controller | None,
    typer.Option(
        case_sensitive=False, help="The kind of controller. Default: pi, if the rule has it."
    ),
]
MsOption = Annotated[
    str | None,
    typer.Option(
        metavar="MS",
        help="The maximum sensitivity Ms to design for: smooth (1.3), normal (1.6, or 1.4 for the "
        "kappa and tau rules), fast (2.0) or a number.",
    ),
]
GoalOption = Annotated[
    GoalKind | None,
    typer.Option(
        "--goal",
        case_sensitive=False,
        metavar="GOAL",
        help="What to tune for. Default: the loop's own goal, or else load.",
    ),
]
OvershootOption = Annotated[
    float | None,
    typer.Option(
        metavar="PERCENT",
        callback=_overshoot_in_range,
        help="The setpoint goal's overshoot. Default: 2.",
    ),
]
LambdaOption = Annotated[
    float | None,
    typer.Option(
        "--lambda",
        metavar="SECONDS",
        callback=above_zero,
        help="The lambda goal's closed-loop time constant, or arrest time.",
    ),
]
FlowChangeOption = Annotated[
    float | None,
    typer.Option(
        metavar="OP",
        callback=above_zero,
        help="The level goal's largest flow change, in output units.",
    ),
]
DeviationOption = Annotated[
    float | None,
    typer.Option(
        metavar="PV",
        callback=above_zero,
        help="The level goal's largest deviation from the setpoint, in PV units.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Propose your own value, in the block's units, such as gain=3 or integral=20. It can "
        "be repeated. The other settings stay as the run proposed them.",
    ),
]
AlsoOption = Annotated[
    list[str] | None,
    typer.Option(metavar="RUN", help="Also suit this run's operating point. It can be repeated."),
]
AllowFlag = Annotated[
    bool, typer.Option("--allow-high-ms", help="Write settings with a predicted Ms over 2.2.")
]
RunArgument = Annotated[
    str, typer.Argument(metavar="RUN", help="The run's id, as tune and history show it.")
]
SeedOption = Annotated[int, typer.Option(min=0, help="The seed of the simulated noise.")]
FaultSeedOption = Annotated[
    int | None, typer.Option(min=0, help="Add random faults, drawn from this seed.")
]
LoopArgument = Annotated[
    str, typer.Argument(metavar="LOOP", help="The loop's name in the site file.")
]
VerifyFlag = Annotated[
    bool, typer.Option("--verify", help="Try the new settings with a setpoint step.")
]
DetuneOption = Annotated[
    float,
    typer.Option(
        callback=_detune_in_range,
        help="A factor for slower, more robust settings. It goes from 0.5 to 20.",
    ),
]
ReportOption = Annotated[
    Path | None, typer.Option("--report", metavar="FILE", help="Also write the HTML report.")
]
CommentOption = Annotated[
    str | None,
    typer.Option(metavar="TEXT", help="Your comment, for the report. A stored run keeps it."),
]
CsvOption = Annotated[
    Path | None, typer.Option("--csv", metavar="FILE", help="Also write the samples as CSV.")
]
