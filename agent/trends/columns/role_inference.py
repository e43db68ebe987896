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
from agent.trends.cells import CellKind
from agent.trends.columns import vocabulary
from agent.trends.columns.behaviour import acts_on, follower, is_derived, is_stepwise
from agent.trends.columns.channels import ROLES, Channel, Chosen
from agent.trends.columns.comparison import SideBySide
from agent.trends.columns.names import mentions
from agent.trends.columns.suggestion import suggested
from agent.trends.columns.vocabulary import Word
from agent.trends.problems import Unreadable, quoted

_MAX_COMPARED = 12
_UNAMBIGUOUS = (Word.SP, Word.PV, Word.OP)
_AMBIGUOUS_OUTPUTS = (Word.OUTPUT, Word.CV, Word.MV)
"""A controller's output to some, and a plant's output or a measured value to others."""
_DRIVES = (Word.ACTUATOR, Word.U, Word.INPUT)


class RoleInference:
    """Tests the unassigned signals for behaving like a setpoint, a PV or an output."""

    def __init__(
        self, channels: list[Channel], comparison: SideBySide, given: Chosen, named: Chosen
    ) -> None:
        known = given | named
        self._comparison, self.known = comparison, known
        self.values = comparison.values
        self._given = given
        free = [c for c in channels if c.is_signal and c not in known.values()]
        free = [channel for channel in free if comparison.has_numbers(channel)]
        self.free = [
            c
            for c in free
            if c.name.word in (None, Word.X, Word.U, *vocabulary.WEAK) or _may_be_a_plant_output(c)
        ]
        self.is_usable = len(self.free) <= _MAX_COMPARED

    def has_numbers(self, channel: Channel) -> bool:
        """Returns True if the user could name this channel as a signal."""
        is_numeric = channel.rows is not None or channel.column.kind is CellKind.NUMBER
        return is_numeric and self._comparison.has_numbers(channel)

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
        if follower(sp, [output, *others]) != 0:
            return {}
        drives = [c for c in self.free if c.name.word in _DRIVES] or self.free
        is_driving = acts_on(sp - output, others[self.free.index(drives[0])])
        return {"pv": self.known["op"], "op": drives[0]} if len(drives) == 1 and is_driving else {}

    def _pv(self) -> Chosen:
        free = [c for c in self.free if c.name.word not in (Word.ACTUATOR, Word.U, Word.TARGET)]
        # A name such as "Heater temperature" has an actuator's word, and is a measurement.
        sensors = [c for c in self.free if c in free or _is_an_actuators_sensor(c)]
        if "sp" in self.known and sensors:
            sp, *others = self.values([self.known["sp"], *sensors])
            if (at := follower(sp, others)) is not None:
                return {"pv": sensors[at]}
            if len(free) == 1 and not mentions(free[0].title, vocabulary.QUANTITIES):
                return {}
        if len(free) != 1 or free[0].name.word is Word.INPUT:
            return self._whole_loop() if "sp" not in self.known else {}
        pv, op = self.values([free[0], self.known["op"]])
        is_plausible = len(pv) and not is_stepwise(pv) and not (np.diff(pv) == 1).all()
        is_measured = mentions(free[0].title, vocabulary.QUANTITIES)
        is_plain = not self.is_output_ambiguous or (
            is_measured and (self.known["op"].name.word is Word.MV or "sp" in self.known)
        )
        return {"pv": free[0]} if is_plausible and (is_plain or is_stepwise(op)) else {}

    def _op(self) -> Chosen:
        if "sp" not in self.known:
            return self._whole_loop()
        if len(self.free) != 1:
            return {}
        sp, pv, op = self.values([self.known["sp"], self.known["pv"], self.free[0]])
        return {"op": self.free[0]} if len(sp) > 10 and _controls(sp, pv, op) else {}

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
        is_followed = is_stepwise(sp) and follower(sp, [pv, op]) == 0
        return is_followed and _controls(sp, pv, op)

    def refuse_a_swap(self, chosen: Chosen) -> None:
        """Refuses a choice whose output follows the setpoint.

        CV, MV, input and output each mean the opposite to somebody.
        """
        pv, op = chosen["pv"], chosen["op"]
        is_sure = any(c in self._given.values() or c.name.word in _UNAMBIGUOUS for c in (pv, op))
        if is_sure or "sp" not in chosen or not self.is_usable:
            return
        sp, *both = self.values([chosen["sp"], pv, op])
        if follower(sp, both) == 1:
            raise Unreadable(
                f"by its name {quoted(op.title)} is the output, but it follows the setpoint, and "
                f"{quoted(pv.title)} does not. If they are the other way round, give "
                f"{Option('pv', op.as_typed)} {Option('op', pv.as_typed)}."
            )

    def likely(self) -> Chosen:
        """Returns a guess at the missing roles, to offer to the user but not to act on."""
        if not self.is_usable or not self.free or self.is_output_ambiguous:
            return {}
        every = [*self.free, *self.known.values()]
        return suggested(dict(zip(every, self.values(every), strict=True)), self.known)


def _controls(sp: Array, pv: Array, op: Array) -> bool:
    return acts_on(sp - pv, op) and not is_derived(op, sp - pv, pv)


def _is_an_actuators_sensor(channel: Channel) -> bool:
    return channel.name.word is Word.ACTUATOR and mentions(channel.title, vocabulary.QUANTITIES)


def _may_be_a_plant_output(channel: Channel) -> bool:
    is_of_no_loop = not channel.name.key or mentions(channel.title, vocabulary.QUANTITIES)
    return channel.name.word is Word.OUTPUT and is_of_no_loop
