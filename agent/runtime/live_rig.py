"""The rig on a live loop: samples on a clock, and lets nothing run on after a stop."""

import asyncio
import itertools
import math
from collections.abc import Awaitable, Callable
from typing import TypeVar, TypeVarTuple

from agent.controller.block import Sample, same
from agent.controller.gain_ramp import next_gain
from agent.experiments.rig import Trace
from agent.runtime.status import Status
from agent.runtime.supervisor import limit_problems, quality_problems
from agent.runtime.writer import Writer
from agent.site.schema import Loop
from agent.tuning.settings import Settings

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_MOST_RAMP_STEPS = 200


class LiveRig:
    def __init__(
        self, writer: Writer, status: Status, first: Sample, *, watch_limits: bool
    ) -> None:
        self.phases: list[tuple[float, str]] = []
        self._writer = writer
        self._block = writer.block
        self._status = status
        self._watch_limits = watch_limits
        self._clock = asyncio.get_running_loop().time
        self._started_s = first.time_s
        self._last_two = (first, first)
        self._sampled = asyncio.Event()
        # A sample taken halfway through our own write would look like a takeover.
        self._wire = asyncio.Lock()
        self._ended = False
        status.trace = Trace()
        self._accept(first)

    @property
    def loop(self) -> Loop:
        return self._block.loop

    @property
    def trace(self) -> Trace:
        return self._status.trace

    @property
    def now_s(self) -> float:
        return self._clock() - self._started_s

    @property
    def setpoint(self) -> float:
        return self._writer.held["sp"]

    @property
    def settings(self) -> Settings:
        return self._block.profile.from_native(self._writer.held)

    async def next_sample(self) -> None:
        self._end_here_if_over()
        self._sampled.clear()
        await self._sampled.wait()

    async def set_setpoint(self, value: float) -> None:
        await self._write("sp", value)

    async def set_settings(self, settings: Settings, noise_sd: float) -> None:
        await self.set_native(self._block.profile.to_native(settings), noise_sd)

    async def set_native(self, native: dict[str, float], noise_sd: float) -> None:
        """The gain falls before the times change and rises after, so no mix is wilder than both."""
        gain_falls = native["gain"] < self._writer.held["gain"]
        if gain_falls:
            await self._ramp_gain(native["gain"], noise_sd)
        await self._write("integral", native["integral"])
        await self._write("derivative", native["derivative"])
        if not gain_falls:
            await self._ramp_gain(native["gain"], noise_sd)

    async def until_scanned(self, *tags: str) -> None:
        await self.next_sample()
        while any(map(self._writer.is_fresh, tags)):
            await self.next_sample()

    async def compute(self, function: Callable[[*Ts], T], *args: *Ts) -> T:
        return await asyncio.get_running_loop().run_in_executor(None, function, *args)

    def announce(self, phase: str) -> None:
        if phase != self._status.phase:
            self.phases.append((self.now_s, phase))
        self._status.announce(phase)

    async def supervise(self, work: Callable[[], Awaitable[T]], abort: Awaitable[None]) -> T:
        """Sample while `work` runs. `abort` raises when the operator wants to stop."""
        sampler = asyncio.ensure_future(self._sample_for_ever())
        aborter = asyncio.ensure_future(abort)
        worker = asyncio.ensure_future(work())
        try:
            await asyncio.wait((sampler, aborter, worker), return_when=asyncio.FIRST_COMPLETED)
            for guard in (sampler, aborter):
                if guard.done():
                    guard.result()
            return worker.result()
        finally:
            self._ended = True
            sampler.cancel()
            aborter.cancel()
            # Let a write in flight finish, or it could land after the restore.
            async with self._wire:
                worker.cancel()
            await asyncio.gather(sampler, aborter, worker, return_exceptions=True)

    async def _sample_for_ever(self) -> None:
        period_s, tick = self.loop.sample_time_s, 0
        try:
            while not self._ended:
                # After a stall, skip the missed ticks rather than read in a burst.
                tick = max(tick + 1, math.ceil(self.now_s / period_s))
                await asyncio.sleep(tick * period_s - self.now_s)
                async with self._wire:
                    sample = await self._block.read()
                    self._judge(sample)
                self._accept(sample)
        finally:
            self._ended = True

    def _judge(self, sample: Sample) -> None:
        problems = [quality_problems(self._block, sample), iter(self._writer.observe(sample))]
        if self._watch_limits:
            problems.append(limit_problems(self.loop, sample, self.now_s))
        if problem := next(itertools.chain(*problems), None):
            raise problem

    def _accept(self, sample: Sample) -> None:
        self._last_two = (self._last_two[1], sample)
        self.trace.append(sample.time_s - self._started_s, sample["pv"], sample["sp"], sample["op"])
        self._sampled.set()

    async def _ramp_gain(self, target: float, noise_sd: float) -> None:
        if same(self._writer.held["gain"], target):
            return
        await self.next_sample()
        for steps_left in range(_MOST_RAMP_STEPS, 0, -1):
            gain = next_gain(self._block.profile, self._last_two, target, noise_sd, steps_left)
            await self._write("gain", gain)
            if gain == target:
                return
            await self.until_scanned("gain")  # Two steps within one scan would add up to a bump.

    async def _write(self, tag: str, value: float) -> None:
        async with self._wire:
            self._end_here_if_over()
            await self._writer.write(tag, value)

    def _end_here_if_over(self) -> None:
        if self._ended:
            raise asyncio.CancelledError
