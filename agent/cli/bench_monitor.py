"""Declares `bench monitor`."""

import sys
from typing import Annotated

import typer

from agent.cli.options import JsonFlag

bench_monitor_command = typer.Typer()


@bench_monitor_command.command("monitor")
def bench_monitor(
    loops: Annotated[int, typer.Option(min=1, max=10_000, help="Loops to monitor.")] = 5000,
    duration: Annotated[
        float, typer.Option(min=10, max=9000, help="How long to measure, in seconds.")
    ] = 180.0,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Start with an empty history, not a full one.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the simulated loops.")] = 0,
    json: JsonFlag = False,
) -> None:
    """Measure the service as it monitors a large site at 1 Hz. Takes about 6 minutes."""
    from agent.bench.service.large_site import AT_LEAST, AT_MOST, run_bench
    from agent.bench.service.processes import ServiceCommands
    from agent.cli import bench_output, output

    bumpless = (sys.executable, "-m", "agent.cli")
    free_ports = ("--opcua-port", "0", "--modbus-port", "0")
    commands = ServiceCommands(
        plc=lambda path, count: (*bumpless, "plc", str(path), *free_ports, "--loops", str(count)),
        serve=lambda path: (*bumpless, "serve", str(path)),
    )
    report = run_bench(
        loops, duration, seed, commands, bench_output.note, fills_the_history=not fresh
    )
    if json:
        output.print_json({"format": 1, **report.figures, "missed": report.missed})
    else:
        limits = {name: f"at most {limit:g}" for name, limit in AT_MOST.items()}
        limits |= {name: f"at least {limit:g}" for name, limit in AT_LEAST.items()}
        table = output.plain_table("Figure", "Value", "Target")
        for name, value in report.figures.items():
            table.add_row(name, "none" if value is None else f"{value:.4g}", limits.get(name, ""))
        output.console().print(table)
        for miss in report.missed:
            output.say(f"Missed: {miss}", "red")
    raise typer.Exit(output.REFUSED if report.missed else output.OK)
