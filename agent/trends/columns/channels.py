"""Lists the signals in a table: its columns, or the tags of a table with a row for each value."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from agent.core.remedies import Option
from agent.trends.cells import CellKind
from agent.trends.columns import vocabulary
from agent.trends.columns.names import Name, is_among, is_time, mentions, parsed, tokens_of
from agent.trends.files.table import CellTable, Column, Indices, Series
from agent.trends.problems import Unreadable, listed, quoted, usage_error
from agent.trends.times.sources import (
    TimeSource,
    find_sources,
    is_counter,
    source_for,
    source_of,
    tells_time,
)
from agent.trends.trend import Hints

ROLES = ("sp", "pv", "op")

_MAX_TAGS = 20_000


@dataclass(frozen=True, eq=False)
class Channel:
    """Locates one signal in a table, with its name and the source of its times."""

    number: int
    title: str
    other_labels: list[str]
    name: Name
    column: Column
    source: TimeSource | None
    rows: Indices | None = None
    """The signal's rows, if it does not have all of the table's."""
    is_signal: bool = True
    """Whether it may be taken without the user naming it."""
    note: str = ""
    """What the user should know if it is taken."""
    label: str = ""
    """The part of the title that names it, if the rest is the format's."""
    is_mode: bool = False
    """True if it is known to hold the mode of the loop in its name, whatever its header says."""

    @property
    def as_typed(self) -> str:
        """Returns the option value that selects this channel, safe to paste into any shell."""
        return self.title if re.fullmatch(r"[A-Za-z][\w.]*", self.title) else str(self.number)


Chosen = dict[str, Channel]
"""The channel that was taken for each role."""


class _Titled(Protocol):
    @property
    def number(self) -> int: ...
    @property
    def title(self) -> str: ...
    @property
    def other_labels(self) -> list[str]: ...


_TitledT = TypeVar("_TitledT", bound=_Titled)


def channels_of(table: CellTable, hints: Hints) -> list[Channel]:
    if table.export:
        return _of_series(table.export.series, hints)
    sources = _sources(table.columns, hints)
    clocks = {column for source in sources for column in source.columns}
    rest = [column for column in table.columns if column not in clocks]
    signals = {column for column in rest if _may_be_a_signal(column)}
    first = min((column.number for column in signals), default=0)
    wide = [
        _of_column(column, table, source_for(column, sources, first) if sources else None, signals)
        for column in rest
    ]
    return _by_tag(wide, signals, rest) or _by_loop(wide, rest) or wide


def named_by(option: str, typed: str, among: Sequence[_TitledT]) -> _TitledT:
    """Returns the one column or channel that an option's value names, or raises `Stop`."""
    found = _matching(typed, among)
    if len(found) == 1:
        return found[0]
    problem = "names several columns" if found else "names none of the columns to choose from"
    remedy = f"Give the name or the number of one of these: {catalogue(found or among)}."
    raise usage_error(f"{Option(option)} {quoted(typed)} {problem}.", remedy)


def catalogue(among: Sequence[_Titled]) -> str:
    return listed(
        each.title
        if each.title == f"column {each.number}"
        else f"{each.number} {quoted(each.title)}"
        for each in among
    )


def _matching(typed: str, among: Sequence[_TitledT]) -> list[_TitledT]:
    typed = typed.strip()
    folded, tokens = typed.casefold(), tokens_of(typed)
    return (
        [each for each in among if each.title == typed]
        or [each for each in among if str(each.number) == typed]
        or [each for each in among if each.title.casefold() == folded]
        or [each for each in among if tokens and tokens_of(each.title) == tokens]
        or [e for e in among if not typed.isdigit() and typed in map(str.strip, e.other_labels)]
    )


def _of_series(series: list[Series], hints: Hints) -> list[Channel]:
    """Returns the signals of a format that has settled which column holds their times."""
    if hints.time:
        named_by("time", hints.time, list(dict.fromkeys(each.times for each in series)))
    channels = []
    for each in series:
        name, source = each.name or parsed(each.label or each.title), TimeSource(each.times)
        located = each.values, source, each.rows, not name.is_auxiliary, each.note, each.label
        channels.append(Channel(each.number, each.title, list(each.aliases), name, *located))
    return channels


def _sources(columns: list[Column], hints: Hints) -> list[TimeSource]:
    if hints.time:
        return [source_of(named_by("time", hints.time, columns), columns)]
    typed = [each for each in (hints.sp, hints.pv, hints.op) if each]
    claimed = {c for each in typed for c in _matching(each, columns) if c.kind is CellKind.NUMBER}
    has_tags = any(_holds_tags(column) for column in columns)
    return find_sources([column for column in columns if has_tags or column not in claimed])


def _may_be_a_signal(column: Column) -> bool:
    may_count = mentions(column.header, vocabulary.COUNTERS) or not tokens_of(column.header)
    is_index = may_count and is_counter(column)
    return column.kind is CellKind.NUMBER and not tells_time(column) and not is_index


def _of_column(
    column: Column, table: CellTable, source: TimeSource | None, signals: set[Column]
) -> Channel:
    title = column.title
    is_bare = not column.header.strip() or is_among(title, vocabulary.VALUE_HEADERS)
    above_time = source.column.header.strip() if source else ""
    # PI DataLink writes the tag's name once, over its time stamps.
    if is_bare and source and source.column.number == column.number - 1 and above_time:
        title = above_time if parsed(above_time).word or not is_time(above_time) else title
    name = parsed(title) if title != f"column {column.number}" else Name()
    is_signal = (column in signals or bool(name.word)) and not name.is_auxiliary
    return Channel(column.number, title, column.other_labels, name, column, source, None, is_signal)


def _holds_tags(column: Column) -> bool:
    if column.kind is CellKind.NUMBER:
        return is_among(column.header, frozenset({"tag", "tagid", "tagindex", "tagname", "itemid"}))
    if column.kind is not CellKind.TEXT or mentions(column.header, vocabulary.QUALITY):
        return False
    words = {parsed(cell).word for cell in set(column.sample)} - {None, *vocabulary.WEAK}
    return len(words) > 1 or mentions(column.header, vocabulary.TAGS)


def _by_tag(wide: list[Channel], signals: set[Column], columns: list[Column]) -> list[Channel]:
    tags = [column for column in columns if _holds_tags(column)]
    values = [c for c in wide if c.column in signals and c.is_signal and c.column not in tags]
    if not tags or len({channel.name.word for channel in values} - {None}) > 1:
        return []
    # A file of modes alone has only words for its values.
    values = values or [c for c in wide if is_among(c.column.header, vocabulary.VALUE_HEADERS)]
    named = [c for c in values if is_among(c.column.header, vocabulary.VALUE_HEADERS)]
    named = named or [c for c in values if mentions(c.column.header, vocabulary.VALUE_HEADERS)]
    if not any(column.header.strip() for column in columns):
        named = values[:1] if len(values) <= 2 else []  # The second would be a quality.
    if len(named or values) != 1:
        return []
    [value] = named or values
    return [
        Channel(
            number,
            tag,
            [],
            parsed(tag),
            value.column,
            value.source,
            rows,
            not parsed(tag).is_auxiliary,
        )
        for number, (tag, rows) in enumerate(_groups(tags).items(), start=1)
    ]


def _by_loop(wide: list[Channel], columns: list[Column]) -> list[Channel]:
    """Returns the channels of a table whose rows each hold one loop, named in a column."""
    loops = [
        c for c in columns if is_among(c.header, vocabulary.LOOPS) and c.kind is not CellKind.EMPTY
    ]
    signals = [channel for channel in wide if channel.is_signal and channel.column not in loops]
    if not loops or not any(channel.name.word for channel in signals):
        return []
    groups = _groups(loops[:1]).items()
    others = [channel for channel in wide if channel not in signals and channel.column not in loops]
    pairs = [(*group, each) for some in (signals, others) for group in groups for each in some]
    return [
        Channel(
            number,
            f"{loop}.{each.title}",
            [each.title],
            Name(each.name.word, loop, tuple(tokens_of(loop)))
            if each.is_signal
            else Name(is_auxiliary=True),
            each.column,
            each.source,
            rows,
            each.is_signal,
        )
        for number, (loop, rows, each) in enumerate(pairs, start=1)
    ]


def _groups(columns: list[Column]) -> dict[str, Indices]:
    """Returns the rows of each tag, whose name may be spread over several columns."""
    texts, codes = zip(*(column.coded for column in columns), strict=True)
    if np.prod([float(len(each)) for each in texts]) > 1e15 or max(map(len, texts)) > _MAX_TAGS:
        raise Unreadable(f"has over {_MAX_TAGS} tags. Export only those of the loop.")
    combined = np.ravel_multi_index(codes, [len(each) for each in texts])
    order = np.argsort(combined, kind="stable")
    groups = {}
    for rows in np.split(order, np.flatnonzero(np.diff(combined[order])) + 1):
        tag = ".".join(filter(None, (t[c[rows[0]]] for t, c in zip(texts, codes, strict=True))))
        if tag and not re.fullmatch(r"\$RT_\w+\$", tag):  # WinCC's own marks of start and stop.
            groups[tag] = rows
    return groups
