"""Parses the command line of `bumpless analyze`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from agent.cli import trend_options as reading
from agent.cli.help import ExplainedCommand
from agent.cli.options import (
    CommentOption,
    ControllerOption,
    CsvOption,
    DetuneOption,
    DeviationOption,
    FlowChangeOption,
    GoalOption,
    JsonFlag,
    LambdaOption,
    MsOption,
    OvershootOption,
    ReportOption,
    RuleOption,
    above_zero,
    parsed_ms,
)
from agent.core.goals import Goal
from agent.core.request import Choices

analyze_command = typer.Typer()

Span = tuple[float, float]


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter(f"{value} is no number.")
    return value


def _rising(span: Span | None) -> Span | None:
    if span and not -math.inf < span[0] < span[1] < math.inf:
        raise typer.BadParameter("give the low end first, and then the high one.")
    return span


def _number(flag: str, metavar: str, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text, callback=_finite)


def _span(flag: str, text: str) -> object:
    return typer.Option(flag, metavar="LOW HIGH", help=text, callback=_rising)


FileArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="The recording: CSV, TSV, text or xlsx.")
]
FromOption = Annotated[
    float | None,
    _number(
        "--from", "SECONDS", "The start of the part to analyse, in seconds from the first row."
    ),
]
ToOption = Annotated[float | None, _number("--to", "SECONDS", "The end of that part.")]
OpBeforeOption = Annotated[
    float | None, _number("--op-before", "VALUE", "The output before a step in the first row.")
]
ProfileOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Also give the settings in this block's units.")
]
PvRangeOption = Annotated[Span | None, _span("--pv-range", "The block's PV scale.")]
OpRangeOption = Annotated[
    Span | None, _span("--op-range", "The block's output scale. Default: 0 100.")
]
SiteOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Take the profile, ranges and limits from a site file."),
]
SaveFlag = Annotated[
    bool,
    typer.Option(
        "--save", help="Store the proposal as a run that `apply` can write. Needs --site."
    ),
]
ScanOption = Annotated[
    float | None,
    typer.Option(
        "--scan",
        metavar="SECONDS",
        callback=above_zero,
        help="The block's scan time, if it is longer than the time between rows.",
    ),
]


@analyze_command.command(cls=ExplainedCommand)
def analyze(
    file: FileArgument,
    time: reading.TimeColumn = None,
    sp: reading.SpColumn = None,
    pv: reading.PvColumn = None,
    op: reading.OpColumn = None,
    mode: reading.ModeColumn = None,
    disturbance: reading.DisturbanceColumn = None,
    dt_s: reading.DtOption = None,
    loop: reading.LoopOption = None,
    time_unit: reading.TimeUnitOption = None,
    date_order: reading.DateOrderOption = None,
    timezone: reading.TimezoneOption = None,
    decimal: reading.DecimalOption = None,
    encoding: reading.EncodingOption = None,
    sheet: reading.SheetOption = None,
    from_s: FromOption = None,
    to_s: ToOption = None,
    op_before: OpBeforeOption = None,
    profile: ProfileOption = None,
    pv_range: PvRangeOption = None,
    op_range: OpRangeOption = None,
    site: SiteOption = None,
    save: SaveFlag = False,
    scan_s: ScanOption = None,
    goal: GoalOption = None,
    max_overshoot: OvershootOption = None,
    lambda_s: LambdaOption = None,
    max_flow_change: FlowChangeOption = None,
    max_deviation: DeviationOption = None,
    rule: RuleOption = None,
    controller: ControllerOption = None,
    ms: MsOption = None,
    detune: DetuneOption = 1.0,
    report: ReportOption = None,
    csv: CsvOption = None,
    comment: CommentOption = None,
    json: JsonFlag = False,
) -> None:
    """Propose settings from a recorded trend. It needs no PLC."""
    from agent.cli.analyze import run_analyze
    from agent.cli.documents import Documents
    from agent.service.recordings import BlockDescription, TrendSource
    from agent.trends.trend import Hints

    columns = time, sp, pv, op
    spelling = time_unit, date_order, timezone, decimal, encoding
    hints = Hints(*columns, dt_s, loop, *spelling, sheet, mode=mode, disturbance=disturbance)
    source = TrendSource(file, hints, from_s, to_s, op_before)
    block = BlockDescription(site, profile, pv_range, op_range, scan_s)
    asked = Goal(goal, max_overshoot, lambda_s, max_flow_change, max_deviation)
    choices = Choices(None, rule, controller, parsed_ms(ms), detune, asked)
    documents = Documents(report, csv, comment)
    raise typer.Exit(run_analyze(source, block, choices, documents, save=save, as_json=json))
