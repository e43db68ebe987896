"""Infers from their values the roles of signals whose names do not give them.

PV is the one column that stays near the setpoint, or the only one left. A column called output, CV
or MV is PV if it stays near the setpoint and no other is named so. The output is the only column
left, if it moves as a PI controller's would. Three unnamed columns are taken only if one is steady,
one stays on it, and the third acts on their difference.
"""

from itertools import permutations

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.columns import vocabulary
from agent.trends.columns.channels import ROLES, Channel, Chosen
from agent.trends.columns.names import mentions
from agent.trends.columns.vocabulary import Word
from agent.trends.numbers import Numbers
from agent.trends.problems import Unreadable, quoted

_MAX_COMPARED = 12
_UNAMBIGUOUS = (Word.SP, Word.PV, Word.OP)
_AMBIGUOUS_OUTPUTS = (Word.OUTPUT, Word.CV, Word.MV)
"""A controller's output to some, and a plant's output or a measured value to others."""
_DRIVES = (Word.ACTUATOR, Word.U, Word.INPUT)


_MIN_ROWS = 10


class RoleInference:
    """Tests the unassigned signals for behaving like a setpoint, a PV or an output."""

    def __init__(
        self, channels: list[Channel], numbers: Numbers, given: Chosen, named: Chosen
    ) -> None:
        known = given | named
        self._numbers, self.known = numbers, known
        self._given = given
        free = [c for c in channels if c.is_signal and c not in known.values()]
        self.free = [
            c
            for c in free
            if c.name.word in (None, Word.X, Word.U, *vocabulary.WEAK) or _may_be_a_plant_output(c)
        ]
        every = [*self.free, *known.values()]
        self.is_usable = len(self.free) <= _MAX_COMPARED and all(
            c.rows is None and c.source == every[0].source for c in every
        )

    def values(self, channels: list[Channel]) -> list[Array]:
        columns = [self._numbers.of(channel.column) for channel in channels]
        is_whole = np.all(np.isfinite(columns), axis=0)
        return [column[is_whole] for column in columns]

    def open_roles(self, wants_sp: bool) -> Chosen:
        """Returns the missing roles that the values settle unambiguously."""
        if not self.is_usable or not self.free:
            return {}
        missing = {"pv", "op"} - set(self.known)
        if missing == {"pv"}:
            return self._plants_output() or self._pv()
        if missing == {"op"}:
            return self._op()
        if missing:
            return self._whole_loop() if wants_sp else {}
        return self._sp() if wants_sp and "sp" not in self.known else {}

    @property
    def is_output_ambiguous(self) -> bool:
        is_named = "op" in self.known and "op" not in self._given
        return (
            is_named and "pv" not in self.known and self.known["op"].name.word in _AMBIGUOUS_OUTPUTS
        )

    def _plants_output(self) -> Chosen:
        """Detects the textbook's naming (reference, output, control), where "output" is PV."""
        if not self.is_output_ambiguous or "sp" not in self.known:
            return {}
        sp, output, *others = self.values([self.known["sp"], self.known["op"], *self.free])
        if _follower(sp, [output, *others]) != 0:
            return {}
        drives = [c for c in self.free if c.name.word in _DRIVES] or self.free
        is_driving = _acts_on(sp - output, others[self.free.index(drives[0])])
        return {"pv": self.known["op"], "op": drives[0]} if len(drives) == 1 and is_driving else {}

    def _pv(self) -> Chosen:
        free = [c for c in self.free if c.name.word not in (Word.ACTUATOR, Word.U, Word.TARGET)]
        if "sp" in self.known and free:
            sp, *others = self.values([self.known["sp"], *free])
            if (at := _follower(sp, others)) is not None:
                return {"pv": free[at]}
            if len(free) == 1 and not mentions(free[0].title, vocabulary.QUANTITIES):
                return {}
        if len(free) != 1 or free[0].name.word is Word.INPUT:
            return self._whole_loop() if "sp" not in self.known else {}
        pv, op = self.values([free[0], self.known["op"]])
        is_plausible = len(pv) and not _is_stepwise(pv) and not (np.diff(pv) == 1).all()
        is_measured = mentions(free[0].title, vocabulary.QUANTITIES)
        is_plain = not self.is_output_ambiguous or (
            is_measured and (self.known["op"].name.word is Word.MV or "sp" in self.known)
        )
        return {"pv": free[0]} if is_plausible and (is_plain or _is_stepwise(op)) else {}

    def _op(self) -> Chosen:
        if "sp" not in self.known:
            return self._whole_loop()
        if len(self.free) != 1:
            return {}
        sp, pv, op = self.values([self.known["sp"], self.known["pv"], self.free[0]])
        return {"op": self.free[0]} if len(sp) > 10 and _acts_on(sp - pv, op) else {}

    def _sp(self) -> Chosen:
        found = [c for c in self.free if self._is_a_loop(self.known | {"sp": c})]
        return {"sp": found[0]} if len(found) == 1 else {}

    def _whole_loop(self) -> Chosen:
        roles = [role for role in ROLES if role not in self.known]
        if len(self.free) != len(roles):
            return {}
        ways = [dict(zip(roles, order, strict=True)) for order in permutations(self.free)]
        loops = [way for way in ways if self._is_a_loop(self.known | way)]
        return loops[0] if len(loops) == 1 else {}

    def _is_a_loop(self, way: Chosen) -> bool:
        sp, pv, op = self.values([way[role] for role in ROLES])
        is_followed = _is_stepwise(sp) and _follower(sp, [pv, op]) == 0
        return is_followed and _acts_on(sp - pv, op)

    def refuse_a_swap(self, chosen: Chosen) -> None:
        """Refuses a choice whose output follows the setpoint.

        CV, MV, input and output each mean the opposite to somebody.
        """
        pv, op = chosen["pv"], chosen["op"]
        is_sure = any(c in self._given.values() or c.name.word in _UNAMBIGUOUS for c in (pv, op))
        if is_sure or "sp" not in chosen or not self.is_usable:
            return
        sp, *both = self.values([chosen["sp"], pv, op])
        if _follower(sp, both) == 1:
            raise Unreadable(
                f"by its name {quoted(op.title)} is the output, but it follows the setpoint, and "
                f"{quoted(pv.title)} does not. If they are the other way round, give "
                f"{Option('pv', op.as_typed)} {Option('op', pv.as_typed)}."
            )

    def likely(self) -> Chosen:
        """Returns a guess at the missing roles, to offer to the user but not to act on."""
        if not self.is_usable or not self.free or self.is_output_ambiguous:
            return {}
        columns = {channel: self.values([channel])[0] for channel in self.free}
        columns = {channel: values for channel, values in columns.items() if len(values)}
        steady = [c for c, v in columns.items() if _is_stepwise(v) and v.any()]
        moving = [c for c, v in columns.items() if not _is_stepwise(v)]
        moving = [channel for channel in moving if channel.name.word not in _DRIVES]
        moving.sort(key=lambda channel: -np.ptp(columns[channel]))
        steady.sort(key=lambda channel: not np.ptp(columns[channel]))
        # One steady signal beside two that move is as likely the setpoint of a closed loop.
        is_open_loop = len(columns) != 3 or len(moving) != 2
        ranked = {"pv": moving, "op": steady} if is_open_loop else {}
        return {
            role: found[0] for role, found in ranked.items() if found and role not in self.known
        }


def _may_be_a_plant_output(channel: Channel) -> bool:
    is_of_no_loop = not channel.name.key or mentions(channel.title, vocabulary.QUANTITIES)
    return channel.name.word is Word.OUTPUT and is_of_no_loop


def _is_stepwise(values: Array) -> bool:
    """Returns True if steady but for a few moves, like a setpoint or an output in manual."""
    moves = int(np.count_nonzero(np.diff(values)))
    return len(values) >= _MIN_ROWS and moves <= len(values) / 20 + 1


def _distance(sp: Array, values: Array) -> float:
    return float(np.median(np.abs(sp - values)))


def _follows(sp: Array, values: Array) -> bool:
    if _is_stepwise(values):
        return False
    if np.ptp(sp) == 0:
        return _distance(sp, values) <= 0.05 * abs(float(sp[0]))
    is_near = _distance(sp, values) <= max(0.1 * np.median(np.abs(sp)), 0.3 * np.ptp(sp))
    return bool(is_near and np.corrcoef(sp, values)[0, 1] > 0.3)


def _follower(sp: Array, others: list[Array]) -> int | None:
    """Returns the index of the signal that tracks the setpoint, if no other comes near."""
    if len(sp) < _MIN_ROWS:
        return None
    order = sorted(range(len(others)), key=lambda at: _distance(sp, others[at]))
    if not order or not _follows(sp, others[order[0]]):
        return None
    nearest = _distance(sp, others[order[0]])
    return order[0] if all(_distance(sp, others[at]) > 3 * nearest for at in order[1:]) else None


def _acts_on(error: Array, values: Array) -> bool:
    """Returns True if a PI law on the error explains the signal, and it is not the error itself."""
    is_the_error = min(np.ptp(values - error), np.ptp(values + error)) < np.ptp(error) / 20
    if _is_stepwise(values) or is_the_error:
        return False
    total = np.cumsum(error)
    for lag in {1, len(error) // 200 + 1, len(error) // 40 + 1}:
        moves = values[lag:] - values[:-lag]
        causes = np.column_stack([each[lag:] - each[:-lag] for each in (error, total)])
        residual = moves - causes @ np.linalg.lstsq(causes, moves)[0]
        # The fewer the independent moves, the more of them chance can explain.
        if residual @ residual < (0.7 if len(moves) >= 100 * lag else 0.4) * (moves @ moves):
            return True
    return False
