"""Finds a loop's mode column, and tells from it when the controller set the output.

A cell means what its word says, or what the header says of 0 and 1. Any other code is known by the
output, which stands still in manual and keeps moving in auto.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress, count

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.columns import vocabulary as words
from agent.trends.columns.channels import Channel, Chosen
from agent.trends.columns.names import tokens_of
from agent.trends.columns.vocabulary import Word
from agent.trends.files.table import Column, Mask
from agent.trends.problems import Notes, listed, quoted
from agent.trends.times.stream import ABSENT

_MAX_CODES = 40
_MIN_ROWS = 20
"""The fewest from which the output tells a mode."""
_MAX_UNKNOWN = 0.01
"""The share of the rows that may take their neighbour's mode."""
_NO_VALUE = re.compile(r"bad.*|nan|n/?a|null|no ?data|i/o timeout|unavailable|unknown|#.*|[-?]+")
_FLAGS = dict.fromkeys(("1", "-1", "true", "on", "yes", "wahr", "ein"), True)
_FLAGS |= dict.fromkeys(("0", "false", "off", "no", "falsch", "aus"), False)
_LEGEND = re.compile(r"(\d+) ?[=:] ?([^\W\d]+)")
_OWN_OUTPUTS = (Word.OP, Word.OUTPUT, Word.CV, Word.MV)


@dataclass(frozen=True)
class ModeLog:
    """Holds the cells of a mode column as codes."""

    channel: Channel
    texts: list[str]
    codes: Array
    """For each row an index into the texts, or `ABSENT` if it tells no mode."""


def mode_log(channel: Channel, row_count: int) -> ModeLog | None:
    """Returns a column's codes for all rows, or None if it has none, or too many for a mode."""
    log = next(_own_logs([channel], row_count), None)
    if log is None or channel.rows is None:
        return log
    codes = np.full(row_count, ABSENT)
    codes[channel.rows] = log.codes
    return replace(log, codes=codes)


def every_mode(channels: list[Channel], row_count: int) -> Iterator[ModeLog]:
    """Yields all the channels that hold a loop's mode, each with the codes of its own rows."""
    by_column: dict[Column, list[Channel]] = defaultdict(list)
    for channel in filter(_may_name_a_mode, channels):
        by_column[channel.column].append(channel)
    for same_column in by_column.values():
        yield from filter(_looks_like_a_mode, _own_logs(same_column, row_count))


def _own_logs(channels: list[Channel], row_count: int) -> Iterator[ModeLog]:
    """Yields the logs of channels that share a column, which is gone through once."""
    column, is_wanted = channels[0].column, np.zeros(row_count, np.bool_)
    if channels[0].rows is None and len(set(column.sample)) > _MAX_CODES:
        return
    for channel in channels:
        is_wanted[slice(None) if channel.rows is None else channel.rows] = True
    numbered: dict[str, int] = defaultdict(count().__next__)
    numbers = np.zeros(row_count, np.int32)
    wanted = compress(column.cells(), is_wanted.data)
    numbers[is_wanted] = np.fromiter(map(numbered.__getitem__, wanted), np.int32)
    cells = list(numbered)
    for channel in channels:
        own = numbers if channel.rows is None else numbers[channel.rows]
        present, places = np.unique(own, return_inverse=True)
        spelled = [_spelled(cells[at]) for at in present.tolist()]
        texts = list(dict.fromkeys(filter(None, spelled)))
        if 0 < len(texts) <= _MAX_CODES:
            codes = np.array([texts.index(each) if each else ABSENT for each in spelled], float)
            yield ModeLog(channel, texts, codes[places])


def found_by_name(channels: list[Channel], chosen: Chosen, row_count: int) -> ModeLog | None:
    """Returns the mode column of the chosen loop, if the file has one."""
    own = _of_the_loop(channels, chosen)
    logs = [log for c in own if _may_name_a_mode(c) and (log := mode_log(c, row_count))]
    return max(filter(_looks_like_a_mode, logs), key=mode_rank, default=None)


def common_meanings(loops: Iterable[tuple[ModeLog, Array]]) -> dict[str, bool]:
    """Returns which codes mean auto, by how the outputs of many loops move in them.

    Each log has a code for each sample of its output. A loop that never leaves manual shows no
    contrast by itself, but its neighbours do.
    """
    votes: dict[str, Counter[bool | None]] = defaultdict(Counter)
    for log, op in loops:
        for code, text in enumerate(log.texts):
            if _stated(log, text) is None:
                votes[text][_seen_in(op, log.codes == code)] += 1
    meanings = {text: n[True] > n[False] for text, n in votes.items() if n[True] != n[False]}
    return meanings if len(set(meanings.values())) == 2 else {}


def in_cascade(log: ModeLog, codes: Array) -> Mask | None:
    """Returns for each sample whether its mode is cascade, or None if no word says so."""
    cascade = [at for at, text in enumerate(log.texts) if words.CASCADE & set(tokens_of(text))]
    return np.isin(codes, cascade) if cascade else None


def in_auto(
    log: ModeLog, codes: Array, op: Array, notes: Notes, common: Mapping[str, bool] | None = None
) -> Mask | None:
    """Returns for each sample whether it is in auto, or None with a note if that is not clear.

    `codes` has the log's code for each sample of the output, and NaN until the first was logged.
    `common` has what codes mean on other loops.
    """
    title = quoted(log.channel.title)
    codes = np.where(np.isfinite(codes), codes, len(log.texts)).astype(np.int8)
    texts = [*log.texts, "no value"]
    present = np.flatnonzero(np.bincount(codes)).tolist()
    stated = {code: m for code in present if (m := _stated(log, texts[code])) is not None}
    # A 0 that never changes may be the manual value, and no flag. The output must bear it out.
    if log.texts == ["0"] and stated.get(0) and _seen_in(op, codes == 0) is False:
        stated = {}
    seen = {code: _seen_in(op, codes == code) for code in present if code not in stated}
    # Only a contrast tells: the output also moves while it tracks, and stands still at a limit.
    contrast = {*stated.values(), *seen.values()} >= {True, False}
    inferred = {
        code: meaning
        for code, meaning in seen.items()
        if contrast and meaning is not None and not (meaning and True in stated.values())
    }
    if common:
        inferred = {code: common[texts[code]] for code in seen if texts[code] in common} | inferred
    meanings = stated | inferred
    is_known = np.isin(codes, list(meanings))
    unknown = listed(quoted(texts[code]) for code in present if code not in meanings)
    if np.count_nonzero(~is_known) > max(_MAX_UNKNOWN * len(codes), 2) or not meanings:
        notes.append(f"The mode in {title} is not used, since nothing tells what {unknown} means.")
        return None
    if inferred:
        read = listed(
            f"{quoted(texts[c])} as {'auto' if m else 'manual'}" for c, m in inferred.items()
        )
        notes.append(
            f"By how the output moves, {title} was read with {read}; "
            f"{Option('mode', 'none')} leaves the mode out."
        )
    is_auto = np.isin(codes, [code for code, meaning in meanings.items() if meaning])
    if not unknown:
        return is_auto
    notes.append(f"Where {title} has {unknown}, the mode of the neighbouring rows was taken.")
    known = np.flatnonzero(is_known)
    return np.asarray(is_auto[known[np.maximum(np.cumsum(is_known) - 1, 0)]], np.bool_)


def _spelled(cell: str) -> str:
    """Returns one spelling for a code, or "" for a cell without one."""
    text = re.sub(r"(?<=\d)[.,]0*$", "", unicodedata.normalize("NFKC", cell).strip())
    return "" if _NO_VALUE.fullmatch(text.lower()) else text


def _tokens(channel: Channel) -> set[str]:
    return set(mode_tokens(channel))


def mode_tokens(channel: Channel) -> list[str]:
    """Returns the words of a header, with "mode" for A/M and for a last field MA."""
    label = (channel.label or channel.title).removesuffix(".A_CV")  # A field for a value as text.
    return tokens_of(re.sub(r"(?i)\bA[/_]M\b|(?<=\.)MA$", "Mode", label))


def _subject(tokens: set[str]) -> set[str]:
    return tokens - words.MODE - words.AUTO - words.MANUAL - words.MODE_FILLER


def _of_the_loop(channels: list[Channel], chosen: Chosen) -> list[Channel]:
    """Returns the channels that bear no name but the loop's: among several loops, all of it."""
    pv, op = chosen["pv"].name, chosen["op"].name
    # In a cascade, the output is another block's setpoint, and that block has its own mode.
    keys = [_subject(set(name.key)) for name in ([pv] if op.word is Word.SP else [pv, op])]
    is_alone = op.word not in _OWN_OUTPUTS or all(
        each.name.key == op.key for each in channels if each.name.word is op.word
    )
    subjects = {each: _subject(_tokens(each)) for each in channels if each not in chosen.values()}
    return [
        channel
        for channel, subject in subjects.items()
        if subject in keys or (is_alone and any(subject <= key for key in keys))
    ]


def _may_name_a_mode(channel: Channel) -> bool:
    return channel.is_mode or _names_a_mode(channel) or not channel.is_signal


def _names_a_mode(channel: Channel) -> bool:
    return not _tokens(channel).isdisjoint(words.MODE | words.AUTO | words.MANUAL)


def _looks_like_a_mode(log: ModeLog) -> bool:
    """Returns False for a status of other words, and for a manual value headed Manual."""
    if log.channel.is_mode or not _tokens(log.channel).isdisjoint(words.MODE):
        return True
    if _names_a_mode(log.channel) and all(text.lower() in _FLAGS for text in log.texts):
        return True
    return any(set(tokens_of(text)) & (words.AUTO | words.MANUAL) for text in log.texts)


def mode_rank(log: ModeLog) -> tuple[int, ...]:
    """Prefers words to codes, a column that changes, and MAN_ON to the manual value MAN."""
    tokens = _tokens(log.channel)
    is_known = all(_stated(log, text) is not None for text in log.texts)
    is_named = is_known and bool(tokens & words.MODE)
    return log.channel.is_mode, is_named, is_known, len(log.texts) > 1, len(tokens)


def _stated(log: ModeLog, text: str) -> bool | None:
    """Returns True if a cell or its header says auto, False if manual, and None if neither."""
    labels = [log.channel.title, *log.channel.other_labels]
    legend = dict(_LEGEND.findall(" ".join(labels)))
    if not all(each.lower() in _FLAGS for each in log.texts) or text.lower() not in _FLAGS:
        return _meaning(legend.get(text, text))
    flag = _FLAGS[text.lower()]
    for code, word in legend.items():
        if code in _FLAGS and (meaning := _meaning(word)) is not None:
            return meaning == (flag == _FLAGS[code])
    below = {label.strip().lower() for label in log.channel.other_labels}
    tokens = _tokens(log.channel) | below
    says_auto, says_manual = bool(tokens & words.AUTO), bool(tokens & words.MANUAL)
    if says_auto == says_manual:
        return _meaning(text)
    return flag == (says_auto != bool(tokens & words.NEGATIONS))


def _meaning(text: str) -> bool | None:
    """Reads a vendor's word. In a pair such as CAS IMAN, the one that takes the output wins."""
    tokens = tokens_of(text)
    parts = {"".join(tokens), *(token for token in tokens if len(token) > 1)}
    if parts & words.MANUAL_STATES:
        return None if parts & {"not", "no"} else False
    return True if parts & words.AUTO_STATES and not parts & {"not", "no"} else None


def _seen_in(op: Array, is_own: Mask) -> bool | None:
    """Returns True if the output keeps moving in these rows, and False if it stands still."""
    is_own = is_own & np.isfinite(op)
    is_within = is_own[1:] & is_own[:-1]
    rows = np.count_nonzero(is_within)
    moves = np.count_nonzero(is_within & (op[1:] != op[:-1]))
    if rows < _MIN_ROWS:
        return None
    return True if moves >= rows / 3 else False if moves <= 3 + rows / 200 else None
