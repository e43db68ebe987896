"""Runs `bumpless bench valves`, and prints its figures."""

from agent.bench.faults.campaign import run_valve_tests
from agent.bench.valves import ValveBenchReport, run_bench
from agent.cli import bench_output, output
from agent.cli.logs import configure_logging

_HEADINGS = ("Cases", "On target", "Range only", "Stopped", "Wrong", "Periods", "PV move")


def run_valves(cases: int, seed: int, troubles: list[str], *, as_json: bool) -> int:
    report = run_bench(cases, seed, troubles, bench_output.quiet_pool())
    if as_json:
        output.print_json({"format": 1, "groups": report.figures, "misses": report.misses})
    else:
        _show(report)
    return output.REFUSED if report.misses else output.OK


def run_with_faults(cases: int, seed: int, *, as_json: bool) -> int:
    configure_logging(quiet=True)
    report = run_valve_tests(cases, seed, bench_output.quiet_pool())
    bench_output.show_campaign(report, as_json)
    return output.REFUSED if report.tally.broken else output.OK


def _show(report: ValveBenchReport) -> None:
    table = output.plain_table("Group", *_HEADINGS)
    for name, figures in report.figures.items():
        table.add_row(name, *(f"{value:.3g}" for value in figures.values()))
    output.console().print(table)
    output.say(
        "The last two are medians: the test's length in ultimate periods, and PV's furthest move "
        "over max_step."
    )
    for miss in report.misses:
        output.say(miss, "red")
