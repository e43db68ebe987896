"""Declares the arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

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


def _detune_in_range(detune: float) -> float:
    if not 0.5 <= detune <= 20:  # Unlike typer's own range check, this also refuses NaN.
        raise typer.BadParameter(f"{detune:g} is not between 0.5 and 20.")
    return detune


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
CsvOption = Annotated[
    Path | None, typer.Option("--csv", metavar="FILE", help="Also write the samples as CSV.")
]
