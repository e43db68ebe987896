"""Runs `bumpless history`."""

import functools
import json
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from agent.cli import output
from agent.cli.listing import Cell, one_line, print_json_list, print_table
from agent.presentation.numbers import percent
from agent.presentation.settings import native_lines
from agent.service.queries import block_of, history, history_in_full
from agent.site.loader import SiteFile
from agent.store.runs import RunDigest, RunDocument

_HEADINGS = "Run and start", "Loop, method", "Outcome", "Old", "New"


@output.with_clear_errors
def show_history(path: Path, loop: str | None, *, as_json: bool) -> int:
    # Checking thousands of loops takes seconds, and most listings need none of them.
    site = SiteFile.load_without_loops(path)
    whole_site = functools.cache(lambda: SiteFile.load(path))
    documents = history_in_full(site, loop) if as_json else []
    runs = [] if as_json else history(site, loop)
    if not (runs or documents):
        checked = whole_site()
        if loop:
            checked.loop(loop)
    if as_json:
        print_json_list("runs", map(_json, documents))
    elif runs:
        # The id and the reason code get typed and looked up, so a narrow terminal may not cut them.
        print_table(_HEADINGS, [_row(run, whole_site) for run in runs], whole=(0, 2))
    else:
        output.say("No runs yet.")
    return output.OK


def _json(run: RunDocument) -> str:
    head = json.dumps({"run": run.id, "loop": run.loop, "started_at": run.started_at})
    return f'{head[:-1]}, "result": {run.result_json}}}'


def _row(run: RunDigest, whole_site: Callable[[], SiteFile]) -> list[Cell]:
    started = datetime.fromisoformat(run.started_at).astimezone().isoformat(" ")
    heading, name = [one_line(run.id), started[: len("2024-05-13 08:00")]], one_line(run.loop)
    if run.outcome is None:
        return [heading, [name], ["unfinished"], [], []]
    loop = block_of(run) or whole_site().site.loops.get(run.loop)
    old, new = native_lines(run.old_native, loop), native_lines(run.native, loop)
    if run.method == "analyze" and not run.old_native:
        old = ["not read yet"]
    if run.overshoot is not None:
        new.append(f"overshoot {percent(run.overshoot)}")
    outcome = [run.outcome, run.reason] if run.reason else [run.outcome]
    cells = [name, run.method], outcome, old, new
    return [heading, *(list(map(one_line, cell)) for cell in cells)]
