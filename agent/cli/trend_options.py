"""Defines the options that say how to read a trend file."""

from typing import Annotated

import typer

_PANEL = "Reading the file"


def _option(flag: str, metavar: str, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_PANEL)


TimeColumn = Annotated[
    str | None, _option("--time", "COLUMN", "The time, by its header or its number from 1.")
]
SpColumn = Annotated[str | None, _option("--sp", "COLUMN", "The setpoint, or none.")]
PvColumn = Annotated[str | None, _option("--pv", "COLUMN", "The measured value.")]
OpColumn = Annotated[str | None, _option("--op", "COLUMN", "The controller's output.")]
ModeColumn = Annotated[
    str | None, _option("--mode", "COLUMN", "The controller's mode, such as AUTO or MAN, or none.")
]
DisturbanceColumn = Annotated[
    str | None,
    _option(
        "--disturbance",
        "COLUMN",
        "A measured load, which is fitted as a second input and gives feed-forward settings.",
    ),
]
DtOption = Annotated[
    float | None, _option("--dt", "SECONDS", "The time between rows, in place of a time column.")
]
LoopOption = Annotated[
    str | None, _option("--loop", "NAME", "The loop to take from a file with several.")
]
TimeUnitOption = Annotated[
    str | None,
    _option("--time-unit", "UNIT", "The time column's unit: ns, us, ms, s, min, h or d."),
]
DateOrderOption = Annotated[
    str | None,
    _option("--date-order", "ORDER", "The order of day, month and year: dmy, mdy or ymd."),
]
TimezoneOption = Annotated[
    str | None,
    _option("--timezone", "ZONE", "The zone of local time stamps, such as Europe/Berlin."),
]
DecimalOption = Annotated[
    str | None, _option("--decimal", "MARK", "The decimal mark: point or comma.")
]
EncodingOption = Annotated[
    str | None, _option("--encoding", "NAME", "A text file's encoding, such as cp1252 or gbk.")
]
SheetOption = Annotated[
    str | None, _option("--sheet", "SHEET", "A workbook's sheet, by its name or its number from 1.")
]
