"""Chooses the loop's signals: by flag, then by name, then by their values. Or asks."""

from itertools import permutations

from agent.trends.cells import CellKind
from agent.trends.columns.channels import Channel, catalogue, named_by
from agent.trends.columns.evidence import RoleInference
from agent.trends.columns.roles import (
    ROLES,
    Candidates,
    Chosen,
    are_of_one_loop,
    candidates_by_name,
)
from agent.trends.numbers import Numbers
from agent.trends.problems import Notes, Unreadable, quoted, wrong_flag
from agent.trends.times.merge import ROLE_WORDS
from agent.trends.trend import Hints


def choose(channels: list[Channel], numbers: Numbers, hints: Hints, notes: Notes) -> Chosen:
    wants_sp = (hints.sp or "").strip().lower() != "none"
    flagged = _flagged(channels, hints, wants_sp)
    candidates = candidates_by_name(channels, flagged, hints.loop)
    if candidates.get("sp") and candidates["sp"][0].column.kind is CellKind.EMPTY:
        notes.append(f"{quoted(candidates['sp'][0].title)} is empty, so there is no setpoint.")
        wants_sp = False
    if not wants_sp:
        candidates.pop("sp", None)
    named = {role: found[0] for role, found in candidates.items() if len(found) == 1}
    if len(named.keys() & {"pv", "op"}) == 2 and not are_of_one_loop(named["pv"], named["op"]):
        del named["op"]
    evidence = RoleInference(channels, numbers, flagged, named)
    if all(len(found) < 2 for found in candidates.values()):
        seen = evidence.open_roles(wants_sp)
        chosen = flagged | named | seen
        if "pv" in chosen and "op" in chosen:
            evidence.refuse_a_swap(chosen)
            _note(seen, notes)
            return {role: chosen[role] for role in ROLES if role in chosen}
    raise Unreadable(_question(channels, candidates, evidence))


def _flagged(channels: list[Channel], hints: Hints, wants_sp: bool) -> Chosen:
    typed = {"sp": hints.sp if wants_sp else None, "pv": hints.pv, "op": hints.op}
    flagged = {role: named_by(f"--{role}", text, channels) for role, text in typed.items() if text}
    for (role, channel), (other_role, other) in permutations(flagged.items(), 2):
        if channel is other:
            seen = f"--{role} and --{other_role} both name {quoted(channel.title)}."
            raise wrong_flag(seen, "Give each its own column.")
    return flagged


def _note(seen: Chosen, notes: Notes) -> None:
    for role, channel in seen.items():
        notes.append(
            f"The {ROLE_WORDS[role]} is taken from {quoted(channel.title)} by its values, not by "
            f"its name; --{role} names another."
        )


def _question(channels: list[Channel], candidates: Candidates, evidence: RoleInference) -> str:
    for role, found in candidates.items():
        if len(found) > 1:
            return (
                f"has several columns that may be the {ROLE_WORDS[role]}: {catalogue(found)}. "
                f"Give one, as in --{role} {found[0].number}."
            )
    missing = [role for role in ("pv", "op") if role not in evidence.known]
    missing += ["op"] * evidence.doubts_the_output
    filled = [channel for channel in channels if channel.column.kind is not CellKind.EMPTY]
    roles = " and which the ".join(ROLE_WORDS[role] for role in missing)
    among = f", among {catalogue(filled)}" if filled else ""
    ending = "." if "sp" in evidence.known else ", and --sp COLUMN if one is a setpoint."
    return f"does not say which is the {roles}{among}. {_offer(missing, evidence.likely())}{ending}"


def _offer(missing: list[str], likely: Chosen) -> str:
    flags = " ".join(f"--{r} {likely[r].as_typed if r in likely else 'COLUMN'}" for r in missing)
    if not likely:
        return f"Give {flags}"
    guess = " and ".join(f"{quoted(c.title)} as the {ROLE_WORDS[r]}" for r, c in likely.items())
    return f"Their shapes suggest {guess}. If that is right, give {flags}"
