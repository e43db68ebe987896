"""Lists every value that a run wrote. Repeated writes are summed up, and given in an appendix."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from agent.controller.tags import listing, spoken
from agent.presentation.numbers import moment
from agent.report.data import ReportData
from agent.store.past_run import PastChange, PastWrite

_MAX_LISTED_IN_PLACE, _MIN_TO_SUM_UP = 30, 4


@dataclass(frozen=True)
class WriteRow:
    """Holds one write, or a series of writes to one tag, as text."""

    number: str
    clock: str
    after_s: str
    """From the start of the test, as on the trend, or else from that of its own change."""
    tag: str
    before: str
    written: str
    read_back: str
    is_unconfirmed: bool = False


@dataclass(frozen=True)
class WriteListing:
    """Holds the writes of one test, apply or rollback."""

    title: str
    summary: str
    lines: list[WriteRow]
    in_full: list[WriteRow]
    """Empty if `lines` has them all."""


def listings_of(report_data: ReportData) -> list[WriteListing]:
    listings, first = [], 1
    for change in report_data.changes:
        is_a_test = change.purpose == "test"
        zero = datetime.fromisoformat((is_a_test and report_data.started_at) or change.opened_at)
        lines = [_line(number, each, zero) for number, each in enumerate(change.writes, first)]
        brief = list(_summed_up(lines)) if len(lines) > _MAX_LISTED_IN_PLACE else lines
        title = f"The {change.purpose}: {len(lines)} value{'s' * (len(lines) != 1)}"
        listings.append(
            WriteListing(title, _summary(change), brief, [] if brief == lines else lines)
        )
        first += len(lines)
    return listings


def _summary(change: PastChange) -> str:
    who = f" for {change.who}" if change.who else ""
    ending = "It has NOT been closed."
    if change.closed_at:
        ending = f"Closed {moment(change.closed_at)}, with {_ending(change)}."
    by_others = ""
    if change.operator_values:
        by_others = f" Meanwhile someone else, or the PLC, set {listing(change.operator_values)}."
    return f"Written by Bumpless{who}. Begun {moment(change.opened_at)}. {ending}{by_others}"


def _ending(change: PastChange) -> str:
    if change.ending == "kept":
        return "the new settings kept"
    if change.ending == "accepted":
        return "the loop accepted as it stood"
    return "the loop restored" if change.purpose == "test" else "the old settings back"


def _line(number: int, write: PastWrite, zero: datetime) -> WriteRow:
    at = datetime.fromisoformat(write.at)
    if write.read_back is not None and not write.refused:
        read_back = spoken(write.tag, write.read_back)
    else:
        read_back = "refused" if write.refused else "sent" if write.settled else "unknown"
    return WriteRow(
        str(number),
        f"{at:%H:%M:%S}",
        f"{(at - zero).total_seconds():.2f}",
        write.tag,
        spoken(write.tag, write.previous),
        spoken(write.tag, write.value),
        read_back,
        read_back in ("refused", "unknown"),
    )


def _summed_up(lines: list[WriteRow]) -> Iterator[WriteRow]:
    """Joins repeated writes to a tag, except those that were refused or never confirmed."""
    for (_, is_unconfirmed), group in itertools.groupby(lines, lambda x: (x.tag, x.is_unconfirmed)):
        alike = list(group)
        if is_unconfirmed or len(alike) < _MIN_TO_SUM_UP:
            yield from alike
            continue
        first, last = alike[0], alike[-1]
        yield WriteRow(
            f"{first.number}\N{EN DASH}{last.number}",
            first.clock,
            first.after_s,
            f"{first.tag}, {len(alike)} times",
            first.before,
            f"\N{HORIZONTAL ELLIPSIS} {last.written}",
            last.read_back,
        )
