"""To manual and back without a bump, for a test's own moves and for settings that need manual."""

import math
from collections.abc import Awaitable, Callable

from agent.controller.gain_ramp import ladder
from agent.controller.tags import MANUAL
from agent.core.samples import Sample
from agent.runtime.writes.ownership import write_failed
from agent.runtime.writes.writer import Writer
from drivers.base import DriverError

# All are shares of the output's range. A manual value within the first of the output is no bump.
_NO_BUMP = 0.001
_NUDGE, _MOST_NUDGE = 0.001, 0.0021
_GLIDE_STEP, _MAX_RUNG = 0.0038, 0.0055


class BumplessTransfer:
    def __init__(
        self, writer: Writer, next_sample: Callable[[], Awaitable[Sample]], *, restoring: bool
    ) -> None:
        self._writer, self._ownership, self._block = writer, writer.ownership, writer.block
        self._next_sample = next_sample
        self._restoring = restoring
        self._span = writer.block.loop.op_span

    async def enter(self, op: float) -> None:
        """`op` is the output of this moment."""
        ownership = self._ownership
        if (
            ownership.manual.follows
            or abs(ownership.held["manual_op"] - op) < _NO_BUMP * self._span
        ):
            self._writer.adopt("manual_op", restoring=self._restoring)
        else:
            await self._write("manual_op", op)
        await self._write("mode", MANUAL)

    async def set_gain(self, target: float) -> None:
        ownership = self._ownership
        output = ownership.held["manual_op"]
        for gain in ladder(self._block.profile, ownership.held["gain"], target, output):
            if self._restoring and "gain" in ownership.operator_owned:
                return
            if "manual_op" in ownership.operator_owned:
                output = ownership.home("manual_op")
            if not self._restoring and self._lags_behind(gain, output):
                raise write_failed(f"gain stays at {ownership.held['gain']:.5g} as it is moved.")
            await self._write("gain", gain, output)

    def _lags_behind(self, gain: float, output: float) -> bool:
        """A limit looks like rounding at first, but each further rung moves the output more."""
        scaled = output * self._ownership.held["gain"] / gain
        is_a_ladder = self._block.profile.scales_manual_op and scaled * output > 0
        return is_a_ladder and abs(scaled - output) > _MAX_RUNG * self._span

    async def glide_to(self, op: float, *, is_urgent: Callable[[], bool]) -> None:
        """In steps too small to matter, one for each scan."""
        count = self._block.profile.grid("manual_op").step
        step = max(_GLIDE_STEP * self._span - count / 2, count)
        distance = min(abs(op - self._ownership.held["manual_op"]), self._span)
        for steps_left in range(math.ceil(distance / step), 1, -1):
            if is_urgent() or not self._is_still_ours:
                break
            now = self._ownership.held["manual_op"]
            await self._write("manual_op", now + (op - now) / steps_left)
            await self._until_the_output_shows(_GLIDE_STEP * self._span / 4)
        if self._is_still_ours:
            await self._write("manual_op", op)

    async def until_the_block_has_scanned(self) -> None:
        """It needs a scan in manual with the settings that it will have in auto.

        Nothing moves in manual, so only a nudge of the output and back can prove that scan.
        """
        profile, held = self._block.profile, self._ownership.held["manual_op"]
        nudge = max(_NUDGE * self._span, profile.grid("op").step, profile.grid("manual_op").step)
        if self._ownership.manual.is_the_output or nudge > _MOST_NUDGE * self._span:
            await self._until_the_output_shows(-1.0)
            return
        inwards = math.copysign(nudge, sum(self._block.loop.limits.op) / 2 - held)
        shown: float | None = math.nan
        for value in (held + inwards, held):
            if self._is_still_ours:
                await self._write("manual_op", value)
                if shown is not None:
                    shown = await self._until_the_output_shows(0.55 * nudge, unlike=shown)

    async def leave(self, mode: float) -> None:
        if self._ownership.own.sp_tracks and "sp" in self._ownership.held:
            self._writer.adopt("sp", restoring=self._restoring)
        self._writer.tracking.expect_a_return()
        await self._write("mode", mode)

    @property
    def _is_still_ours(self) -> bool:
        return (
            self._ownership.held["mode"] == MANUAL and "mode" not in self._ownership.operator_owned
        )

    async def _until_the_output_shows(
        self, within: float, unlike: float = math.nan
    ) -> float | None:
        """Returns the output, or None if it has not followed within the longest scan."""
        started_s = (sample := await self._next_sample()).time_s
        while (
            abs(sample["op"] - sample["manual_op"]) > within
            or sample["op"] == unlike
            or sample.faults.keys() - {"pv"}
        ):
            if sample.time_s - started_s >= self._block.longest_scan_s or not self._is_still_ours:
                return None
            sample = await self._next_sample()
        return sample["op"]

    async def _write(self, tag: str, value: float, output: float | None = None) -> None:
        # In a test, the writer itself stops at any change of mode.
        is_in_control = self._block.profile.is_in_control(self._ownership.held)
        if self._restoring and tag == "gain" and is_in_control:
            raise DriverError("the loop left manual while its gain was being changed")
        await self._writer.write(tag, value, restoring=self._restoring, output=output)
