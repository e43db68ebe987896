"""Runs `bumpless history`."""

from datetime import datetime
from pathlib import Path

from agent.cli import output
from agent.presentation.numbers import percent
from agent.presentation.settings import native_lines
from agent.service.queries import HistoryEntry, history
from agent.site.loader import SiteFile


@output.with_clear_errors
def show_history(path: Path, loop: str | None, *, as_json: bool) -> int:
    runs = history(SiteFile.load(path), loop)
    if as_json:
        output.print_json({"format": 1, "runs": [run.as_json() for run in runs]})
    elif runs:
        _show(runs)
    else:
        output.say("No runs yet.")
    return output.OK


def _show(entries: list[HistoryEntry]) -> None:
    table = output.plain_table("Run and start", "Loop, method", "Outcome", "Old", "New")
    run_column, loop_column, outcome_column, *_ = table.columns
    # The id and the reason code get typed and looked up, so a narrow terminal may not cut them.
    run_column.no_wrap = outcome_column.no_wrap = True
    loop_column.overflow = "fold"
    for entry in entries:
        run, result = entry.run, entry.result
        started = f"{datetime.fromisoformat(run.started_at).astimezone():%Y-%m-%d %H:%M}"
        heading = f"{run.id}\n{started}"
        if result is None:
            table.add_row(heading, run.loop, "unfinished")
            continue
        outcome = f"{result.outcome}\n{result.reason}" if result.reason else result.outcome
        loop = entry.loop
        old, new = ("\n".join(native_lines(x, loop)) for x in (result.old.native, result.native))
        if result.is_off_line:
            old = "not read yet"
        if result.predicted and (overshoot := result.predicted.new.setpoint_overshoot) is not None:
            new += f"\novershoot {percent(overshoot)}"
        table.add_row(heading, f"{run.loop}\n{run.method}", outcome, old, new)
    output.console().print(table)
