"""Parses the command lines of `bumpless assess` and `bumpless bench assess`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from agent.cli import trend_options as reading
from agent.cli.analyze_command import FromOption, ToOption
from agent.cli.options import JsonFlag, ReportOption, SeedOption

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
    request = AssessmentRequest(files, hints, site, (from_s, to_s), report)
    raise typer.Exit(run_assess(request, show_all=show_all, as_json=json))


@bench_assess_command.command("assess")
def bench_assess(
    loops: Annotated[int, typer.Option(min=1, max=4500, help="Loops in the export.")] = 400,
    long: Annotated[
        bool,
        typer.Option("--long", help="A row for each value, in place of a column for each tag."),
    ] = False,
    seed: SeedOption = 0,
    json: JsonFlag = False,
) -> None:
    """Time assess on a day at 10 s, and watch its memory. 400 loops fail past 60 s or 1 GB."""
    from agent.bench.assess_speed import run_bench
    from agent.cli import bench_output, output

    command = sys.executable, "-m", "agent.cli", "assess", "--json"
    report = run_bench(loops, seed, lambda path: (*command, str(path)), is_long=long)
    bench_output.show_trend(report, json)
    raise typer.Exit(output.REFUSED if report.problems else output.OK)
