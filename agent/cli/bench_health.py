"""Declares `bench health` and `bench store`."""

import re
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.options import JsonFlag

if TYPE_CHECKING:
    from agent.bench.health.score import HealthBenchReport

bench_health_command = typer.Typer()


@bench_health_command.command("health")
def bench_health(
    loops: Annotated[
        int,
        typer.Option(min=100, max=100_000, help="How many loops. Each 15 add a coupled unit."),
    ] = 600,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random loops.")] = 0,
    cases: Annotated[bool, typer.Option("--cases", help="List each case that went wrong.")] = False,
    json: JsonFlag = False,
) -> None:
    """Score assess on random loops with known faults. Takes about 2 minutes on two cores."""
    from agent.bench.health.score import run_bench
    from agent.cli import bench_output, output

    report = run_bench(loops, seed, bench_output.quiet_pool())
    if json:
        fields = asdict(report)
        output.print_json({"format": 1, **fields.pop("figures"), **fields})
    else:
        _show_health(report, with_cases=cases)
    raise typer.Exit(output.REFUSED if report.missed else output.OK)


def _show_health(report: "HealthBenchReport", *, with_cases: bool) -> None:
    from agent.cli import output

    totals = ("loops", "right", "wrong_cause", "unknown")
    table = output.plain_table("Truth", "Loops", "Right", "Wrong\ncause", "Unknown", "Findings")
    table.columns[0].no_wrap = True
    for truth, counts in report.confusion.items():
        found = "\n".join(f"{kind} {n}" for kind, n in counts.items() if kind not in totals)
        table.add_row(truth, *(str(counts[name]) for name in totals), found)
    figures = output.plain_table("Figure", "Value")
    for name, value in report.figures.items():
        figures.add_row(name, "none" if value is None else f"{round(value, 3):g}")
    output.console().print(table, "", figures)
    for line in report.wrong if with_cases else ():
        output.say(line)
    for miss in report.missed:
        output.say(f"Missed: {miss}", "red")


@bench_health_command.command("store")
def bench_store(
    runs: Annotated[int, typer.Option(min=1, max=1_000_000, help="Runs in the store.")] = 10_000,
    json: JsonFlag = False,
) -> None:
    """Time history and audit on a store of many runs. Fails past 2 s."""
    from agent.bench.store_speed import TimedListing, run_bench
    from agent.cli import bench_output, output
    from agent.cli.logs import configure_logging

    def listing(command: str, mark: str, *flags: str) -> TimedListing:
        return TimedListing(
            lambda site: (sys.executable, "-m", "agent.cli", command, str(site), *flags),
            lists_entries=command == "audit",
            count_in=lambda printed: len(re.findall(mark, printed)),
        )

    configure_logging(quiet=True)
    listings = {
        "history": listing("history", r"\d{8}-\d{6}-\w{6}"),
        "history_json": listing("history", '"started_at":', "--json"),
        "audit": listing("audit", "\n"),
        "audit_json": listing("audit", '"action":', "--json"),
    }
    report = run_bench(runs, listings)
    bench_output.show_trend(report, json)
    raise typer.Exit(output.REFUSED if report.problems else output.OK)
