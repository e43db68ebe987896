"""Arms, feeds and disarms the PLC's watchdog, which is config/BumplessWatchdog.st."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress

from agent.controller.block import Block
from agent.controller.mismatch import write_failed
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.store.write_states import Write
from drivers.base import DriverError, WritePendingError, WriteRefusedError

Read = Callable[[], Awaitable[Sample]]

_BITS = {"sp": 1, "gain": 2, "integral": 4, "derivative": 8, "manual_op": 16, "mode": 32}
_BITS |= {"setpoint_weight": 64, "derivative_filter": 256, "dead_time": 512}
_SAVED_BIT = 128
_BEAT_S = 0.5
_POLL_S = 0.1
_BEAT_WRAP = 2**15


class Watchdog:
    """Drives the heartbeat and arm tags. On a loop without them it does nothing."""

    def __init__(self, block: Block, record: Callable[[Write], None]) -> None:
        """Calls `record` after each write of the arm tag, for the audit trail alone."""
        self._block = block
        self._record = record
        self._is_fitted = "arm" in block.addresses
        self._armed_as = 0
        self._is_in_use = False
        self._beat = 0
        self._unanswered_s = -math.inf
        """When a write that arms it was last sent, and got no sure answer."""

    async def arm(self, tags: Iterable[str], read: Read) -> None:
        """Returns once the PLC has saved the values, so that none of ours can be among them."""
        if not self._is_fitted:
            return
        mask, self._is_in_use = _mask(tags), True
        await self._write("heartbeat", self._next_beat())
        await self._write("arm", mask)
        if not await self._until_it_reads(mask | _SAVED_BIT, read):
            raise Stop(
                Reason.WATCHDOG,
                "the PLC's watchdog did not answer.",
                "Check that the PLC calls BumplessWatchdog with the heartbeat and arm tags.",
            )
        self._armed_as, self._unanswered_s = mask | _SAVED_BIT, -math.inf

    def problem(self, sample: Sample) -> Stop | None:
        if not self._armed_as or "arm" in sample.faults or sample["arm"] == self._armed_as:
            return None
        return Stop(
            Reason.WATCHDOG,
            "the PLC's watchdog has let go of the loop, after missed heartbeats or a restart.",
            "Check the link and the PLC, and that the heartbeat tag is writable.",
        )

    async def guard_only(self, tags: Iterable[str], sample: Sample) -> None:
        """Tells the PLC which values are still ours, so that it would leave the others too."""
        if self._is_fitted and "arm" not in sample.faults and int(sample["arm"]) & _SAVED_BIT:
            is_a_dead_runs, self._is_in_use = not self._is_in_use, True
            with suppress(DriverError):  # The restore itself matters more.
                if sample["arm"] != (wanted := _mask(tags) | _SAVED_BIT):
                    await self._send_arm(wanted)
                if is_a_dead_runs:
                    # In the silence, the PLC would take our writes for an operator's.
                    self._beat = _BEAT_WRAP // 2  # Far from where a short run has left it.
                    await self._block.write("heartbeat", self._next_beat())

    async def disarm(self, read: Read) -> None:
        self._armed_as = 0
        if self._is_fitted and (await read())["arm"]:
            await self._write("arm", 0)
            if not await self._until_it_reads(0, read):
                raise write_failed("the watchdog's arm tag did not go back to 0.")
        self._is_in_use = False

    async def undo_a_late_arming(self, read: Read, late_write_s: float) -> None:
        """Disarms again if an unanswered arming arrives. With no heartbeat, the PLC would trip."""
        while asyncio.get_running_loop().time() < self._unanswered_s + late_write_s:
            await asyncio.sleep(_POLL_S)
            with suppress(DriverError):
                await self.disarm(read)

    @asynccontextmanager
    async def beating(self, unless: Callable[[], bool] = lambda: False) -> AsyncIterator[None]:
        task = asyncio.ensure_future(self._beat_for_ever(unless))
        try:
            yield
        finally:
            task.cancel()

    async def _beat_for_ever(self, unless: Callable[[], bool]) -> None:
        while self._is_fitted:
            await asyncio.sleep(_BEAT_S)
            if self._is_in_use and not unless():
                with suppress(DriverError):  # The sampler judges the link.
                    await self._block.write("heartbeat", self._next_beat())

    def _next_beat(self) -> int:
        self._beat = (self._beat + 1) % _BEAT_WRAP
        return self._beat

    async def _write(self, tag: str, value: int) -> None:
        try:
            with suppress(WritePendingError):  # The block's answer is waited for in any case.
                await (self._send_arm(value) if tag == "arm" else self._block.write(tag, value))
        except WriteRefusedError as error:
            raise write_failed(f"the controller refused {tag} = {value} ({error}).") from error

    async def _send_arm(self, value: int) -> None:
        was = self._block.latest["arm"] if self._block.latest else math.nan
        write = Write("arm", -1.0 if math.isnan(was) else was, value)
        try:
            write.note_sent()
            await self._block.write("arm", value)
            write.note_acknowledged()
            write.close()  # The block answers in the same tag, so there is nothing to read back.
        except WriteRefusedError:
            write.note_refused()
            raise
        finally:
            self._record(write)
            if value and write.is_in_flight:
                self._unanswered_s = asyncio.get_running_loop().time()

    async def _until_it_reads(self, arm: int, read: Read) -> bool:
        for _ in range(round(self._block.max_scan_s / _POLL_S)):
            with suppress(DriverError):
                if (await read())["arm"] == arm:
                    return True
            await asyncio.sleep(_POLL_S)
        return False


def _mask(tags: Iterable[str]) -> int:
    return sum(_BITS[tag] for tag in tags)
