"""Returns a loop to auto gently on a block that does not track its manual output.

Its integral has wound up on the test's error. In manual the setpoint moves nothing but that
integral, so an error the other way unwinds it while the output stays still.

OSCAT's CTRL_PID is such a block. No tag shows it beforehand, so unless the loop says
`tracks_in_manual = false`, it jumps once, and is then taken back to manual to unwind.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from agent.controller.tags import BUMP, MANUAL
from agent.core.samples import Sample
from agent.runtime.writes.writer import Writer
from agent.store.database import StoreError

# The last of the windup is taken out over this many samples, so that it does not overshoot.
_CLOSING_SAMPLES = 3
# A supervisor such as systemd kills a process that takes minutes to stop.
_MAX_AFTER_AN_ABORT_S = 120.0
# Of max_step: a PV further than this from its setpoint needs its controller back.
_MAX_ERROR = 1.5

_log = structlog.get_logger()


class HandBack:
    """Unwinds the integral in manual, and goes back to manual once after a jump."""

    def __init__(
        self,
        writer: Writer,
        next_sample: Callable[[], Awaitable[Sample]],
        poll_s: float,
        abort: asyncio.Event,
    ) -> None:
        self._writer, self._ownership = writer, writer.ownership
        self._tracking = writer.output_tracking
        self._block, self._loop = writer.block, writer.block.loop
        self._next_sample, self._poll_s, self._abort = next_sample, poll_s, abort
        self._time_left_s = self._loop.limits.max_duration_s
        self._has_taken_back = False
        self._steady_op = math.nan

    async def unwind(self, *, is_urgent: Callable[[], bool]) -> None:
        """Brings the block's own output to the manual one, and leaves the setpoint as it was."""
        self._steady_op = self._ownership.held["manual_op"]
        if not (self._tracking.needs_unwinding and self._can_unwind) or is_urgent():
            return
        _log.info("Unwinding the block's integral in manual", loop=self._block.name)
        sample, waited_s = await self._next_sample(), 0.0
        while not self._is_passed_on(sample) and waited_s < self._block.max_scan_s:
            sample, waited_s = await self._next_sample(), waited_s + self._poll_s
        with suppress(StoreError):
            while (
                self._can_unwind and not is_urgent() and (sp := self._next_sp(sample)) is not None
            ):
                await self._writer.write_a_detour("sp", sp)
                sample = await self._after_a_sample_time()
        await self._writer.write("sp", self._ownership.target("sp"), restoring=True)

    async def take_back_a_jump(self, *, is_urgent: Callable[[], bool]) -> None:
        """Watches the first scan in auto. After a jump the loop goes back to manual, once."""
        waited_s, tracking = 0.0, self._tracking
        while tracking.is_awaited and waited_s < self._block.max_scan_s:
            await self._next_sample()
            waited_s += self._poll_s
        if self._has_taken_back or is_urgent() or not (tracking.has_jumped and self._can_unwind):
            return
        self._has_taken_back = True
        with suppress(StoreError):
            await self._writer.write_a_detour("mode", MANUAL)
            await self._writer.write("manual_op", self._steady_op, restoring=True)

    async def _after_a_sample_time(self) -> Sample:
        for _ in range(round(self._loop.sample_time_s / self._poll_s)):
            sample = await self._next_sample()
        if self._abort.is_set():
            self._time_left_s = min(self._time_left_s, _MAX_AFTER_AN_ABORT_S)
        self._time_left_s -= self._loop.sample_time_s
        return sample

    def _is_passed_on(self, sample: Sample) -> bool:
        """Returns False while a limit or an override has the output, or before a scan."""
        return abs(sample["op"] - sample["manual_op"]) <= BUMP * self._loop.op_span

    @property
    def _can_unwind(self) -> bool:
        """Returns False once anyone else has a hand in the loop, or if the setpoint tracks."""
        ownership = self._ownership
        if (
            self._writer.change.operator_values
            or "sp" not in ownership.held
            or ownership.block_tracking.overwrites("sp", MANUAL)
        ):
            return False
        return self._time_left_s > 0 and not self._block.profile.integral_is_off(ownership.held)

    def _next_sp(self, sample: Sample) -> float | None:
        """Returns None once nothing is left to unwind, or nothing more can be."""
        loop, target = self._loop, self._ownership.target("sp")
        reach, (low, high) = loop.limits.max_step, loop.limits.pv
        if sample.faults or abs(sample["pv"] - target) > _MAX_ERROR * reach:
            return None
        settings = self._block.profile.from_native(sample.values)
        gain = loop.action_sign * settings.kc
        windup = self._tracking.windup - gain * settings.b * (sample["sp"] - target)
        if not (abs(windup) > BUMP * loop.op_span / 2 and self._is_passed_on(sample)):
            return None
        error = -windup * settings.ti_s / (gain * _CLOSING_SAMPLES * loop.sample_time_s)
        return min(max(sample["pv"] + error, target - reach, low), target + reach, high)
