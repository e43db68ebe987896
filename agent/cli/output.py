"""Prints a result, for a person or a script, and gives the exit status."""

import functools
import itertools
import json
import math
import sys
from collections.abc import Callable, Container
from dataclasses import replace
from typing import ParamSpec

from rich import box
from rich.console import Console
from rich.table import Table

from agent.cli.wording import as_typed, for_the_terminal
from agent.core.features import ModelFeatures
from agent.core.reasons import Reason, Stop
from agent.core.results import (
    Outcome,
    Result,
)
from agent.lti.settings import Settings
from agent.presentation.measured import described
from agent.presentation.predictions import predicted_rows
from agent.presentation.wording import worded_throughout
from agent.site.toml_file import FileError
from agent.store.database import StoreError

P = ParamSpec("P")

OK, REFUSED, BAD_INPUT, NOT_RESTORED = 0, 1, 2, 3

_EXIT_STATUS = {
    Outcome.PROPOSED: OK,
    Outcome.APPLIED: OK,
    Outcome.ROLLED_BACK: OK,
    Outcome.REFUSED: REFUSED,
    Outcome.ABORTED: REFUSED,
    Outcome.RESTORE_FAILED: NOT_RESTORED,
}


def console(*, stderr: bool = False) -> Console:
    """Names from files are printed as they are, never as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str, style: str = "", *, stderr: bool = False) -> None:
    """Wraps only prose on a terminal, so that a command can be copied and a file searched."""
    stream = sys.stderr if stderr else sys.stdout
    text = for_the_terminal(text)
    printable = text.encode(stream.encoding, "replace").decode(stream.encoding)
    target = console(stderr=stderr)
    keep_whole = not target.is_terminal or "bumpless " in text
    target.print(printable, style=style, soft_wrap=keep_whole)


def print_json(value: object) -> None:
    print(json.dumps(worded_throughout(value, as_typed), allow_nan=False), flush=True)


def plain_table(*headers: str) -> Table:
    return Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def with_clear_errors(command: Callable[P, int]) -> Callable[P, int]:
    """Turns bad usage, a bad file or store into a message and an exit status. Heeds `as_json=`."""

    @functools.wraps(command)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> int:
        as_json = bool(kwargs.get("as_json"))
        try:
            return command(*args, **kwargs)
        except Stop as stop:
            return fail(stop.reason, str(stop)[0].upper() + str(stop)[1:], as_json)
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


def report(result: Result, as_json: bool, next_step: str = "") -> int:
    if as_json:
        print_json(result.as_json())
    else:
        _show(result, next_step)
    return BAD_INPUT if result.reason is Reason.BAD_USAGE else _EXIT_STATUS[result.outcome]


def _show(result: Result, next_step: str) -> None:
    if result.outcome is Outcome.ROLLED_BACK:
        result = replace(result, proposal=None, measurement=None)
    if result.settings:
        console().print(_settings_table(result))
    if result.settings and result.predicted:
        headings, *rows = predicted_rows(result)
        table = plain_table(*headings)
        for row in rows:
            table.add_row(*row)
        console().print("", table)
    if result.settings and result.classic:
        say(f"\nThe {result.classic.rule} rule would give {result.classic.settings}.")
    if isinstance(result.features, ModelFeatures) and result.recording:
        say(f"\n{described(result.features)}")
    elif result.features and not result.recording:
        steps = f", with {result.steps} setpoint steps" if result.steps else ""
        took = (
            f"from run {result.source_run}"
            if result.source_run
            else f"in {result.elapsed_s:.0f} s{steps}"
        )
        say(f"\n{described(result.features)}")
        say(f"Method {result.method}, rule {result.rule or result.method}, {took}.")
    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    say(result.message, "bold green" if _EXIT_STATUS[result.outcome] == OK else "bold red")
    if next_step:
        say(next_step)


def _settings_table(result: Result) -> Table:
    """A recording may show neither the old settings nor the block's units."""
    assert result.settings
    native, old_native = result.native or {}, result.old_native or {}
    tags = native or ("gain", "integral", "derivative")
    new = ideal_form(result.settings, tags)
    old = ideal_form(result.old_settings, tags) if result.old_settings else dict.fromkeys(new, "?")
    table = plain_table("Setting", "Old", "New", *(("Tag", "Old", "New") if native else ()))
    for name, tag in itertools.zip_longest(new, native, fillvalue=""):
        was = f"{old_native[tag]:.6g}" if tag in old_native else "?"
        held = (tag, was, f"{native[tag]:.6g}") if tag else ()
        table.add_row(name, old.get(name), new.get(name), *held)
    return table


def ideal_form(settings: Settings, tags: Container[str]) -> dict[str, str]:
    """Only those of the settings that have one of the tags."""
    forms = {
        "gain": ("Kc", f"{settings.kc:.4g}"),
        "integral": ("Ti", f"{settings.ti_s:.4g} s" if math.isfinite(settings.ti_s) else "off"),
        "derivative": ("Td", f"{settings.td_s:.4g} s" if settings.td_s else "off"),
        "setpoint_weight": ("b", f"{settings.b:.3g}"),
        "derivative_filter": ("N", f"{settings.n:.3g}"),
        "dead_time": ("L", f"{settings.dead_time_s:.4g} s" if settings.dead_time_s else "off"),
    }
    return dict(form for tag, form in forms.items() if tag in tags)
