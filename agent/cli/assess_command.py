"""Parses the command lines of `bumpless assess` and `bumpless bench assess`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli import trend_options as reading
from agent.cli.analyze_command import FromOption, ToOption
from agent.cli.options import JsonFlag, ReportOption

assess_command = typer.Typer()
bench_assess_command = typer.Typer()

SourcesArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE... | SITE",
        help="Exports (CSV, text or xlsx) or folders of them; or a site file, for what its "
        "service has recorded.",
    ),
]
LoopsOption = Annotated[
    str | None,
    typer.Option("--loop", metavar="NAME", help='Only this loop, or those that fit, as "FIC1*".'),
]
FactsOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Take the loops' types, areas and ranges from a site file."),
]
AllFlag = Annotated[
    bool, typer.Option("--all", help="Show the findings and the notes of every loop in full.")
]


@assess_command.command()
def assess(
    sources: SourcesArgument,
    loop: LoopsOption = None,
    site: FactsOption = None,
    from_s: FromOption = None,
    to_s: ToOption = None,
    show_all: AllFlag = False,
    report: ReportOption = None,
    json: JsonFlag = False,
    time: reading.TimeColumn = None,
    sp: reading.SpColumn = None,
    pv: reading.PvColumn = None,
    op: reading.OpColumn = None,
    mode: reading.ModeColumn = None,
    dt_s: reading.DtOption = None,
    time_unit: reading.TimeUnitOption = None,
    date_order: reading.DateOrderOption = None,
    timezone: reading.TimezoneOption = None,
    decimal: reading.DecimalOption = None,
    encoding: reading.EncodingOption = None,
    sheet: reading.SheetOption = None,
) -> None:
    """Rank loops by their health, worst first. It needs no PLC.

    It reads every loop of a historian's export, or what the service has recorded. If the headers
    have endings that it does not know, name those, as in --pv X --op Y for FIC101.X and FIC101.Y.
    """
    from agent.cli.assess import run_assess
    from agent.service.assessment import AssessmentRequest
    from agent.trends.loops.reader import ExportFile, files_in
    from agent.trends.trend import Hints

    spelling = time_unit, date_order, timezone, decimal, encoding
    hints = Hints(time, sp, pv, op, dt_s, loop, *spelling, sheet, mode=mode)
    files = [ExportFile(path) for path in files_in(sources)]
    request = AssessmentRequest(files, hints, site, (from_s, to_s))
    raise typer.Exit(run_assess(request, report, show_all=show_all, as_json=json))
