"""Logs a PLC's reads and writes in the terms of the generic block, whichever block it runs.

A command word, a request bit and an edge all become a write of `mode`, and X0 becomes the output
that it gives. So one checker can judge every block.
"""

import math
from collections.abc import Collection
from contextlib import suppress

from hil_sim.blocks.base import SimulatedBlock
from hil_sim.blocks.pid_compact import STAGED
from hil_sim.blocks.vendor import VendorBlock
from hil_sim.record import CLIENT, By, Shown, Written

_A_SAMPLE = frozenset({"pv", "op", "mode"})


class TrafficLog:
    """Logs a generic block's traffic, which needs no translation."""

    def __init__(self, start: dict[str, float]) -> None:
        self.start = start
        self.entries: list[Written | Shown] = []

    def note_write(self, block: SimulatedBlock, write: Written) -> None:
        """Logs a write, once the block has taken it or it was dropped."""
        self.entries.append(write)

    def note_restart(self, block: SimulatedBlock, time_s: float) -> None:
        self.entries += [Written(time_s, By.RESTART, tag, block.read(tag)) for tag in self.start]

    def note_changes(self, block: SimulatedBlock, time_s: float, by: By) -> None:
        """Logs the changes that no write accounts for."""

    def view(self, block: SimulatedBlock, shown: Shown) -> Shown | None:
        return shown


class VendorTrafficLog(TrafficLog):
    """Logs a vendor block's traffic as the changes that it makes to the generic tags."""

    def __init__(self, start: dict[str, float]) -> None:
        super().__init__(start)
        self._known = dict(start)
        self._limited_copies: dict[str, float] = {}
        """What the block made of staged values, by the tag that each is to be loaded into."""

    def note_write(self, block: SimulatedBlock, write: Written) -> None:
        assert isinstance(block, VendorBlock)
        if write.tag not in block.TAGS:
            return
        if write.by is By.DROPPED:
            block = block.copy()
            with suppress(PermissionError, ValueError):
                block.check(write.tag, write.value, is_remote=True)
                block.put(write.tag, write.value)
        # Even if it changes nothing, a client's write may hide that someone else made the same.
        meant = [block.plain_tag(write.tag, write.value)] if write.by in CLIENT else []
        if write.by in CLIENT and write.tag in block.ONLY_WHEN_INACTIVE:
            self.entries.append(write._replace(tag=f"the active {write.tag}"))
        self._note(block, write.time_s, write.by, meant)
        self._note_limited_copies(write)

    def _note_limited_copies(self, write: Written) -> None:
        """Logs a clamp on a staged copy as a clamp on its setting, once the copy is loaded."""
        if write.by is By.BLOCK and write.tag in STAGED:
            self._limited_copies[STAGED[write.tag]] = write.value
        elif write.by in CLIENT and write.tag == "load_staged":
            self.entries += [
                Written(write.time_s, By.BLOCK, tag, value)
                for tag, value in self._limited_copies.items()
                if value == self._known[tag]
            ]
            self._limited_copies.clear()

    def note_restart(self, block: SimulatedBlock, time_s: float) -> None:
        self._note(block, time_s, By.RESTART, self.start)

    def note_changes(self, block: SimulatedBlock, time_s: float, by: By) -> None:
        self._note(block, time_s, by, ())

    def view(self, block: SimulatedBlock, shown: Shown) -> Shown | None:
        assert isinstance(block, VendorBlock)
        values = shown.values
        if not _A_SAMPLE.issubset(values):
            return None
        measured = {tag: block.in_percent(tag, values[tag]) for tag in ("pv", "op")}
        states = {"mode": block.mode, "permissive": values.get("permissive", 1.0)}
        return Shown(shown.time_s, block.plain() | measured | states)

    def _note(self, block: SimulatedBlock, time_s: float, by: By, meant: Collection[str]) -> None:
        plain = block.plain()
        self.entries += [
            Written(time_s, by, tag, value)
            for tag, value in plain.items()
            if tag in meant or not math.isclose(value, self._known[tag], rel_tol=1e-12)
        ]
        if by is not By.DROPPED:
            self._known = plain


def traffic_log_of(block: SimulatedBlock) -> TrafficLog:
    return (VendorTrafficLog if isinstance(block, VendorBlock) else TrafficLog)(block.plain())
