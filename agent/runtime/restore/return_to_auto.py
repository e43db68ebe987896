"""How a restore takes a loop out of manual: the block goes on from its manual output."""

import asyncio
from collections.abc import Awaitable, Callable

from agent.core.samples import Sample
from agent.runtime.writes.bumpless_transfer import BumplessTransfer
from agent.runtime.writes.writer import Writer

# Of the output's range: an output this near its manual value has taken it up.
_TAKEN_UP = 0.005
_KICK_IN_LAGS = 6


class ReturnToAuto:
    def __init__(
        self, writer: Writer, look: Callable[[], Awaitable[Sample]], poll_s: float
    ) -> None:
        self._writer, self._ownership, self._loop = writer, writer.ownership, writer.block.loop
        self._look = look
        self._poll_s = poll_s

    @property
    def passage(self) -> BumplessTransfer:
        return BumplessTransfer(self._writer, self.next_sample, restoring=True)

    async def rest_the_output(self, *, at_once: Callable[[], bool]) -> None:
        """It must not be left at one of a relay's levels, or at what a test's gain made of it."""
        writer, rest_op = self._writer, self._ownership.original("op")
        was = self._ownership.manual.before_the_gain_moved_it(self._ownership.held["manual_op"])
        if was is not None and writer.output_is_held:
            await writer.write("manual_op", was, restoring=True)
        if writer.output_is_at_rest:
            return
        if writer.output_is_held:
            await self.passage.glide_to(rest_op, is_urgent=at_once)
        else:
            await writer.write("manual_op", rest_op, restoring=True)

    async def until_the_block_tracks(self, *, urgent: bool) -> None:
        """It needs a scan in manual with the values that it will have in auto."""
        is_touchy = self._writer.block.profile.changes_in_manual
        if not (is_touchy or any(write.tag != "mode" for write in self._ownership.unscanned)):
            return
        loop, waited_s = self._loop, 0.0 if urgent else -self._kick_s()
        while (
            waited_s < self._writer.block.longest_scan_s
            and "mode" not in self._ownership.operator_owned
        ):
            if is_touchy and waited_s >= 0:
                await self.passage.until_the_block_has_scanned()
                return
            sample, waited_s = await self.next_sample(), waited_s + self._poll_s
            has_taken_up = abs(sample["op"] - sample["manual_op"]) <= _TAKEN_UP * loop.op_span
            if (has_taken_up or urgent) and waited_s > 1.5 * loop.sample_time_s:
                return

    async def next_sample(self) -> Sample:
        await asyncio.sleep(self._poll_s)
        return await self._look()

    def _kick_s(self) -> float:
        """How long derivative action goes on answering the setpoint's return."""
        if "sp" not in self._ownership.touched or self._loop.derivative_on != "error":
            return 0.0
        settings = self._writer.block.profile.from_native(self._ownership.held)
        lag_s = settings.td_s / settings.n + self._loop.sample_time_s / 2
        return _KICK_IN_LAGS * lag_s * (settings.td_s > 0)
