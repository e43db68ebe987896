"""Chooses the setpoint, PV and output: by the user's options, then by name, then by value.

SP, PV and OP and their translations always count. Other names count only beside others: CV or MV is
PV beside another name for the output, and is the output beside a PV; Input is PV beside a setpoint
and an output; X beside W and y beside u are PV. Limits, modes and qualities are never taken, nor is
a tag with another loop's number.
"""

import re
from collections import defaultdict
from itertools import permutations

from agent.core.remedies import Option
from agent.trends.cells import CellKind
from agent.trends.columns import vocabulary
from agent.trends.columns.channels import ROLES, Channel, Chosen, catalogue, named_by
from agent.trends.columns.names import tokens_of
from agent.trends.columns.role_inference import RoleInference
from agent.trends.columns.vocabulary import Word
from agent.trends.numbers import Numbers
from agent.trends.problems import Notes, Unreadable, listed, quoted, usage_error
from agent.trends.times.merge import ROLE_WORDS
from agent.trends.trend import Hints

Candidates = dict[str, list[Channel]]
Key = tuple[str, ...]


def choose(channels: list[Channel], numbers: Numbers, hints: Hints, notes: Notes) -> Chosen:
    """Returns the channel for each role. Raises `Unreadable` with a question if that is unclear."""
    wants_sp = (hints.sp or "").strip().lower() != "none"
    given = _named_by_options(channels, hints, wants_sp)
    candidates = _candidates_by_name(channels, given, hints.loop)
    if candidates.get("sp") and candidates["sp"][0].column.kind is CellKind.EMPTY:
        notes.append(f"{quoted(candidates['sp'][0].title)} is empty, so there is no setpoint.")
        wants_sp = False
    if not wants_sp:
        candidates.pop("sp", None)
    named = {role: found[0] for role, found in candidates.items() if len(found) == 1}
    if len(named.keys() & {"pv", "op"}) == 2 and not _are_of_one_loop(named["pv"], named["op"]):
        del named["op"]
    inference = RoleInference(channels, numbers, given, named)
    if all(len(found) < 2 for found in candidates.values()):
        seen = inference.open_roles(wants_sp)
        chosen = given | named | seen
        if "pv" in chosen and "op" in chosen:
            inference.refuse_a_swap(chosen)
            _note_inferred(seen, notes)
            return {role: chosen[role] for role in ROLES if role in chosen}
    raise Unreadable(_question(channels, candidates, inference))


def _named_by_options(channels: list[Channel], hints: Hints, wants_sp: bool) -> Chosen:
    typed = {"sp": hints.sp if wants_sp else None, "pv": hints.pv, "op": hints.op}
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


def _question(channels: list[Channel], candidates: Candidates, inference: RoleInference) -> str:
    for role, found in candidates.items():
        if len(found) > 1:
            return (
                f"has several columns that may be the {ROLE_WORDS[role]}: {catalogue(found)}. "
                f"Give one, as in {Option(role, str(found[0].number))}."
            )
    missing = [role for role in ("pv", "op") if role not in inference.known]
    missing += ["op"] * inference.is_output_ambiguous
    filled = [channel for channel in channels if channel.column.kind is not CellKind.EMPTY]
    roles = " and which the ".join(ROLE_WORDS[role] for role in missing)
    among = f", among {catalogue(filled)}" if filled else ""
    sp = "" if "sp" in inference.known else f", and {Option('sp', 'COLUMN')} if one is a setpoint"
    return f"does not say which is the {roles}{among}. {_offer(missing, inference.likely())}{sp}."


def _offer(missing: list[str], likely: Chosen) -> str:
    options = " ".join(
        str(Option(role, likely[role].as_typed if role in likely else "COLUMN")) for role in missing
    )
    if not likely:
        return f"Give {options}"
    guess = " and ".join(f"{quoted(c.title)} as the {ROLE_WORDS[r]}" for r, c in likely.items())
    return f"Their shapes suggest {guess}. If that is right, give {options}"


def _candidates_by_name(channels: list[Channel], given: Chosen, loop: str | None) -> Candidates:
    """Returns, for each role that the user left open, the signals whose names suit it best."""
    free = [c for c in channels if c.is_signal and c.name.word and c not in given.values()]
    loops: dict[Key, list[Channel]] = defaultdict(list)
    for channel in free:
        loops[channel.name.key].append(channel)
    whole = {key: own for key, own in loops.items() if _is_whole(_by_role(own, {}))}
    key = _chosen_loop(whole, loops, given, loop)
    own = _by_role(loops.get(key, []) if key is not None else [], given)
    known = [*given.values(), *(each[0] for each in own.values() if each)]
    # Names such as "Temp SP" and "Heater output" have nothing in common, and are still one loop.
    loose = [
        channel
        for channel in free
        if channel.name.key == key
        or (channel.name.key not in whole and _may_join(channel, known) and not _is_outlet(channel))
    ]
    found = _by_role(loose, given)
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
    within = [key for key in likely if f" {' '.join(wanted)} " in f" {' '.join(key)} "]
    if len(exact or within) != 1:
        problem = "fits several loops" if exact or within else "is not in the file"
        raise usage_error(
            f"{Option('loop')} {quoted(typed)} {problem}.", f"Give one of {_names(likely)}."
        )
    return (exact or within)[0]


def _names(loops: dict[Key, list[Channel]]) -> str:
    return listed(quoted(own[0].name.loop or own[0].title) for own in loops.values())


def _is_whole(candidates: Candidates) -> bool:
    return bool(candidates["pv"] and candidates["op"])


def _may_join(channel: Channel, known: list[Channel]) -> bool:
    return all(_are_of_one_loop(channel, other) for other in known)


def _is_outlet(channel: Channel) -> bool:
    """Returns True for a name such as T_out or "Valve pressure", which is a measurement."""
    is_ambiguous = channel.name.word in (Word.OUTPUT, Word.INPUT, Word.ACTUATOR)
    return is_ambiguous and not vocabulary.QUANTITIES.isdisjoint(channel.name.key)


def _by_role(channels: list[Channel], given: Chosen) -> Candidates:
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
