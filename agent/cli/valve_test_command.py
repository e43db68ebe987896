"""Declares `valve-test` and `bench valves`."""

import typer

from agent.cli.options import (
    CommentOption,
    CsvOption,
    JsonFlag,
    LoopArgument,
    ReportOption,
    SiteArgument,
)

valve_test_command = typer.Typer()
bench_valves_command = typer.Typer()


@valve_test_command.command("valve-test")
def valve_test(
    site: SiteArgument,
    loop: LoopArgument,
    report: ReportOption = None,
    csv: CsvOption = None,
    comment: CommentOption = None,
    json: JsonFlag = False,
) -> None:
    """Measure a valve's backlash and stiction, with small steps in manual. Ctrl-C restores."""
    from agent.cli.documents import Documents
    from agent.cli.jobs import run_valve_test

    raise typer.Exit(run_valve_test(site, loop, Documents(report, csv, comment), as_json=json))
