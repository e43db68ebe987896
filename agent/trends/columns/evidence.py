"""Settles the roles that names leave open, where the values leave no doubt."""

from itertools import permutations

import numpy as np

from agent.lti.arrays import Array
from agent.trends.columns import shapes, vocabulary
from agent.trends.columns.channels import Channel
from agent.trends.columns.names import mentions
from agent.trends.columns.roles import ROLES, Chosen
from agent.trends.columns.vocabulary import Word
from agent.trends.numbers import Numbers
from agent.trends.problems import Unreadable, quoted

_MOST_COMPARED = 12
_BEYOND_DOUBT = (Word.SP, Word.PV, Word.OP)
_TWO_FACED = (Word.OUTPUT, Word.CV, Word.MV)
"""A controller's output to some, and a plant's output or a measured value to others."""
_DRIVES = (Word.ACTUATOR, Word.U, Word.INPUT)


class RoleInference:
    """The values of the signals that names have left over, row by row."""

    def __init__(
        self, channels: list[Channel], numbers: Numbers, flagged: Chosen, named: Chosen
    ) -> None:
        known = flagged | named
        self._numbers, self.known = numbers, known
        self._flagged = flagged
        free = [c for c in channels if c.is_signal and c not in known.values()]
        self.free = [
            c
            for c in free
            if c.name.word in (None, Word.X, Word.U, *vocabulary.WEAK) or _is_outlet(c)
        ]
        every = [*self.free, *known.values()]
        self.is_usable = len(self.free) <= _MOST_COMPARED and all(
            c.rows is None and c.source == every[0].source for c in every
        )

    def values(self, channels: list[Channel]) -> list[Array]:
        columns = [self._numbers.of(channel.column) for channel in channels]
        is_whole = np.all(np.isfinite(columns), axis=0)
        return [column[is_whole] for column in columns]

    def open_roles(self, wants_sp: bool) -> Chosen:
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
    def doubts_the_output(self) -> bool:
        is_named = "op" in self.known and "op" not in self._flagged
        return is_named and "pv" not in self.known and self.known["op"].name.word in _TWO_FACED

    def _plants_output(self) -> Chosen:
        """As in a textbook's reference, output and control."""
        if not self.doubts_the_output or "sp" not in self.known:
            return {}
        sp, output, *others = self.values([self.known["sp"], self.known["op"], *self.free])
        if shapes.follower(sp, [output, *others]) != 0:
            return {}
        drives = [c for c in self.free if c.name.word in _DRIVES] or self.free
        is_driving = shapes.acts_on(sp - output, others[self.free.index(drives[0])])
        return {"pv": self.known["op"], "op": drives[0]} if len(drives) == 1 and is_driving else {}

    def _pv(self) -> Chosen:
        free = [c for c in self.free if c.name.word not in (Word.ACTUATOR, Word.U, Word.TARGET)]
        if "sp" in self.known and free:
            sp, *others = self.values([self.known["sp"], *free])
            if (at := shapes.follower(sp, others)) is not None:
                return {"pv": free[at]}
            if len(free) == 1 and not mentions(free[0].title, vocabulary.QUANTITIES):
                return {}
        if len(free) != 1 or free[0].name.word is Word.INPUT:
            return self._whole_loop() if "sp" not in self.known else {}
        pv, op = self.values([free[0], self.known["op"]])
        is_plausible = len(pv) and not shapes.is_stepwise(pv) and not (np.diff(pv) == 1).all()
        is_measured = mentions(free[0].title, vocabulary.QUANTITIES)
        is_plain = not self.doubts_the_output or (
            is_measured and (self.known["op"].name.word is Word.MV or "sp" in self.known)
        )
        return {"pv": free[0]} if is_plausible and (is_plain or shapes.is_stepwise(op)) else {}

    def _op(self) -> Chosen:
        if "sp" not in self.known:
            return self._whole_loop()
        if len(self.free) != 1:
            return {}
        sp, pv, op = self.values([self.known["sp"], self.known["pv"], self.free[0]])
        return {"op": self.free[0]} if len(sp) > 10 and shapes.acts_on(sp - pv, op) else {}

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
        is_followed = shapes.is_stepwise(sp) and shapes.follower(sp, [pv, op]) == 0
        return is_followed and shapes.acts_on(sp - pv, op)

    def refuse_a_swap(self, chosen: Chosen) -> None:
        """CV, MV, input and output each mean the opposite to somebody."""
        pv, op = chosen["pv"], chosen["op"]
        is_sure = any(c in self._flagged.values() or c.name.word in _BEYOND_DOUBT for c in (pv, op))
        if is_sure or "sp" not in chosen or not self.is_usable:
            return
        sp, *both = self.values([chosen["sp"], pv, op])
        if shapes.follower(sp, both) == 1:
            raise Unreadable(
                f"by its name {quoted(op.title)} is the output, but it follows the setpoint, and "
                f"{quoted(pv.title)} does not. If they are the other way round, give "
                f"--pv {op.as_typed} --op {pv.as_typed}."
            )

    def likely(self) -> Chosen:
        """Not sure enough to go on with, but worth offering."""
        if not self.is_usable or not self.free or self.doubts_the_output:
            return {}
        columns = {channel: self.values([channel])[0] for channel in self.free}
        columns = {channel: values for channel, values in columns.items() if len(values)}
        steady = [c for c, v in columns.items() if shapes.is_stepwise(v) and v.any()]
        moving = [c for c, v in columns.items() if not shapes.is_stepwise(v)]
        moving = [channel for channel in moving if channel.name.word not in _DRIVES]
        moving.sort(key=lambda channel: -np.ptp(columns[channel]))
        steady.sort(key=lambda channel: not np.ptp(columns[channel]))
        # One steady signal beside two that move is as likely the setpoint of a closed loop.
        is_open_loop = len(columns) != 3 or len(moving) != 2
        ranked = {"pv": moving, "op": steady} if is_open_loop else {}
        return {
            role: found[0] for role, found in ranked.items() if found and role not in self.known
        }


def _is_outlet(channel: Channel) -> bool:
    is_of_no_loop = not channel.name.key or mentions(channel.title, vocabulary.QUANTITIES)
    return channel.name.word is Word.OUTPUT and is_of_no_loop
