"""Decides by their names which signals are the setpoint, the measured value and the output."""

import re
from collections import defaultdict

from agent.trends.columns import vocabulary
from agent.trends.columns.channels import Channel
from agent.trends.columns.names import tokens_of
from agent.trends.columns.vocabulary import Word
from agent.trends.problems import Unreadable, listed, quoted, wrong_flag

Chosen = dict[str, Channel]
Candidates = dict[str, list[Channel]]
Key = tuple[str, ...]

ROLES = ("sp", "pv", "op")


def candidates_by_name(channels: list[Channel], flagged: Chosen, loop: str | None) -> Candidates:
    """For each role without a flag, the signals whose names suit it best."""
    free = [c for c in channels if c.is_signal and c.name.word and c not in flagged.values()]
    loops: dict[Key, list[Channel]] = defaultdict(list)
    for channel in free:
        loops[channel.name.key].append(channel)
    whole = {key: own for key, own in loops.items() if _is_whole(_by_role(own, {}))}
    key = _chosen_loop(whole, loops, flagged, loop)
    own = _by_role(loops.get(key, []) if key is not None else [], flagged)
    known = [*flagged.values(), *(each[0] for each in own.values() if each)]
    # Names such as "Temp SP" and "Heater output" have nothing in common, and are still one loop.
    loose = [
        channel
        for channel in free
        if channel.name.key == key
        or (channel.name.key not in whole and _may_join(channel, known) and not _is_outlet(channel))
    ]
    found = _by_role(loose, flagged)
    return {role: own[role] or found[role] for role in ROLES if role not in flagged}


def are_of_one_loop(first: Channel, second: Channel) -> bool:
    """FIC101 may drive FV101, but not FV202; and TIC101 is another controller."""
    blocks = [{p for p in c.name.key if re.fullmatch(r"[a-z]{1,3}ca?", p)} for c in (first, second)]
    if all(blocks) and blocks[0].isdisjoint(blocks[1]):
        return False
    numbers = [{part for part in c.name.key if part.isdigit()} for c in (first, second)]
    return numbers[0] <= numbers[1] or numbers[1] <= numbers[0]


def loop_name(chosen: Chosen) -> str | None:
    pv, op = chosen["pv"].name, chosen["op"].name
    is_tag = re.search(r"[^\W\d_].*\d\d", pv.loop)
    return pv.loop if pv.loop and pv.word and (pv.key == op.key or is_tag) else None


def _chosen_loop(
    whole: dict[Key, list[Channel]],
    loops: dict[Key, list[Channel]],
    flagged: Chosen,
    loop: str | None,
) -> Key | None:
    if loop and any(any(part.isdigit() for part in key) or key in whole for key in loops if key):
        return _named_loop(loop, whole or loops, loops)
    for role in ("pv", "op", "sp"):
        if role in flagged and flagged[role].name.word:
            return flagged[role].name.key
    if len(whole) > 1 and not {"pv", "op"} <= set(flagged):
        flag = "--pv COLUMN" if () in whole else "--loop NAME"
        raise Unreadable(f"has several loops: {_names(whole)}. Give {flag}.")
    return next(iter(whole)) if len(whole) == 1 else None


def _named_loop(
    typed: str, likely: dict[Key, list[Channel]], loops: dict[Key, list[Channel]]
) -> Key:
    wanted = tokens_of(typed)
    exact = [key for key in loops if "".join(key) == "".join(wanted)]
    within = [key for key in likely if f" {' '.join(wanted)} " in f" {' '.join(key)} "]
    if len(exact or within) != 1:
        problem = "fits several loops" if exact or within else "is not in the file"
        raise wrong_flag(f"--loop {quoted(typed)} {problem}.", f"Give one of {_names(likely)}.")
    return (exact or within)[0]


def _names(loops: dict[Key, list[Channel]]) -> str:
    return listed(quoted(own[0].name.loop or own[0].title) for own in loops.values())


def _is_whole(candidates: Candidates) -> bool:
    return bool(candidates["pv"] and candidates["op"])


def _may_join(channel: Channel, known: list[Channel]) -> bool:
    return all(are_of_one_loop(channel, other) for other in known)


def _is_outlet(channel: Channel) -> bool:
    """T_out and "Valve pressure" are measured, whatever the other word says."""
    is_doubtful = channel.name.word in (Word.OUTPUT, Word.INPUT, Word.ACTUATOR)
    return is_doubtful and not vocabulary.QUANTITIES.isdisjoint(channel.name.key)


def _by_role(channels: list[Channel], flagged: Chosen) -> Candidates:
    present = {channel.name.word for channel in (*channels, *flagged.values())}

    def first(*ranks: tuple[Word, ...], but: list[Channel]) -> list[Channel]:
        found = ([c for c in channels if c.name.word in rank and c not in but] for rank in ranks)
        return next(filter(None, found), [])

    sp = first((Word.SP,), (Word.TARGET, Word.W, Word.R), but=[])
    has_sp = bool(sp) or "sp" in flagged
    pv = [] if "pv" in flagged else first(*_pv_ranks(present, has_sp, "op" in flagged), but=[])
    op = first(*_op_ranks(present, bool(pv) or "pv" in flagged), but=pv)
    return {"sp": sp, "pv": pv, "op": op}


def _pv_ranks(present: set[Word | None], has_sp: bool, has_op: bool) -> list[tuple[Word, ...]]:
    has_output = has_op or bool(present & {Word.OP, Word.OUTPUT, Word.CO})
    conditions = {
        Word.PV: True,
        Word.ACTUAL: True,
        Word.MV: has_output and Word.CV not in present,
        Word.CV: has_output != (Word.MV in present),
        # A PID block's input is the PV. A plant's input is not, and has no setpoint beside it.
        Word.INPUT: has_sp and has_output,
        Word.X: Word.W in present and Word.U not in present,
        Word.Y: Word.U in present,
    }
    return [(word,) for word, holds in conditions.items() if holds]


def _op_ranks(present: set[Word | None], has_pv: bool) -> list[tuple[Word, ...]]:
    if not has_pv and present & {Word.INPUT, Word.U}:
        return [(Word.OP,), (Word.U,)]
    if not has_pv and Word.ACTUATOR in present and present & {Word.MV, Word.CV}:
        return [(Word.OP,), (Word.OUTPUT,)]
    letters = (Word.U, Word.Y) if has_pv else (Word.U,)
    return [(Word.OP,), (Word.OUTPUT,), (Word.MV, Word.CV), (Word.CO,), letters, (Word.ACTUATOR,)]
