"""Simulates the link to a PLC's tags, with all that can go wrong on it.

The memory driver and both protocol servers come through here, so a fault is the same on each.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from hil_sim.plc import Plc
from hil_sim.record import By, Written
from hil_sim.spec import UNANSWERED, Answer, FaultKind, FaultSpec

# Longer than any client waits.
_NO_ANSWER_S = 60.0


class UnsureAnswerError(ConnectionError):
    """Carries an answer that leaves a write's outcome open. Only OPC UA can pass it on."""

    def __init__(self, answer: Answer) -> None:
        super().__init__(f"the server answered {answer}")
        self.answer = answer


class SimulatedLink:
    """Passes a client's reads and writes to the PLC, or loses, delays or refuses them."""

    def __init__(self, plc: Plc) -> None:
        self.plc = plc
        self.down = False
        self.silent = False
        self.refusing = False
        self.blank = False
        self.reply_delay_s = 0.0
        self.reads_to_lose = 0
        self.write_faults: deque[FaultSpec] = deque()
        self._writes = 0
        self._waiting: list[tuple[int, Callable[[], None]]] = []
        self._not_yet_counting: list[tuple[str, int, Callable[[], None]]] = []

    @property
    def is_down(self) -> bool:
        self.plc.catch_up()
        return self.down or not self.plc.running

    def after_write(
        self, number: int, action: Callable[[], None], from_tag: str | None = None
    ) -> None:
        """Acts once the client has sent this many writes, heartbeats aside.

        With `from_tag`, the count begins with the next write to that tag.
        """
        if from_tag:
            self._not_yet_counting.append((from_tag, number, action))
        elif number <= self._writes:
            action()
        else:
            self._waiting.append((number, action))

    async def read(self, tags: Sequence[str]) -> list[float]:
        await self._reach_the_plc()
        if self.reads_to_lose:
            self.reads_to_lose -= 1
            await _no_answer()
        values = [0.0 if self.blank else value for value in self.plc.read(tags)]
        note_the_reading = self.plc.show(dict(zip(tags, values, strict=True)))
        await self._reply()
        if any(values):
            note_the_reading()
        return values

    async def write(self, tag: str, value: float) -> None:
        await self._reach_the_plc()
        is_beat = tag == "heartbeat"
        fault = self.write_faults.popleft() if self.write_faults and not is_beat else None
        try:
            self._deliver(tag, value, fault)
        finally:
            if not is_beat:
                self._count_write(tag)
        if fault and fault.answer:
            raise UnsureAnswerError(fault.answer)
        if fault and fault.kind in UNANSWERED:
            await _no_answer()
        await self._reply()

    def _deliver(self, tag: str, value: float, fault: FaultSpec | None) -> None:
        if self.refusing or (fault and fault.kind is FaultKind.REFUSED_WRITE):
            raise PermissionError(f"{tag} is locked")
        if fault is None or fault.kind is FaultKind.LOST_REPLY:
            self.plc.write(tag, value, By.CLIENT)
            return
        self.plc.note(Written(self.plc.time_s, By.DROPPED, tag, value))
        if fault.kind is FaultKind.LATE_WRITE:
            self.plc.at(self.plc.time_s + (fault.for_s or 0.0), lambda: self._land(tag, value))

    def _land(self, tag: str, value: float) -> None:
        if self.plc.running:
            with suppress(PermissionError, ValueError):
                self.plc.write(tag, value, By.LATE_CLIENT)

    def _count_write(self, tag: str) -> None:
        for each in [each for each in self._not_yet_counting if each[0] == tag]:
            self._not_yet_counting.remove(each)
            self._waiting.append((self._writes + max(each[1], 1), each[2]))
        self._writes += 1
        for number, action in self._waiting:
            if number == self._writes:
                action()

    async def _reach_the_plc(self) -> None:
        if self.is_down:
            raise ConnectionError("the link is down")
        if self.silent:
            await _no_answer()

    async def _reply(self) -> None:
        if self.reply_delay_s:
            await asyncio.sleep(self.reply_delay_s)


async def _no_answer() -> NoReturn:
    await asyncio.sleep(_NO_ANSWER_S)
    raise ConnectionError("no answer")
