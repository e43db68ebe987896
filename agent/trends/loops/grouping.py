"""Sorts the signals of all files into loops, by their names alone.

Signals are of one loop if their names differ only in the role word. Those that are left are tried
without any description after that word, then by the module that their blocks are in, and last by
ISA letters: FT101 is the PV of FIC101.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from agent.trends.columns import vocabulary
from agent.trends.columns.channels import ROLES, Channel
from agent.trends.columns.modes import ModeLog, mode_rank, mode_tokens
from agent.trends.columns.names import Name, tokens_of
from agent.trends.columns.roles import by_role, is_whole
from agent.trends.columns.vocabulary import Word
from agent.trends.loops.isa_tags import isa_tag
from agent.trends.loops.logs import LogOrigin, SignalLog
from agent.trends.loops.naming import without_a_date
from agent.trends.problems import Notes, listed, quoted

_Key = tuple[str, ...]
_Identified = tuple[_Key, Word]
"""What a signal shares with the others of its loop, and its role word."""
_Identify = Callable[[Name, str], _Identified | None]

_MODE_WORDS = vocabulary.MODE | vocabulary.AUTO | vocabulary.MANUAL | vocabulary.MODE_FILLER
_MODE_WORDS |= vocabulary.FILLER
_OF_A_CONTROLLER = (Word.SP, Word.OP)


@dataclass(eq=False)
class LoopLogs:
    """Holds a loop's signals: for each role, a log from each file that has it."""

    name: str
    key: _Key
    roles: dict[str, list[SignalLog]]
    notes: Notes = field(default_factory=list)
    problem: str = ""
    is_named_by_its_file: bool = False


def grouped(logs: list[SignalLog]) -> tuple[list[LoopLogs], list[SignalLog]]:
    """Returns the loops, among them any that lack PV or the output, and the signals left over."""
    labels = _labels({log.origin for log in logs if not log.channel.name.key or log.modes})
    names = {log: _name_of(log, labels) for log in logs}
    free = [log for log in logs if log.modes is None]
    loops: list[LoopLogs] = []
    for identify in (_by_key, _by_tag, _by_module, _by_isa_letters):
        loops += _whole_loops(free, names, identify, loops)
        taken = {log for loop in loops for own in loop.roles.values() for log in own}
        free = [log for log in free if log not in taken]
    loops += _broken_loops(free, names, {loop.key for loop in loops})
    _add_modes(loops, [log for log in logs if log.modes is not None], labels)
    for loop in loops:
        _keep_one_from_each_file(loop)
    _tell_apart(loops)
    taken = {log for loop in loops for own in loop.roles.values() for log in own}
    return loops, [log for log in logs if log not in taken]


def _labels(origins: set[LogOrigin]) -> dict[LogOrigin, str]:
    """Names the loop of each file with plain headers. Files of several days are of one loop."""
    bare = {o: without_a_date(o.label) or o.folder for o in origins if o.clock.is_dated}
    counts = Counter(bare.values())
    return {o: bare[o] if bare.get(o) and counts[bare[o]] > 1 else o.label for o in origins}


def _name_of(log: SignalLog, labels: dict[LogOrigin, str]) -> Name:
    name = log.channel.name
    if name.key or not name.word:
        return name
    return Name(name.word, labels[log.origin], _key_of(labels[log.origin]))


def _key_of(label: str) -> _Key:
    """Returns the key of a file's name, in which brackets hold no unit."""
    return tuple(tokens_of(re.sub(r"[()\[\]]", " ", label))) or (label,)


def _by_key(name: Name, title: str) -> _Identified | None:
    return (name.key, name.word) if name.word else None


def _by_tag(name: Name, title: str) -> _Identified | None:
    is_tag = re.search(r"[^\W\d_].*\d", name.loop)
    return (tuple(tokens_of(name.loop)), name.word) if name.word and is_tag else None


def _by_module(name: Name, title: str) -> _Identified | None:
    """Joins the blocks of one module, such as FIC101.DACA.PV and FIC101.PIDA.OP."""
    module, block = _module_of(name.loop)
    if not name.word or not isa_tag(module):
        return None
    is_an_input = re.fullmatch(r"AI\d?", block, re.I) and name.word is Word.OUTPUT
    return tuple(tokens_of(module)), Word.ACTUAL if is_an_input else name.word


def _module_of(loop: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.+)[./]([A-Za-z_]+\d?)", loop)
    return (found[1], found[2]) if found else (loop, "")


def _by_isa_letters(name: Name, title: str) -> _Identified | None:
    if (tag := isa_tag(title)) and not (name.word and isa_tag(name.loop)):
        return tag.loop, Word.CO if tag.is_valve else Word.ACTUAL
    if not name.word or not (tag := isa_tag(name.loop)):
        return None
    # A valve's own PV is its position.
    is_a_reading = name.word in (Word.PV, Word.ACTUAL, Word.SP)
    return None if tag.is_valve and is_a_reading else (tag.loop, name.word)


def _whole_loops(
    free: list[SignalLog],
    names: dict[SignalLog, Name],
    identify: _Identify,
    known: list[LoopLogs],
) -> list[LoopLogs]:
    """Returns the new loops among the free signals, and gives known loops a missing setpoint."""
    groups: dict[_Key, dict[Channel, SignalLog]] = defaultdict(dict)
    for log in free:
        if found := identify(names[log], log.channel.title):
            groups[found[0]][replace(log.channel, name=Name(found[1]))] = log
    for loop in known:
        pv = loop.roles["pv"][0]
        found = identify(names[pv], pv.channel.title)
        if found and not loop.roles["sp"] and found[0] in groups:
            group = groups[found[0]]
            loop.roles["sp"] = [group.pop(c) for c in list(group) if c.name.word is Word.SP]
    loops = []
    for group in groups.values():
        if is_whole(candidates := by_role(list(group), {})):
            roles = {role: [group[each] for each in candidates[role]] for role in ROLES}
            loops.append(_loop_of(roles, names, identify))
    return loops


def _loop_of(
    roles: dict[str, list[SignalLog]], names: dict[SignalLog, Name], identify: _Identify
) -> LoopLogs:
    firsts = [roles[role][0] for role in ("pv", "op", "sp") if roles[role]]
    name = names[firsts[0]]
    if identify is _by_module:
        controller = names[firsts[1]]
        return LoopLogs(_module_of(controller.loop)[0], controller.key, roles)
    if identify is not _by_isa_letters:
        is_plain = not firsts[0].channel.name.key
        return LoopLogs(name.loop or "_".join(name.key), name.key, roles, [], "", is_plain)
    tags = [e.channel.title if not isa_tag(names[e].loop) else names[e].loop for e in firsts]
    tag = next((each for each in tags if (t := isa_tag(each)) and t.is_controller), tags[0])
    pv, op = (quoted(log.channel.title) for log in firsts[:2])
    note = f"By their tags, {pv} was taken as the measured value and {op} as the output."
    return LoopLogs(tag, tuple(tokens_of(tag)), roles, [note])


def _broken_loops(
    free: list[SignalLog], names: dict[SignalLog, Name], known: set[_Key]
) -> Iterator[LoopLogs]:
    """Yields the controllers that lack PV or the output. A PV alone may be a mere indicator."""
    groups: dict[_Key, list[SignalLog]] = defaultdict(list)
    for log in free:
        if names[log].word and names[log].key not in known and log.channel.name.key:
            groups[names[log].key].append(log)
    for key, group in groups.items():
        name, words = names[group[0]].loop, {names[log].word for log in group}
        tag = isa_tag(name)
        is_tag = re.search(r"\d", name) and not words.isdisjoint(_OF_A_CONTROLLER)
        if is_tag or (tag and tag.is_controller):
            lacks = "output" if words & {Word.PV, Word.ACTUAL} else "measured value"
            titles = listed(dict.fromkeys(quoted(log.channel.title) for log in group))
            problem = f"The export has no {lacks} of it, only {titles}. Export PV and the output."
            yield LoopLogs(name, key, {"any": group}, problem=problem)


def _add_modes(loops: list[LoopLogs], modes: list[SignalLog], labels: dict[LogOrigin, str]) -> None:
    by_key = {_key_of(loop.name): loop for loop in loops} | {loop.key: loop for loop in loops}
    by_start: dict[_Key, list[LoopLogs]] = defaultdict(list)
    for loop in loops:
        for start in {loop.key[:end] for end in range(1, len(loop.key))}:
            by_start[start].append(loop)
    for log in modes:
        keys = [key or _key_of(labels[log.origin]) for key in _possible_keys(log.channel)]
        found = [by_key[key] for key in keys if key in by_key]
        # A module's mode, FIC101/MODE, is that of its only block, FIC101/PID1.
        found += [by_start[key][0] for key in keys if len(by_start.get(key, ())) == 1]
        if found:
            found[0].roles.setdefault("mode", []).append(log)


def _possible_keys(mode: Channel) -> list[_Key]:
    """Returns what a mode's header may leave as the loop's name, the longest first."""
    if mode.is_mode:
        return [mode.name.key]
    tokens = mode_tokens(mode)
    own = [at for at, token in enumerate(tokens) if token not in _MODE_WORDS]
    if not own:
        return [()]
    starts, ends = range(own[0] + 1), range(own[-1] + 1, len(tokens) + 1)
    return sorted((tuple(tokens[a:b]) for a in starts for b in ends), key=len, reverse=True)


def _keep_one_from_each_file(loop: LoopLogs) -> None:
    several = {}
    for role, logs in loop.roles.items():
        by_origin: dict[LogOrigin, list[SignalLog]] = defaultdict(list)
        for log in sorted(logs, key=_mode_rank, reverse=True) if role == "mode" else logs:
            by_origin[log.origin].append(log)
        if role != "any":
            loop.roles[role] = [own[0] for own in by_origin.values()]
        if role in ROLES and (many := [own for own in by_origin.values() if len(own) > 1]):
            several[role] = [quoted(log.channel.title) for log in many[0]]
    if {"pv", "op"} <= several.keys() and loop.is_named_by_its_file:
        loop.problem = (
            f"It has several columns for PV, {listed(several['pv'])}, and for the output. Put each "
            "loop's name in its headers, as in FIC101.PV."
        )
    loop.notes += [f"Of {listed(titles)}, the first was taken." for titles in several.values()]


def _mode_rank(log: SignalLog) -> tuple[int, ...]:
    return mode_rank(ModeLog(log.channel, log.modes or [], log.values))


def _tell_apart(loops: list[LoopLogs]) -> None:
    """Spells out the whole of names that begin alike, such as "Zone PV 1" and "Zone PV 2"."""
    counts = Counter(loop.name for loop in loops)
    for loop in loops:
        if counts[loop.name] > 1:
            rest = loop.key[len(tokens_of(loop.name)) :] or loop.key
            loop.name = " ".join((loop.name, *rest))
