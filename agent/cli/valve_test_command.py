"""Declares `valve-test` and `bench valves`."""

from enum import StrEnum
from typing import Annotated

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


class ValveTrouble(StrEnum):
    """Names what `bench valves` can put in a valve test's way."""

    NONE = "none"
    NOISE = "noise"
    COARSE = "coarse"
    DRIFT = "drift"
    WANDER = "wander"
    CURVED = "curved"
    ACTUATOR = "actuator"
    NEAR_LIMIT = "near-limit"
    BLOCK = "block"


@bench_valves_command.command("valves")
def bench_valves(
    cases: Annotated[int, typer.Option(min=1, max=1000, help="How many loops to test.")] = 108,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the loops and their noise.")] = 0,
    trouble: Annotated[
        list[ValveTrouble] | None, typer.Option(help="Only this trouble. It can be repeated.")
    ] = None,
    faults: Annotated[
        bool, typer.Option("--faults", help="Run the fault campaign's valve tests instead.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Score the valve test on random loops and valves. Fails on a miss. Takes about 3 minutes."""
    from agent.cli.bench_valves import run_valves, run_with_faults

    if faults and trouble:
        raise typer.BadParameter("the campaign draws its own troubles.", param_hint="'--trouble'")
    if faults:
        raise typer.Exit(run_with_faults(cases, seed, as_json=json))
    raise typer.Exit(run_valves(cases, seed, [x.value for x in trouble or ()], as_json=json))
