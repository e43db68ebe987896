"""Measures what a client's changes do to the output, by running copies of the block."""

from collections.abc import Sequence, Set

from hil_sim.blocks.base import MANUAL, SimulatedBlock
from hil_sim.blocks.iec import IecBlock
from hil_sim.record import CLIENT, By, Written

_BY_HAND = ("manual_op", "op")


class BumpMeter:
    """Measures the bump from the writes between two scans, on two copies of the block."""

    def __init__(self, block: SimulatedBlock) -> None:
        self._before = block.copy()
        self.writes: list[Written] = []

    def size(self, pvs: Set[float]) -> float | None:
        """Returns the bump, or None unless the client changed a setting, the bias or the mode.

        What the setpoint, PV and the block's own rounding did meanwhile is no bump, so the least
        of the cases with and without them counts. `pvs` are PV as it is, as it was, and as it would
        be on a straight course, which is what a velocity form's derivative takes for no news.
        """
        all_but_sp = tuple(w for w in self.writes if not (w.by in CLIENT and w.tag == "sp"))
        if not self._changes_anything(all_but_sp):
            return None
        cases = {all_but_sp, tuple(self.writes)}
        cases |= {tuple(w for w in writes if w.by is not By.BLOCK) for writes in cases}
        return min(self._difference(writes, each) for writes in cases for each in pvs)

    def _changes_anything(self, writes: Sequence[Written]) -> bool:
        return any(
            write.by in CLIENT and write.tag not in _BY_HAND
            for write in writes
            if write.value != self._before.read(write.tag) or write.tag == "command"
        )

    def _difference(self, writes: Sequence[Written], pv: float) -> float:
        changed, unchanged = self._before.copy(), self._before.copy()
        moved_by_hand, clients_tags = 0.0, {write.tag for write in writes if write.by in CLIENT}
        for index, write in enumerate(writes):
            manual_op = changed.manual_op
            changed.put(write.tag, write.value)
            is_ours = write.by in CLIENT or (write.by is By.BLOCK and write.tag in clients_tags)
            if not is_ours or write.tag == "sp":
                unchanged.put(write.tag, write.value)
            elif write.tag in _BY_HAND and changed.next_mode == MANUAL:
                is_paired = self._makes_up_for_a_gain(writes, index, manual_op, changed.manual_op)
                moved_by_hand += 0.0 if is_paired else changed.manual_op - manual_op
        if moved_by_hand and changed.next_mode == MANUAL:
            for tag, value in changed.presses("manual_op", changed.manual_op - moved_by_hand):
                changed.put(tag, value)
        return abs(changed.scan(pv) - unchanged.scan(pv))

    def _makes_up_for_a_gain(
        self, writes: Sequence[Written], index: int, from_op: float, to_op: float
    ) -> bool:
        """Returns True for an IEC block's X0 that is part of the change of KP next to it."""
        if not isinstance(self._before, IecBlock):
            return False
        tags, held_op = ["", *(write.tag for write in writes), ""], self._before.manual_op
        comes_back = abs(to_op - held_op) < abs(from_op - held_op)
        return tags[index + 2] == "gain" or (tags[index] == "gain" and comes_back)
