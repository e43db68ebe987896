"""Prints each benchmark's progress and figures, for a person or a script."""

import functools
import json
import math
from collections.abc import Iterable, Mapping
from typing import TypeVar

from rich.progress import track

from agent.bench.faults.campaign import CampaignReport
from agent.bench.figures import Figures, GroupReport, MethodReport
from agent.bench.pool import BenchPool
from agent.bench.profiles import ProfilesReport
from agent.bench.service.load_test import TARGETS, ServiceReport
from agent.bench.trend_speed import SpeedReport
from agent.cli import output
from agent.cli.logs import configure_logging

T = TypeVar("T")

# The figures that fit a terminal, with their headings.
_TUNING_HEADINGS = {
    "proposed": "Proposed",
    "on_target": "On target",
    "median_ms": "Ms",
    "worst_ms": "worst",
    "median_iae_ratio": "IAE/best",
    "median_periods": "Periods",
    "periods_95th_percentile": "95th",
    "largest_pv_excursion": "PV moved",
}
_TUNING_NOTE = (
    "{useful} useful, {ms_over_2} with Ms over 2 ({ms_over_2_in_range} in the tested range). "
    "{valve_blamed} blamed the valve, {action_or_profile_blamed} the action or profile. "
    "The output moved by {median_op_move} %, and at most {largest_op_move} %."
)


def quiet_pool() -> BenchPool:
    """Returns a pool whose workers log nothing, with a progress bar if there is a terminal."""
    return BenchPool(functools.partial(configure_logging, quiet=True), _with_progress)


def note(text: str) -> None:
    output.say(text, stderr=True)


def show_method(report: MethodReport, as_json: bool) -> None:
    if as_json:
        _print_json({**report.figures, "no_proposal": report.no_proposal})
        return
    _show_figures(report.figures)
    for name, reason in report.no_proposal.items():
        output.say(f"No proposal for {name}: {reason}")


def show_tuning(methods: Mapping[str, GroupReport], runs: int, as_json: bool) -> None:
    if as_json:
        _print_json({"methods": _groups_as_json(methods)})
        return
    table = output.plain_table("Method", *_TUNING_HEADINGS.values())
    table.padding = (0, 0)
    for name, report in methods.items():
        table.add_row(name, *(_cell(report.figures[key], 3) for key in _TUNING_HEADINGS))
    output.console().print(table)
    output.say(f"Of {runs} runs each. Ms, IAE and periods are medians; PV moved is the largest.")
    for name, report in methods.items():
        output.say(f"{name}: {_TUNING_NOTE.format_map(_cells(report.figures))}")
        if unstable := report.figures["unstable"]:
            output.say(f"Unstable settings from {name}: {unstable}")
        _show_refusals(name, report)


def show_analysis(kinds: Mapping[str, GroupReport], as_json: bool) -> None:
    if as_json:
        _print_json({"recordings": _groups_as_json(kinds)})
        return
    _show_side_by_side(kinds)


def show_goals(goals: Mapping[str, GroupReport], as_json: bool) -> None:
    if as_json:
        _print_json({"goals": _groups_as_json(goals)})
        return
    _show_side_by_side(goals)
    output.say(
        "The ratio is the rise time over the fastest PI's, or the closed-loop time constant or the "
        "deviation over the one that was asked for."
    )


def _show_side_by_side(groups: Mapping[str, GroupReport]) -> None:
    table, reports = output.plain_table("Figure", *groups), groups.values()
    for name in dict.fromkeys(name for report in reports for name in report.figures):
        cells = (_cell(each.figures[name], 3) if name in each.figures else "" for each in reports)
        table.add_row(name, *cells)
    output.console().print(table)
    for name, report in groups.items():
        _show_refusals(name, report)


def show_trend(report: SpeedReport, as_json: bool) -> None:
    if as_json:
        _print_json({**report.figures, "problems": report.problems})
        return
    _show_figures(report.figures)
    for problem in report.problems:
        output.say(problem)


def show_campaign(report: CampaignReport, as_json: bool) -> None:
    tally = report.tally
    counts = {
        "methods": tally.methods,
        "faults": tally.faults,
        "endings": tally.endings,
        "not_covered": tally.not_covered,
    }
    if as_json:
        scenarios = list(map(json.loads, tally.broken_scenarios))
        _print_json({**report.figures, **counts, "broken": tally.broken, "scenarios": scenarios})
        return
    for name, counter in counts.items():
        listed = ", ".join(f"{key} {count}" for key, count in counter.most_common())
        output.say(f"{name.replace('_', ' ').capitalize()}: {listed or 'none'}.\n")
    _show_figures(report.figures)
    output.say("A reaction runs from a reading past a limit to the next write, less one sample.")
    for line in tally.broken:
        output.say(line, "red")


def show_profiles(report: ProfilesReport, as_json: bool) -> None:
    if as_json:
        _print_json({**report.tables, "no_proposal": report.no_proposal})
        return
    for title, rows in report.tables.items():
        headings = next(iter(rows.values()))
        table = output.plain_table(title, *(each.replace("_", "\n") for each in headings))
        table.padding, table.columns[0].no_wrap = (0, 0), True
        for name, row in rows.items():
            cells = (
                f"{math.nan if value is None else round(value, 3):g}" for value in row.values()
            )
            table.add_row(name, *cells)
        output.console().print(table, "")
    for reason, count in report.no_proposal.items():
        output.say(f"No proposal with the right profile: {count} times {reason}")


def show_service(report: ServiceReport, as_json: bool) -> None:
    if as_json:
        _print_json({**_groups_as_json(report.protocols), "missed": report.missed})
        return
    columns = [each.figures for each in report.protocols.values()]
    table = output.plain_table("Figure", *report.protocols, "At most")
    for name in columns[0]:
        values = (_cell(each[name], 6) for each in columns)
        table.add_row(name, *values, f"{TARGETS[name]:g}" if name in TARGETS else "")
    output.console().print(table)
    for protocol, each in report.protocols.items():
        for reason, count in each.no_proposal.items():
            output.say(f"No proposal on {protocol}: {count} with {reason}")
    for miss in report.missed:
        output.say(f"Missed on {miss}", "red")


def _with_progress(results: Iterable[T], title: str, count: int) -> Iterable[T]:
    console = output.console(stderr=True)
    return track(results, title, count, console=console, disable=not console.is_terminal)


def _cells(figures: Figures) -> dict[str, str]:
    return {name: _cell(value, 3) for name, value in figures.items()}


def _print_json(fields: Mapping[str, object]) -> None:
    output.print_json({"format": 1, **fields})


def _groups_as_json(groups: Mapping[str, GroupReport]) -> dict[str, object]:
    return {
        name: {**each.figures, "no_proposal": each.no_proposal} for name, each in groups.items()
    }


def _show_figures(figures: Figures) -> None:
    table = output.plain_table("Figure", "Value")
    for name, value in figures.items():
        table.add_row(name, _cell(value, 5))
    output.console().print(table)


def _show_refusals(name: str, report: GroupReport) -> None:
    for reason, count in report.no_proposal.items():
        output.say(f"No proposal from {name}: {count} times {reason}")


def _cell(value: float | None, digits: int) -> str:
    return "none" if value is None else f"{value:.{digits}g}"
