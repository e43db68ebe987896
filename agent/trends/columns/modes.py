"""Finds a loop's mode column, and tells from it when the controller set the output.

A cell means what its word says, or what the header says of 0 and 1. Any other code is known by the
output, which stands still in manual and keeps moving in auto.
"""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from itertools import compress, count

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.columns import vocabulary as words
from agent.trends.columns.channels import Channel, Chosen
from agent.trends.columns.names import tokens_of
from agent.trends.columns.values import rows_of
from agent.trends.columns.vocabulary import Word
from agent.trends.files.table import Mask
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
    """For each row of the table an index into the texts, or `ABSENT` if it tells no mode."""


def mode_log(channel: Channel, row_count: int) -> ModeLog | None:
    """Returns a column's codes, or None if it has none, or more than a mode can have."""
    is_own = rows_of(channel, row_count)
    if channel.rows is None and len(set(channel.column.sample)) > _MAX_CODES:
        return None
    cells: dict[str, int] = defaultdict(count().__next__)
    own = compress(channel.column.cells(), is_own.tolist())
    rows = np.fromiter(map(cells.__getitem__, own), np.int32)
    spelled = [_spelled(cell) for cell in cells]
    texts = list(dict.fromkeys(filter(None, spelled)))
    if not 0 < len(texts) <= _MAX_CODES:
        return None
    codes = np.full(row_count, ABSENT)
    codes[is_own] = np.array([texts.index(each) if each else ABSENT for each in spelled])[rows]
    return ModeLog(channel, texts, codes)


def found_by_name(channels: list[Channel], chosen: Chosen, row_count: int) -> ModeLog | None:
    """Returns the mode column of the chosen loop, if the file has one."""
    own = _of_the_loop(channels, chosen)
    logs = [log for c in own if _may_name_a_mode(c) and (log := mode_log(c, row_count))]
    return max(filter(_looks_like_a_mode, logs), key=_rank, default=None)


def in_auto(log: ModeLog, codes: Array, op: Array, notes: Notes) -> Mask | None:
    """Returns for each sample whether it is in auto, or None with a note if that is not clear.

    `codes` has the log's code for each sample of the output, and NaN until the first was logged.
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
    return set(tokens_of(re.sub(r"(?i)\bA[/_]M\b", "Mode", channel.label or channel.title)))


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
    return _names_a_mode(channel) or not channel.is_signal


def _names_a_mode(channel: Channel) -> bool:
    return not _tokens(channel).isdisjoint(words.MODE | words.AUTO | words.MANUAL)


def _looks_like_a_mode(log: ModeLog) -> bool:
    """Returns False for a status of other words, and for a manual value headed Manual."""
    if not _tokens(log.channel).isdisjoint(words.MODE):
        return True
    if _names_a_mode(log.channel) and all(text.lower() in _FLAGS for text in log.texts):
        return True
    return any(set(tokens_of(text)) & (words.AUTO | words.MANUAL) for text in log.texts)


def _rank(log: ModeLog) -> tuple[bool, bool, bool, int]:
    """Prefers words to codes, a column that changes, and MAN_ON to the manual value MAN."""
    tokens = _tokens(log.channel)
    is_known = all(_stated(log, text) is not None for text in log.texts)
    return is_known and bool(tokens & words.MODE), is_known, len(log.texts) > 1, len(tokens)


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
    is_within = is_own[1:] & is_own[:-1]
    rows = np.count_nonzero(is_within)
    moves = np.count_nonzero(is_within & (op[1:] != op[:-1]))
    if rows < _MIN_ROWS:
        return None
    return True if moves >= rows / 3 else False if moves <= 3 + rows / 200 else None
