"""Gives an experiment a live loop: samples on a clock, and lets nothing run on after a stop."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

import numpy as np
import structlog

from agent.controller.gain_ramp import max_output_move, write_order
from agent.controller.profile import Profile
from agent.controller.setting_ranges import setting_range_problems
from agent.controller.tags import AUTO, MANUAL, same
from agent.controller.transfer.strategy import Transfer
from agent.core.samples import Sample, Stretch, Trace
from agent.lti.settings import Settings
from agent.runtime.messages import as_stop
from agent.runtime.scheduler import Scheduler, Work
from agent.runtime.status import Status
from agent.runtime.writes.port import WriterPort
from agent.runtime.writes.writer import Writer
from agent.signals.steady_state import fit_line
from agent.site.schema import Loop
from agent.supervision.supervisor import Scope, Supervisor
from drivers.base import LinkError

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_MAX_RAMP_STEPS = 200
_SAMPLES_FOR_A_BIAS = 4
_SAMPLES_FOR_A_SLOPE, _MAX_SAMPLES_FOR_A_TURN = 6, 100
_SCAN_PROBES = 6
_MAX_TURN_S = 5.0

_log = structlog.get_logger()


class LiveRig:
    """Implements `Rig` on a writer. Every sample passes the supervisor before it is seen."""

    def __init__(
        self, writer: Writer, status: Status, first: Sample, scope: Scope, scheduler: Scheduler
    ) -> None:
        self.phases: list[tuple[float, str]] = []
        self.supervisor = supervisor = Supervisor(writer.block, first, scope)
        self._writer, self._block, self._ownership = writer, writer.block, writer.ownership
        self._watchdog = watchdog = writer.watchdog
        self._status, self._scheduler = status, scheduler
        self._clock = asyncio.get_running_loop().time
        self._started_s = first.time_s
        self._last_two = (first, first)
        self._sampled = asyncio.Event()
        self._wanted_sp = first["sp"]
        self._scans_faster = False
        self._scan_probes_left = _SCAN_PROBES
        writer.veto_writes_by(lambda sample: watchdog.problem(sample) or supervisor.veto(sample))
        status.start_trace()
        self._accept(first)

    @property
    def profile(self) -> Profile:
        return self._block.profile

    @property
    def transfer(self) -> Transfer:
        return self._block.transfer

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
        return self._ownership.held["sp"]

    @property
    def settings(self) -> Settings:
        return self.profile.from_native(self._ownership.held)

    @property
    def in_manual(self) -> bool:
        return self.profile.in_manual(self._ownership.held)

    @property
    def sp_tracks(self) -> bool:
        return self._ownership.block_tracking.overwrites("sp", MANUAL)

    @property
    def scans_faster(self) -> bool:
        return self._scans_faster

    @property
    def last_two(self) -> tuple[Sample, Sample]:
        """Returns the last two samples that the supervisor has admitted."""
        return self._last_two

    @property
    def original_op(self) -> float | None:
        return self.supervisor.limits.original_op

    def bound_output(self, original_op: float | None) -> None:
        self.supervisor.limits.original_op = original_op

    async def next_sample(self) -> None:
        self._sampled.clear()
        await self._sampled.wait()

    async def _next_admitted(self) -> Sample:
        await self.next_sample()
        return self._last_two[1]

    @property
    def _port(self) -> WriterPort:
        # It is not kept, since it refers back to the rig, and a cycle would keep the job alive.
        return WriterPort(self._writer, self._next_admitted, restoring=False)

    async def set_setpoint(self, value: float) -> None:
        """Writes the setpoint. One that tracks PV in manual is written once the loop is in auto."""
        self._wanted_sp = value
        if not self._ownership.block_tracking.overwrites("sp", self._ownership.held["mode"]):
            await self._writer.write("sp", value)

    async def set_output(self, value: float, *, at_rest: bool = False) -> None:
        manual_output = self._ownership.manual_output
        manual_output.note_off_steady_state()
        if not self.in_manual:
            await self._to_manual()
        manual_output.note_driven()
        await self._writer.write("manual_op", value)
        if at_rest:
            manual_output.note_at_steady_state()
        else:
            manual_output.note_off_steady_state()
        if self._scan_probes_left and not self._scans_faster:
            self._scan_probes_left -= 1
            self._scans_faster = await self._has_scanned_twice()

    async def _has_scanned_twice(self) -> bool:
        """Returns whether two scans fall well within a sample, the first with the new output."""
        period_s, samples = self.loop.sample_time_s, [self._last_two[1]]
        with suppress(LinkError):  # The sampler judges the link.
            for _ in range(2):
                await asyncio.sleep(period_s / 4)
                samples.append(await self._writer.read())
        if len(samples) < 3 or samples[2].time_s - samples[0].time_s > 0.8 * period_s:
            return False
        sampled, soon, later = samples
        return sampled["pv"] != soon["pv"] != later["pv"] and sampled["op"] != soon["op"]

    async def to_auto(self) -> None:
        if self.in_manual:
            await self._leave_manual(AUTO)

    async def leave_cascade(self) -> None:
        await self._writer.write("mode", AUTO)
        await self.next_sample()  # The master may have had one more scan.

    async def _to_manual(self) -> None:
        await self.next_sample()
        self._wanted_sp = self._ownership.held.get("sp", math.nan)
        self._ownership.manual_output.hold_at(self.trace.op[-1])
        await self._block.transfer.enter_manual(self._port, self.trace.op[-1])

    async def _leave_manual(self, mode: float) -> None:
        ownership, transfer = self._ownership, self._block.transfer
        await transfer.settle_in_manual(self._port)
        if self.profile.integral_is_off(ownership.held):
            await self._preload_the_bias(self.trace.since(self.now_s), self._wanted_sp)
        await transfer.leave_manual(self._port, mode)
        if mode == AUTO and "sp" in ownership.tracked_in_manual:
            await self._writer.write("sp", self._wanted_sp)

    async def _preload_the_bias(self, recent: Stretch, sp: float) -> None:
        """Writes whatever holds the output up on this block once the integral is off."""
        preloads = self._block.transfer.preloads_for_p_only(self._ownership.held, recent, sp)
        for tag, value in preloads.items():
            await self._writer.write(tag, value)

    async def set_settings(self, settings: Settings, noise_sd: float) -> None:
        await self.set_native(self.profile.to_native(settings, self._ownership.held), noise_sd)

    async def set_native(self, native: dict[str, float], noise_sd: float) -> None:
        """Changes the settings to these values of the block's tags, without a bump."""
        profile, held = self.profile, self._ownership.held
        if problem := next(setting_range_problems(profile, native, held), None):
            raise problem
        mode = held["mode"]
        changed = [tag for tag, value in native.items() if not same(held[tag], value)]
        needs_manual = self._block.transfer.needs_manual(changed) and profile.is_in_control(held)
        if not needs_manual and profile.is_in_control(held):
            await self._until_the_derivative_is_small(native)
        if needs_manual:
            await self._to_manual()
        elif profile.integral_is_off(native) > profile.integral_is_off(held) and not self.in_manual:
            sp = held.get("sp", self.trace.sp[-1])  # An apply leaves it to the operator.
            await self._preload_the_bias(self.trace.since(self.now_s, _SAMPLES_FOR_A_BIAS), sp)
        before, after = write_order(profile, held, native)
        for tag in before:
            await self._writer.write(tag, native[tag])
        if not same(held["gain"], native["gain"]):
            move = _GainChange(self, self._writer, self._scheduler, native["gain"], noise_sd)
            await self._block.transfer.move_gain(self._port, move)
        for tag in after:
            await self._writer.write(tag, native[tag])
        if needs_manual:
            await self._leave_manual(mode)

    async def until_scanned(self, *tags: str) -> None:
        await self.next_sample()
        while any(map(self._ownership.awaits_a_scan, tags)):
            await self.next_sample()

    async def compute(self, function: Callable[[*Ts], T], *args: *Ts) -> T:
        event_loop = asyncio.get_running_loop()
        result = await event_loop.run_in_executor(self._scheduler.fits, function, *args)
        await self._scheduler.turn(Work.MOVE, _MAX_TURN_S)  # The next move follows from it.
        return result

    def announce(self, phase: str) -> None:
        if phase != self._status.phase:
            self.phases.append((self.now_s, phase))
        self._status.announce(phase)

    async def supervise(self, work: Callable[[], Awaitable[T]], abort: Awaitable[None]) -> T:
        """Samples while `work` runs. `abort` raises when the operator wants to stop."""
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
        period_s, slot_s, tick = self.loop.sample_time_s, self._scheduler.slot_s, 0
        shift_s = -self._started_s % slot_s if slot_s else 0.0
        try:
            while True:
                # After a stall, skip the missed ticks rather than read in a burst.
                tick = max(tick + 1, math.ceil((self.now_s - shift_s) / period_s))
                due_s = shift_s + tick * period_s
                await asyncio.sleep(due_s - self.now_s)
                self._scheduler.note_lag(self.now_s - due_s)
                await self.sample(due_s=self._started_s + due_s)
        finally:
            self._writer.halt()

    async def sample(self, due_s: float) -> None:
        try:
            sample = await self._writer.read()
        except LinkError as error:
            self.supervisor.miss(as_stop(error))
            _log.warning("A sample was lost", loop=self._block.name, cause=str(error))
            return
        self._status.on_sample(late_s := sample.time_s - due_s)
        if self._ownership.pending_stop:
            raise self._ownership.pending_stop
        admitted = self.supervisor.admit(sample, late_s)
        for spike, kick in self.supervisor.spikes[len(self.trace.spikes) :]:
            self.trace.spikes.append((spike.time_s - self._started_s, kick))
        for each in admitted:
            self._accept(each)
        # While the newest sample is in doubt, nothing should be done on the strength of an older.
        if admitted and admitted[-1] is sample:
            self._sampled.set()

    def _accept(self, sample: Sample) -> None:
        self._last_two = (self._last_two[1], sample)
        self.trace.append(sample.time_s - self._started_s, sample["pv"], sample["sp"], sample["op"])

    async def _until_the_derivative_is_small(self, native: dict[str, float]) -> None:
        """Waits up to 100 samples for PV to turn, since a shorter Td drops its term at once."""
        held = self._ownership.held
        now, new = (self.profile.from_native(each) for each in (held, {**held, **native}))
        if new.td_s >= now.td_s or same(new.td_s, now.td_s):
            return
        while len(self.trace.op) < _SAMPLES_FOR_A_SLOPE:
            await self.next_sample()
        for _ in range(_MAX_SAMPLES_FOR_A_TURN):
            recent = self.trace.since(self.now_s, _SAMPLES_FOR_A_SLOPE)
            trend = fit_line(recent.time_s, recent.pv)
            significant_slope = (abs(trend.drift) - 2 * trend.drift_error) / float(
                np.ptp(recent.time_s)
            )
            d_term = now.kc * (now.td_s - new.td_s) * significant_slope
            # What is left of an earlier kick shows only in the output.
            if max(d_term, abs(recent.op[-1] - recent.op[-2])) <= max_output_move(
                self.loop.op_span
            ):
                return
            await self.next_sample()


class _GainChange:
    """Paces the ramp of a test's or an apply's gain, as a `GainMove` on the rig's samples."""

    max_steps = _MAX_RAMP_STEPS

    def __init__(
        self, rig: LiveRig, writer: Writer, scheduler: Scheduler, target: float, noise_sd: float
    ) -> None:
        self.start, self.target, self.noise_sd = writer.ownership.held["gain"], target, noise_sd
        self._rig, self._writer, self._scheduler = rig, writer, scheduler
        self._has_stepped = False

    async def next_samples(self, gain: float) -> tuple[Sample, Sample]:
        if self._has_stepped:  # Two steps within one scan would add up to a bump.
            await self._rig.until_scanned("gain")
        else:
            await self._rig.next_sample()
        kc = self._rig.profile.units.kc
        if kc(self.target) > kc(gain):  # A gain that is to fall may be doing harm, and cannot wait.
            await self._scheduler.turn(Work.MOVE, _MAX_TURN_S)
        return self._rig.last_two

    async def write_step(self, step: float, gain: float) -> float:
        await self._writer.write("gain", step)
        self._has_stepped = True
        return step
