"""Gives each signal of a table a role word and a loop, where its own header leaves them open.

A table of one loop is settled as for an analysis. What the headers lack may be in the name of the
file or the sheet.
"""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from agent.core.reasons import Stop
from agent.core.remedies import Option
from agent.trends.columns import vocabulary
from agent.trends.columns.behaviour import is_stepwise
from agent.trends.columns.channels import ROLES, Channel, Chosen, named_by
from agent.trends.columns.comparison import SideBySide
from agent.trends.columns.modes import found_by_name
from agent.trends.columns.names import Name, is_among, mentions, parsed, tokens_of
from agent.trends.columns.roles import (
    by_role,
    choose,
    is_declined,
    is_whole,
    loop_name,
)
from agent.trends.columns.vocabulary import Word
from agent.trends.export import exported_name
from agent.trends.files.table import CellTable
from agent.trends.loops.logs import LogOrigin
from agent.trends.problems import Unreadable, quoted
from agent.trends.reader import as_exported
from agent.trends.trend import Hints

_DATE = r"\d{4}[-_.]?\d\d[-_.]?\d\d(?:[-_T ]\d\d(?:[-_.:]?\d\d){0,2})?|(?i:day|part)[-_ ]?\d+"
_DATED = re.compile(rf"^(?:{_DATE})(?:[-_ .]+|$)|[-_ .]+(?:{_DATE})$")
_BRACKETED_TAG = re.compile(r"[(\[]([^()\[\]]*[A-Za-z][-_ ]?\d\d[^()\[\]]*)[)\]]")
_FIELD_WORDS = (Word.SP, Word.PV, Word.OP, Word.OUTPUT, Word.MV, Word.CV, Word.CO)


def with_loop_names(
    table: CellTable,
    channels: list[Channel],
    origin: LogOrigin,
    comparison: SideBySide,
    hints: Hints,
) -> list[Channel]:
    """Returns the channels, renamed so that their names alone tell their roles and loops."""
    own_name = exported_name([column.header for column in table.columns])
    channels = as_exported(channels) if own_name else list(map(_with_a_bracketed_tag, channels))
    channels, hints = _with_the_users_fields(channels, hints)
    is_given = any(hint and not is_declined(hint) for hint in (hints.pv, hints.op, hints.sp))
    is_given |= bool(hints.mode) and not is_declined(hints.mode)
    loops = _count_loops(channels)
    if loops > 1 and not is_given:
        return channels
    try:
        chosen = _one_loop(channels, comparison, hints, origin)
    except Unreadable as problem:
        is_clear = any(channel.name.word is Word.PV for channel in channels)
        if is_given or (loops and not is_clear):
            raise
        origin.problem = str(problem)
        return _by_the_origins_name(channels, origin)
    rows = len(table.line_numbers)
    if "mode" not in chosen and (log := found_by_name(channels, chosen, rows)):
        chosen["mode"] = log.channel
    name = own_name or loop_name(chosen)
    renamed = {channel: _as_role(channel, role, name) for role, channel in chosen.items()}
    if is_given:
        origin.unused += [c.title for c in channels if c.is_signal and c not in renamed]
        return list(renamed.values())
    return [renamed.get(channel, channel) for channel in channels]


def without_a_date(label: str) -> str:
    """Returns a file's name without the day or the part, as FIC101 of FIC101_2024-03-05."""
    return _DATED.sub("", label, count=1)


def _count_loops(channels: list[Channel]) -> int:
    groups = defaultdict(list)
    for channel in channels:
        if channel.is_signal and channel.name.word:
            groups[channel.name.key].append(channel)
    return sum(is_whole(by_role(group, {})) for group in groups.values())


def _one_loop(
    channels: list[Channel], comparison: SideBySide, hints: Hints, origin: LogOrigin
) -> Chosen:
    try:
        return choose(channels, comparison, replace(hints, loop=None), origin.notes)
    except Unreadable:
        if chosen := _beside_a_frozen_measurement(channels, comparison, origin):
            return chosen
        raise


def _beside_a_frozen_measurement(
    channels: list[Channel], comparison: SideBySide, origin: LogOrigin
) -> Chosen:
    """Takes a column such as Temperature as PV if it is frozen, and so cannot prove to be one."""
    free = [channel for channel in channels if channel.is_signal and not channel.name.word]
    if len(free) != 1 or not mentions(free[0].title, vocabulary.QUANTITIES):
        return {}
    found = by_role([c for c in channels if c.is_signal and c.name.word], {"pv": free[0]})
    if len(found["op"]) != 1 or len(found["sp"]) > 1 or not is_stepwise(*comparison.values(free)):
        return {}
    origin.notes.append(
        f"The measured value is taken from {quoted(free[0].title)}; {Option('pv')} names another."
    )
    return {"pv": free[0]} | {role: found[role][0] for role in ("sp", "op") if found[role]}


def _as_role(channel: Channel, role: str, loop: str | None) -> Channel:
    key = tuple(tokens_of(loop)) if loop else ()
    if role == "mode":
        return replace(channel, name=Name(None, loop or "", key, True), is_mode=True)
    return replace(channel, name=Name(Word(role), loop or "", key), is_signal=True)


def _with_a_bracketed_tag(channel: Channel) -> Channel:
    """Reads the loop of "PV (FIC101)", where brackets otherwise hold a unit."""
    found = _BRACKETED_TAG.search(channel.title)
    if not found or channel.name.key not in ((), ("mode",)):
        return channel
    label = f"{found[1]}.{channel.title.replace(found[0], '').strip()}"
    return replace(channel, name=parsed(label), label=label)


def _with_the_users_fields(channels: list[Channel], hints: Hints) -> tuple[list[Channel], Hints]:
    """Applies an option that names no column, but the ending that every loop's column has."""
    for role in (*ROLES, "mode"):
        typed = getattr(hints, role)
        if not typed or is_declined(typed):
            continue
        with suppress(Stop):
            named_by(role, typed, channels)
            continue
        ending = re.compile(rf"(.+?)[-_./:\\ ]+{re.escape(typed.strip(' ._'))}", re.I)
        ends = {c: found[1] for c in channels if (found := ending.fullmatch(c.title.strip()))}
        if ends:
            keys = {tuple(tokens_of(loop)) for loop in ends.values()}
            channels = [
                _as_field(each, role, ends[each]) if each in ends else _yielding(each, role, keys)
                for each in channels
            ]
            hints = replace(hints, **{role: None})
    return channels, hints


def _as_field(channel: Channel, role: str, loop: str) -> Channel:
    is_mode = role == "mode"
    name = Name(None if is_mode else Word(role), loop, tuple(tokens_of(loop)), is_mode)
    return replace(channel, name=name, is_signal=not is_mode, is_mode=is_mode)


def _yielding(channel: Channel, role: str, keys: set[tuple[str, ...]]) -> Channel:
    """Sets aside a column whose name claims a role that the user has given to another."""
    if channel.name.word == role and channel.name.key in keys:
        return replace(channel, name=Name(is_auxiliary=True))
    return channel


def _by_the_origins_name(channels: list[Channel], origin: LogOrigin) -> list[Channel]:
    """Names the values in FIC101.PV.csv, or the columns FIC101 and FIC102 of a sheet called PV."""
    label = without_a_date(origin.label)
    name = parsed(label)
    is_of_modes = mentions(label, vocabulary.MODE)
    is_field = is_among(label, vocabulary.MODE) or (name.word in _FIELD_WORDS and not name.key)
    signals = [each for each in channels if each.is_signal] or channels[:1]
    if len(signals) == 1 and _is_bare(signals[0]):
        title = f"{origin.folder}.{label}" if is_field else label
        if signals[0].name.word and not name.word:
            title = f"{title}.{signals[0].title}"
        return [_titled(each, title) if each in signals else each for each in channels]
    if (is_field or is_of_modes) and not any(each.name.word for each in signals):
        field = "Mode" if is_of_modes else label
        return [_titled(each, f"{each.title}.{field}") for each in channels]
    return channels


def _is_bare(channel: Channel) -> bool:
    title = channel.title
    is_plain = bool(channel.name.word) and not channel.name.key
    is_generic = is_among(title, vocabulary.VALUE_HEADERS | vocabulary.MODE | vocabulary.FILLER)
    return is_plain or is_generic or title == f"column {channel.number}"


def _titled(channel: Channel, title: str) -> Channel:
    name = parsed(title)
    return replace(channel, title=title, label="", name=name, is_signal=not name.is_auxiliary)
