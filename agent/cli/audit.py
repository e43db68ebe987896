"""Runs `bumpless audit`. A store may hold a million entries, so each must take microseconds."""

import functools
import math
from datetime import datetime
from json.encoder import encode_basestring_ascii as _json_string
from pathlib import Path

from agent.cli.listing import one_line, print_json_list, print_lines
from agent.service.queries import audit_trail
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError
from agent.store.audit import Entry
from agent.store.database import StoreError

_TEXTS = ", ".join(f'"{name}": {{}}' for name in Entry._fields[1:9])


def show_audit(path: Path, loop: str | None, since: datetime | None, *, as_json: bool) -> int:
    try:
        _list(path, loop, since, as_json)
    except (FileError, StoreError) as error:
        return _failed(error, as_json=as_json)
    return 0


def _failed(error: Exception, *, as_json: bool) -> int:
    from agent.cli import output  # It imports the maths, which a listing has no time for.

    @output.with_clear_errors
    def fail(*, as_json: bool) -> int:
        raise error

    return fail(as_json=as_json)


def _list(path: Path, loop: str | None, since: datetime | None, as_json: bool) -> None:
    # Checking thousands of loops takes seconds, and most listings need none of them.
    entries = audit_trail(SiteFile.load_without_loops(path), loop, since)
    if as_json:
        print_json_list("entries", map(_json, entries))
    elif not print_lines(map(_line, entries)):
        site = SiteFile.load(path)
        if loop:
            site.loop(loop)
        print_lines(["Nothing is on record."])


def _json(entry: Entry) -> str:
    return (
        f'{{"at": {_json_string(entry.at)}, {_json_texts(entry[1:9])}, '
        f'"previous": {_json_number(entry.previous)}, "value": {_json_number(entry.value)}, '
        f'"read_back": {_json_number(entry.read_back)}}}'
    )


# A value is mostly read back as it is, and is then the next write's previous value.
@functools.lru_cache(maxsize=16)
def _json_number(value: float | None) -> str:
    return repr(value) if value is not None and math.isfinite(value) else "null"


@functools.lru_cache(maxsize=16)
def _figure(value: float) -> str:
    return f"{value:.7g}"


@functools.lru_cache(maxsize=1024)
def _json_texts(texts: tuple[str | None, ...]) -> str:
    """Returns the members from `who` to `tag`, which the writes of a ramp have in common."""
    return _TEXTS.format(*["null" if each is None else _json_string(each) for each in texts])


def _line(entry: Entry) -> str:
    at, who, via, loop, run, action, outcome, detail, tag, previous, value, read_back = entry
    if tag is None:
        front_end = f" [{via}]" if outcome == "asked" or not run else ""
        event = f"{action} {outcome}{front_end}  {detail}".rstrip()
    else:
        outcome = outcome if read_back is None else f"read back {_figure(read_back)}"
        event = f"write {tag}: {_figure(previous)} -> {_figure(value)} ({outcome})"
    minute, zone = _local_minute(at[:16])
    return one_line(
        f"{minute}{at[16:19]}{zone}  {who or '-'}  {loop or '-'}  {run or '-'}  {event}"
    )


@functools.lru_cache(maxsize=1)
def _local_minute(utc_minute: str) -> tuple[str, str]:
    """Returns the local time and its offset, for the start of a stored time: 2024-05-13T08:00."""
    local = datetime.fromisoformat(f"{utc_minute}Z").astimezone().isoformat(" ")
    return local[:16], local[19:].replace(":", "")
