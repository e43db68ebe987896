"""Prints a result, for a person or a script, and gives the exit status."""

import functools
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from agent.cli.wording import as_typed, for_the_terminal
from agent.controller.profile import Profile
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.results import Result
from agent.presentation.goals import goal_line, goal_table
from agent.presentation.measured import (
    check_step_line,
    measured_lines,
    process_line,
    tested_range_line,
)
from agent.presentation.numbers import duration, sentence
from agent.presentation.operating_points import characteriser_line, operating_point_tables
from agent.presentation.predictions import comparison_table
from agent.presentation.pv_filter import filter_table
from agent.presentation.settings import ideal_table, native_table, settings_summary
from agent.presentation.table import Table
from agent.presentation.valve import tuning_advice, valve_table
from agent.presentation.wording import without_controls, worded_throughout
from agent.site.schema import Loop
from agent.site.toml_file import FileError
from agent.store.database import StoreError

P = ParamSpec("P")

OK, REFUSED, BAD_INPUT, NOT_RESTORED = 0, 1, 2, 3

_EXIT_STATUS = {
    Outcome.PROPOSED: OK,
    Outcome.MEASURED: OK,
    Outcome.APPLIED: OK,
    Outcome.ROLLED_BACK: OK,
    Outcome.REFUSED: REFUSED,
    Outcome.ABORTED: REFUSED,
    Outcome.RESTORE_FAILED: NOT_RESTORED,
}


def console(*, stderr: bool = False) -> Console:
    """Returns a console that prints names from files as they are, never as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str, style: str = "", *, stderr: bool = False) -> None:
    """Prints a message. It wraps only prose on a terminal, so that a command can be copied."""
    text = _printable(text, stderr=stderr)
    target = console(stderr=stderr)
    keep_whole = not target.is_terminal or "bumpless " in text
    target.print(text, style=style, soft_wrap=keep_whole)


def print_json(value: object) -> None:
    print(json.dumps(worded_throughout(value, as_typed), allow_nan=False), flush=True)


def _printable(text: str, *, stderr: bool = False) -> str:
    """Returns the text with its remedies as typed, in characters that are safe for the stream."""
    encoding = (sys.stderr if stderr else sys.stdout).encoding
    return without_controls(for_the_terminal(text)).encode(encoding, "replace").decode(encoding)


class _WordedTable(rich.table.Table):
    def add_row(self, *cells: Any, **options: Any) -> None:
        printable = (_printable(each) if isinstance(each, str) else each for each in cells)
        super().add_row(*printable, **options)


def plain_table(*headers: str) -> rich.table.Table:
    """Returns an empty table that treats the text of its cells as `say` does."""
    return _WordedTable(
        *map(_printable, headers), box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False
    )


def show_table(table: Table) -> None:
    """Prints a table, with its marked row or column in bold."""
    laid_out = plain_table(*table.headings)
    for index, column in enumerate(laid_out.columns[1:]):
        column.justify, column.no_wrap = "right", True
        column.style = "bold" if index == table.marked_column else ""
    for row in table.rows:
        label = Text(_printable(row.label))
        label.append(_printable(f" ({row.note})") if row.note else "", "dim")
        laid_out.add_row(label, *row.cells, style="bold" if row.is_marked else "")
    console().print(laid_out)


def with_clear_errors(command: Callable[P, int]) -> Callable[P, int]:
    """Turns bad usage, a bad file or store into a message and an exit status. Heeds `as_json=`."""

    @functools.wraps(command)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> int:
        as_json = bool(kwargs.get("as_json"))
        try:
            return command(*args, **kwargs)
        except Stop as stop:
            return fail(stop.reason, sentence(str(stop)), as_json)
        except FileError as error:
            return fail(Reason.BAD_FILE, str(error), as_json)
        except StoreError as error:
            fail(Reason.STORE_FAILED, f"{error}. Nothing was changed. {error.remedy}", as_json)
            return REFUSED

    return guarded


def fail(reason: Reason, message: str, as_json: bool = False) -> int:
    if as_json:
        print_json(Result(reason=reason, message=message).as_json())
    else:
        say(message, "red", stderr=True)
    return BAD_INPUT


def report(result: Result, as_json: bool, next_step: str = "", *, loop: Loop | None = None) -> int:
    """Prints a result and returns its exit status. `loop` gives the block's names and the units."""
    if as_json:
        print_json(result.as_json())
    else:
        _show(result, loop, next_step)
    return BAD_INPUT if result.reason is Reason.BAD_USAGE else _EXIT_STATUS[result.outcome]


def _show(result: Result, loop: Loop | None, next_step: str) -> None:
    if result.outcome is not Outcome.ROLLED_BACK:
        _show_the_proposal(result, loop)
        for line in filter(None, _findings(result, loop)):
            say(line)
    if valve := result.valve:
        show_table(valve_table(valve))
        say(f"\n{len(valve.steps)} steps in {duration(result.test.elapsed_s)}.")
        for line in tuning_advice(valve):
            say(line)
    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    say(result.message, "bold green" if _EXIT_STATUS[result.outcome] == OK else "bold red")
    if next_step:
        say(next_step)


def _show_the_proposal(result: Result, loop: Loop | None) -> None:
    if result.settings is None:
        return
    tables = [native_table(result, loop), ideal_table(result, loop), comparison_table(result)]
    tables += [goal_table(result, loop), filter_table(result, loop)]
    for table in filter(None, (*tables, *operating_point_tables(result, loop))):
        show_table(table)
        say("")
    if classic := result.classic:
        present = result.native
        native = Profile(loop).to_native(classic.settings, present) if loop and present else None
        settings = settings_summary(native, classic.settings, loop)
        say(f"The {classic.rule} rule would give {settings}.")


def _findings(result: Result, loop: Loop | None) -> Iterator[str]:
    yield characteriser_line(result, loop)
    yield goal_line(result, loop)
    yield process_line(result, loop)
    yield from measured_lines(result, loop)
    yield tested_range_line(result, loop)
    yield check_step_line(result, loop)
    if result.features and not result.recording:
        steps = f", with {result.test.steps} setpoint steps" if result.test.steps else ""
        took = f"in {duration(result.test.elapsed_s)}{steps}"
        source = f"from run {result.source_run}" if result.source_run else took
        rule = "your own numbers" if result.own_settings else f"rule {result.rule or result.method}"
        yield f"Method {result.method}, {rule}, {source}."
