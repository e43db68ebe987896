"""Chooses the setpoint, PV and output: by the user's options, then by name, then by value.

SP, PV and OP and their translations always count. Other names count only beside others: CV or MV is
PV beside another name for the output, and is the output beside a PV; Input is PV beside a setpoint
and an output; X beside W and y beside u are PV. Limits, modes and qualities are never taken, nor is
a tag with another loop's number.
"""

import re
from collections import defaultdict
from itertools import permutations, product

from agent.core.remedies import Option
from agent.trends.cells import CellKind
from agent.trends.columns import questions, vocabulary
from agent.trends.columns.channels import ROLES, Channel, Chosen, named_by
from agent.trends.columns.comparison import SideBySide
from agent.trends.columns.names import tokens_of
from agent.trends.columns.role_inference import RoleInference
from agent.trends.columns.vocabulary import Word
from agent.trends.problems import Notes, Unreadable, listed, quoted, usage_error
from agent.trends.times.merge import ROLE_WORDS
from agent.trends.trend import Hints

Candidates = dict[str, list[Channel]]
Key = tuple[str, ...]

_EXTRA_ROLES = ("mode", "disturbance")


def choose(channels: list[Channel], comparison: SideBySide, hints: Hints, notes: Notes) -> Chosen:
    """Returns the channel for each role. Raises `Unreadable` with a question if that is unclear.

    The mode and the disturbance are among them only if the user has named them.
    """
    given = _named_by_options(channels, hints)
    extras = {role: given.pop(role) for role in _EXTRA_ROLES if role in given}
    _refuse_the_loops_own(extras, channels, given, hints.loop)
    rest = [channel for channel in channels if channel not in extras.values()]
    try:
        return _loop_among(rest, given, comparison, hints, notes) | extras
    except Unreadable as problem:
        aside = (f" {Option(role)} has taken {quoted(c.title)}." for role, c in extras.items())
        raise Unreadable(f"{problem}{''.join(aside)}") from None


def is_declined(typed: str | None) -> bool:
    """Returns True if the user has given "none" for a column."""
    return (typed or "").strip().lower() == "none"


def _loop_among(
    channels: list[Channel], given: Chosen, comparison: SideBySide, hints: Hints, notes: Notes
) -> Chosen:
    wants_sp = not is_declined(hints.sp)
    candidates = _candidates_by_name(channels, given, hints.loop)
    if candidates.get("sp") and candidates["sp"][0].column.kind is CellKind.EMPTY:
        notes.append(f"{quoted(candidates['sp'][0].title)} is empty, so there is no setpoint.")
        wants_sp = False
    if not wants_sp:
        candidates.pop("sp", None)
    named = {role: found[0] for role, found in candidates.items() if len(found) == 1}
    if len(named.keys() & {"pv", "op"}) == 2 and not _are_of_one_loop(named["pv"], named["op"]):
        del named["op"]
    for role, found in candidates.items():
        if len(found) > 1:
            raise Unreadable(questions.which_of(role, found))
    inference = RoleInference(channels, comparison, given, named)
    seen = inference.open_roles(wants_sp)
    chosen = given | named | seen
    if "pv" not in chosen or "op" not in chosen:
        raise Unreadable(questions.open_roles(channels, inference))
    inference.refuse_a_swap(chosen)
    _note_inferred(seen, notes)
    return {role: chosen[role] for role in ROLES if role in chosen}


def _refuse_the_loops_own(
    extras: Chosen, channels: list[Channel], given: Chosen, loop: str | None
) -> None:
    """Refuses a mode or a disturbance that by its name is a signal of the loop itself."""
    try:
        candidates = _candidates_by_name(channels, given, loop) if extras else {}
    except Unreadable:
        return  # Of several loops, it may belong to one that is not meant.
    own = given | {role: found[0] for role, found in candidates.items() if len(found) == 1}
    keys = [channel.name.key for channel in own.values()]
    for (extra, channel), (role, other) in product(extras.items(), own.items()):
        if channel is other and keys.count(channel.name.key) > 1:
            raise usage_error(
                f"{Option(extra)} names {quoted(channel.title)}, which is the loop's "
                f"{ROLE_WORDS[role]}.",
                f"Give another column, or name the {ROLE_WORDS[role]} with {Option(role)}.",
            )


def _named_by_options(channels: list[Channel], hints: Hints) -> Chosen:
    optional = {"sp": hints.sp, "mode": hints.mode, "disturbance": hints.disturbance}
    typed = {role: text for role, text in optional.items() if not is_declined(text)}
    typed |= {"pv": hints.pv, "op": hints.op}
    given = {role: named_by(role, text, channels) for role, text in typed.items() if text}
    for (role, channel), (other_role, other) in permutations(given.items(), 2):
        if channel is other:
            seen = f"{Option(role)} and {Option(other_role)} both name {quoted(channel.title)}."
            raise usage_error(seen, "Give each its own column.")
    return given


def _note_inferred(seen: Chosen, notes: Notes) -> None:
    for role, channel in seen.items():
        notes.append(
            f"The {ROLE_WORDS[role]} is taken from {quoted(channel.title)} by its values, not by "
            f"its name; {Option(role)} names another."
        )


def _candidates_by_name(channels: list[Channel], given: Chosen, loop: str | None) -> Candidates:
    """Returns, for each role that the user left open, the signals whose names suit it best."""
    free = [c for c in channels if c.is_signal and c.name.word and c not in given.values()]
    loops: dict[Key, list[Channel]] = defaultdict(list)
    for channel in free:
        loops[channel.name.key].append(channel)
    whole = {key: own for key, own in loops.items() if is_whole(by_role(own, {}))}
    key = _chosen_loop(whole, loops, given, loop)
    own = by_role(loops.get(key, []) if key is not None else [], given)
    known = [*given.values(), *(each[0] for each in own.values() if each)]
    # Names such as "Temp SP" and "Heater output" have nothing in common, and are still one loop.
    loose = [
        channel
        for channel in free
        if channel.name.key == key
        or (channel.name.key not in whole and _may_join(channel, known) and not _is_outlet(channel))
    ]
    found = by_role(loose, given)
    return {role: own[role] or found[role] for role in ROLES if role not in given}


def _are_of_one_loop(first: Channel, second: Channel) -> bool:
    """Returns True if the tags can be of one loop: FIC101 and FV101, but not FV202 or TIC101."""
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
    given: Chosen,
    loop: str | None,
) -> Key | None:
    if loop and any(any(part.isdigit() for part in key) or key in whole for key in loops if key):
        return _named_loop(loop, whole or loops, loops)
    for role in ("pv", "op", "sp"):
        if role in given and given[role].name.word:
            return given[role].name.key
    if len(whole) > 1 and not {"pv", "op"} <= set(given):
        option = Option("pv", "COLUMN") if () in whole else Option("loop", "NAME")
        raise Unreadable(f"has several loops: {_names(whole)}. Give {option}.")
    return next(iter(whole)) if len(whole) == 1 else None


def _named_loop(
    typed: str, likely: dict[Key, list[Channel]], loops: dict[Key, list[Channel]]
) -> Key:
    wanted = tokens_of(typed)
    exact = [key for key in loops if "".join(key) == "".join(wanted)]
    exact = exact or [key for key, own in likely.items() if tokens_of(own[0].name.loop) == wanted]
    within = [key for key in likely if f" {' '.join(wanted)} " in f" {' '.join(key)} "]
    if len(exact or within) != 1:
        problem = "fits several loops" if exact or within else "is not in the file"
        raise usage_error(
            f"{Option('loop')} {quoted(typed)} {problem}.", f"Give one of {_names(likely)}."
        )
    return (exact or within)[0]


def _names(loops: dict[Key, list[Channel]]) -> str:
    """Lists loops by names that the user can give. Where the front is the same, all parts count."""
    names = [own[0].name.loop or own[0].title for own in loops.values()]
    pairs = zip(names, loops, strict=True)
    return listed(quoted("_".join(key) if names.count(name) > 1 else name) for name, key in pairs)


def is_whole(candidates: Candidates) -> bool:
    return bool(candidates["pv"] and candidates["op"])


def _may_join(channel: Channel, known: list[Channel]) -> bool:
    return all(_are_of_one_loop(channel, other) for other in known)


def _is_outlet(channel: Channel) -> bool:
    """Returns True for a name such as T_out or "Valve pressure", which is a measurement."""
    is_ambiguous = channel.name.word in (Word.OUTPUT, Word.INPUT, Word.ACTUATOR)
    return is_ambiguous and not vocabulary.QUANTITIES.isdisjoint(channel.name.key)


def by_role(channels: list[Channel], given: Chosen) -> Candidates:
    """Returns, for each role, those of one loop's channels whose role words suit it best."""
    present = {channel.name.word for channel in (*channels, *given.values())}

    def first(*ranks: tuple[Word, ...], but: list[Channel]) -> list[Channel]:
        found = ([c for c in channels if c.name.word in rank and c not in but] for rank in ranks)
        return next(filter(None, found), [])

    sp = first((Word.SP,), (Word.TARGET, Word.W, Word.R), but=[])
    has_sp = bool(sp) or "sp" in given
    pv = [] if "pv" in given else first(*_pv_ranks(present, has_sp, "op" in given), but=[])
    op = first(*_op_ranks(present, bool(pv) or "pv" in given), but=pv)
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
