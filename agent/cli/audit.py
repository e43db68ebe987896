"""Runs `bumpless audit`."""

from dataclasses import asdict
from datetime import datetime
from pathlib import Path

from agent.cli import output
from agent.service.queries import audit_trail
from agent.site.loader import SiteFile
from agent.store.audit import Entry


@output.with_clear_errors
def show_audit(path: Path, loop: str | None, since: datetime | None, *, as_json: bool) -> int:
    site = SiteFile.load(path)
    entries = audit_trail(site, loop, since)
    if as_json:
        listed = [asdict(entry) for entry in entries]
        output.print_json({"format": 1, "entries": listed})
        return output.OK
    count = 0
    for entry in entries:
        output.say(_line(entry))
        count += 1
    if not count:
        if loop:
            site.loop(loop)
        output.say("Nothing is on record.")
    return output.OK


def _line(entry: Entry) -> str:
    at = f"{datetime.fromisoformat(entry.at).astimezone():%Y-%m-%d %H:%M:%S%z}"
    if entry.tag is None:
        via = f" [{entry.via}]" if entry.outcome == "asked" or not entry.run else ""
        event = f"{entry.action} {entry.outcome}{via}  {entry.detail}"
    else:
        outcome = entry.outcome if entry.read_back is None else f"read back {entry.read_back:.7g}"
        event = f"write {entry.tag}: {entry.previous:.7g} -> {entry.value:.7g} ({outcome})"
    columns = at, entry.who or "-", entry.loop or "-", entry.run or "-", event.rstrip()
    return "".join(c if c.isprintable() else " " for c in "  ".join(columns))
