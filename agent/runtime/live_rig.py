"""The rig on a live loop: samples on a clock, and lets nothing run on after a stop."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

import structlog

from agent.controller.block import Sample, same
from agent.controller.gain_ramp import next_gain
from agent.controller.profile import AUTO, MANUAL, GenericIdeal
from agent.experiments.rig import Trace
from agent.runtime.messages import as_stop
from agent.runtime.sharing import Sharing, Work
from agent.runtime.status import Status
from agent.runtime.writer import Writer
from agent.site.schema import Loop
from agent.supervision.supervisor import Scope, Supervisor
from agent.tuning.settings import Settings
from drivers.base import LinkError

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_MOST_RAMP_STEPS = 200
# Of the output's range: a manual value this near the output makes no bump.
_NO_BUMP = 0.001
_SCAN_PROBES = 6
_LONGEST_TURN_S = 5.0

_log = structlog.get_logger()


class LiveRig:
    def __init__(
        self, writer: Writer, status: Status, first: Sample, scope: Scope, sharing: Sharing
    ) -> None:
        self.phases: list[tuple[float, str]] = []
        self.supervisor = supervisor = Supervisor(writer.block, first, scope)
        self._writer, self._block, self._ledger = writer, writer.block, writer.ledger
        self._watchdog = watchdog = writer.watchdog
        self._status, self._sharing = status, sharing
        self._clock = asyncio.get_running_loop().time
        self._started_s = first.time_s
        self._last_two = (first, first)
        self._sampled = asyncio.Event()
        self.scans_faster = False
        self._scan_probes_left = _SCAN_PROBES
        writer.veto = lambda sample: watchdog.problem(sample) or supervisor.veto(sample)
        status.trace = Trace()
        self._accept(first)

    @property
    def profile(self) -> GenericIdeal:
        return self._block.profile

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
        return self._ledger.held["sp"]

    @property
    def settings(self) -> Settings:
        return self.profile.from_native(self._ledger.held)

    @property
    def in_manual(self) -> bool:
        return self.profile.in_manual(self._ledger.held)

    async def next_sample(self) -> None:
        self._sampled.clear()
        await self._sampled.wait()

    async def set_setpoint(self, value: float) -> None:
        await self._writer.write("sp", value)

    async def set_output(self, value: float, *, at_rest: bool = False) -> None:
        self._writer.output_is_at_rest = False
        if not self.in_manual:
            await self._to_manual()
        await self._writer.write("manual_op", value)
        self._writer.output_is_at_rest = at_rest
        if self._scan_probes_left and not self.scans_faster:
            self._scan_probes_left -= 1
            self.scans_faster = await self._has_scanned_twice()

    async def _has_scanned_twice(self) -> bool:
        """Since the last sample, and well before the next, with the new output in the first."""
        period_s, samples = self.loop.sample_time_s, [self._last_two[1]]
        with suppress(LinkError):  # The sampler judges the link.
            for _ in range(2):
                await asyncio.sleep(period_s / 4)
                samples.append(await self._writer.look())
        if len(samples) < 3 or samples[2].time_s - samples[0].time_s > 0.8 * period_s:
            return False
        sampled, soon, later = samples
        return sampled["pv"] != soon["pv"] != later["pv"] and sampled["op"] != soon["op"]

    async def to_auto(self) -> None:
        if self.in_manual:
            # The block needs a scan in manual with the values that it will have in auto.
            await self.next_sample()
            await self.next_sample()
            await self._writer.write("mode", AUTO)

    async def _to_manual(self) -> None:
        await self.next_sample()
        op, ledger = self.trace.op[-1], self._ledger
        if (
            ledger.manual.follows
            or abs(ledger.held["manual_op"] - op) < _NO_BUMP * self.loop.op_span
        ):
            self._writer.adopt("manual_op")
        else:
            await self._writer.write("manual_op", op)
        await self._writer.write("mode", MANUAL)

    async def set_settings(self, settings: Settings, noise_sd: float) -> None:
        await self.set_native(self.profile.to_native(settings), noise_sd)

    async def set_native(self, native: dict[str, float], noise_sd: float) -> None:
        """The gain falls before the times change and rises after, so no mix is wilder than both."""
        gain_falls = native["gain"] < self._ledger.held["gain"]
        if gain_falls:
            await self._ramp_gain(native["gain"], noise_sd)
        others = [tag for tag in native if tag != "gain"]
        # A predictor's short integral time is safe only beside its dead time.
        for tag in reversed(others) if native.get("dead_time") else others:
            await self._writer.write(tag, native[tag])
        if not gain_falls:
            await self._ramp_gain(native["gain"], noise_sd)

    async def until_scanned(self, *tags: str) -> None:
        await self.next_sample()
        while any(map(self._ledger.is_fresh, tags)):
            await self.next_sample()

    async def compute(self, function: Callable[[*Ts], T], *args: *Ts) -> T:
        event_loop = asyncio.get_running_loop()
        result = await event_loop.run_in_executor(self._sharing.fits, function, *args)
        await self._sharing.turn(Work.MOVE, _LONGEST_TURN_S)  # The next move follows from it.
        return result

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
            async with self._watchdog.beating():
                await asyncio.wait((sampler, aborter, worker), return_when=asyncio.FIRST_COMPLETED)
            for guard in (sampler, aborter):
                if guard.done():
                    guard.result()
            return worker.result()
        finally:
            self._writer.halt()
            sampler.cancel()
            aborter.cancel()
            await self._writer.until_idle()
            worker.cancel()
            await asyncio.gather(sampler, aborter, worker, return_exceptions=True)

    async def _sample_for_ever(self) -> None:
        period_s, slot_s, tick = self.loop.sample_time_s, self._sharing.slot_s, 0
        shift_s = -self._started_s % slot_s if slot_s else 0.0
        try:
            while True:
                # After a stall, skip the missed ticks rather than read in a burst.
                tick = max(tick + 1, math.ceil((self.now_s - shift_s) / period_s))
                due_s = shift_s + tick * period_s
                await asyncio.sleep(due_s - self.now_s)
                self._sharing.note_lag(self.now_s - due_s)
                await self.sample(due_s=self._started_s + due_s)
        finally:
            self._writer.halt()

    async def sample(self, due_s: float) -> None:
        try:
            sample = await self._writer.look()
        except LinkError as error:
            self.supervisor.miss(as_stop(error))
            _log.warning("A sample was lost", loop=self._block.name, cause=str(error))
            return
        self._status.on_sample(late_s := sample.time_s - due_s)
        if self._ledger.objection:
            raise self._ledger.objection
        believed = self.supervisor.admit(sample, late_s)
        for spike, kick in self.supervisor.spikes[len(self.trace.spikes) :]:
            self.trace.spikes.append((spike.time_s - self._started_s, kick))
        for each in believed:
            self._accept(each)
        # While the newest sample is in doubt, nothing should be done on the strength of an older.
        if believed and believed[-1] is sample:
            self._sampled.set()

    def _accept(self, sample: Sample) -> None:
        self._last_two = (self._last_two[1], sample)
        self.trace.append(sample.time_s - self._started_s, sample["pv"], sample["sp"], sample["op"])

    async def _ramp_gain(self, target: float, noise_sd: float) -> None:
        """Counts on from what it asked for, so that it gets there on a block that rounds."""
        gain = self._ledger.held["gain"]
        if same(gain, target):
            return
        await self.next_sample()
        for steps_left in range(_MOST_RAMP_STEPS, 0, -1):
            # A gain that is to fall may be doing harm, and waits for no one.
            if target > gain:
                await self._sharing.turn(Work.MOVE, _LONGEST_TURN_S)
            gain = next_gain(self.profile, self._last_two, gain, target, noise_sd, steps_left)
            await self._writer.write("gain", gain)
            if gain == target:
                return
            await self.until_scanned("gain")  # Two steps within one scan would add up to a bump.
