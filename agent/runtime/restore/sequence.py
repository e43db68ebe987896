"""Puts tags back in an order in which nothing bumps.

From manual to auto, the output first goes back to its steady state, and then the settings. Once the
block has scanned with both, the mode follows, and last the old manual_op. Cascade follows once the
block has scanned with the old setpoint.

The gain is ramped back in at most 60 steps. It is set at once if the setpoint goes back too, if PV
is bad, or if the restore is urgent: after a limit, a growing oscillation or a wrong direction.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from agent.controller.gain_ramp import on_a_rung, write_order
from agent.controller.tags import CASCADE, MANUAL, MANUAL_TAGS, same
from agent.core.reasons import Stop
from agent.core.samples import Sample
from agent.runtime.restore.hand_back import HandBack
from agent.runtime.writes.port import WriterPort
from agent.runtime.writes.writer import Writer
from drivers.base import DriverError

_MAX_RAMP_STEPS = 60
# A block that will not hold the steps of a ramp still holds the gain that it had.
_MAX_GAIN_MISSES = 2


class RestoreSequence:
    """Makes one round of a restore's writes. `Restore` decides which tags are due, and repeats."""

    def __init__(
        self,
        writer: Writer,
        read: Callable[[], Awaitable[Sample]],
        poll_s: float,
        noise_sd: float,
        abort: asyncio.Event,
    ) -> None:
        async def next_sample() -> Sample:
            await asyncio.sleep(poll_s)
            return await read()

        self.max_wait_s = 3 * writer.block.max_scan_s
        """For proof of a scan, which a tag that stays unreadable would withhold for ever."""
        self._writer, self._ownership, self._block = writer, writer.ownership, writer.block
        self._port = WriterPort(writer, next_sample, restoring=True)
        self._hand_back = HandBack(writer, next_sample, poll_s, abort)
        self._poll_s, self._noise_sd = poll_s, noise_sd
        self._is_urgent = False
        self._to_send_again = {write.tag for write in writer.ownership.in_flight}
        self._gain_misses = 0
        self._failures: list[Stop] = []

    def make_urgent(self) -> None:
        """Gives up ramps and glides, for a loop that is in trouble."""
        self._is_urgent = True

    def is_urgent(self) -> bool:
        return self._is_urgent

    def must_send_again(self, tag: str) -> bool:
        """Returns whether the block may still hold a write of ours for its next scan."""
        return tag in self._to_send_again

    @property
    def can_go_manual(self) -> bool:
        mode = self._ownership.held.get("mode", MANUAL)
        return mode != MANUAL and mode in self._block.profile.modes.requests

    async def put_back(self, due: list[str], sample: Sample) -> list[Stop]:
        """Writes the due tags, and returns the refusals. One refusal stops no other tag."""
        self._failures, mode = [], self._ownership.target("mode") if "mode" in due else None
        others = [tag for tag in due if tag not in MANUAL_TAGS]
        if sample["mode"] == MANUAL and mode not in (None, MANUAL):
            await self._from_manual(others, sample)
        elif mode == CASCADE and others:
            await self._put_back_settings(others, sample)
        else:
            if mode == CASCADE:  # The master goes on from the setpoint of the last scan.
                await self.after_a_scan("sp")
            for tag in (tag for tag in reversed(MANUAL_TAGS) if tag in due):
                await self._write_target(tag)
            await self._put_back_settings(others, sample)
        return self._failures

    async def go_manual(self, sample: Sample) -> None:
        """Goes to manual at the present output, even from an auto that someone else has set."""
        if "op" in sample.faults:
            raise DriverError(f"the op tag {sample.faults['op']}")
        ownership = self._ownership
        ownership.borrow_for_manual()
        ownership.manual_output.hold_at(sample["op"])
        if "sp" in ownership.touched and not same(sample["sp"], ownership.target("sp")):
            ownership.manual_output.note_off_steady_state()  # It answers a step of ours.
        await self._block.transfer.enter_manual(self._port, sample["op"])

    async def steady_the_output(self, due: list[str]) -> None:
        """Takes the manual output off a relay's level, or off what a test's gain made of it."""
        ownership, manual, port = self._ownership, self._ownership.manual_output, self._port
        with_a_step = "sp" in due and not same(ownership.held["sp"], ownership.target("sp"))
        steady_op, writes = ownership.original("op"), self._writer.change.writes
        was = self._block.transfer.displaced_output(writes, ownership.held["manual_op"])
        if was is not None and manual.is_held:
            await port.write("manual_op", was)
        if manual.is_steady:
            return
        if manual.is_held:
            await self._block.transfer.glide_to(
                port, steady_op, is_urgent=lambda: self._is_urgent or with_a_step
            )
        else:
            await port.write("manual_op", steady_op)

    async def after_a_scan(self, tag: str, unless: Callable[[], bool] = lambda: False) -> Sample:
        """Returns the first sample that proves a scan since the tag took our value."""
        sample = await self._port.next_sample()
        give_up_s = sample.time_s + self.max_wait_s
        while not unless() and self._ownership.awaits_a_scan(tag) and sample.time_s < give_up_s:
            sample = await self._port.next_sample()
        return sample

    async def _from_manual(self, due: list[str], sample: Sample) -> None:
        with self._noting_a_failure():
            await self.steady_the_output(due)
        await self._put_back_settings(due, sample)
        with self._noting_a_failure():
            await self._hand_back.unwind(is_urgent=self.is_urgent)
        transfer = self._block.transfer
        await transfer.settle_for_restore(self._port, self._poll_s, is_urgent=self._is_urgent)
        with self._noting_a_failure():
            await transfer.leave_manual(self._port, self._ownership.target("mode"))
            await self._hand_back.take_back_a_jump(is_urgent=self.is_urgent)
        self._to_send_again.discard("mode")

    async def _put_back_settings(self, due: list[str], sample: Sample) -> None:
        ownership = self._ownership
        # When the setpoint goes back too, the gain's move is part of that step, and is no bump.
        smooth = "sp" not in due or same(sample["sp"], ownership.target("sp"))
        targets = {tag: ownership.target(tag) for tag in due if tag != "bias"}
        before, after = write_order(self._block.profile, sample.values, targets)
        for tag in (*before, *["gain"] * ("gain" in due), *after, *["bias"] * ("bias" in due)):
            if self._block.transfer.needs_manual([tag]) and self.can_go_manual:
                return  # Someone has just put it in auto.
            if ownership.block_tracking.overwrites(tag, ownership.held.get("mode")):
                continue
            if tag == "gain":
                await self._put_back_the_gain(sample, smooth=smooth)
            elif tag != "bias" or await self._is_bias_idle():
                await self._write_target(tag)

    async def _put_back_the_gain(self, sample: Sample, *, smooth: bool) -> None:
        failures = len(self._failures)
        in_manual = self._ownership.held.get("mode", sample["mode"]) == MANUAL
        smooth = smooth and not in_manual and self._gain_misses < _MAX_GAIN_MISSES
        move = _GainReturn(self, self._writer, sample, self._noise_sd, smooth=smooth)
        with self._noting_a_failure():
            await self._block.transfer.move_gain(self._port, move)
        has_failed = len(self._failures) > failures
        self._gain_misses += has_failed and not self._writer.change.writes[-1].refused
        self._to_send_again.discard("gain")

    async def _is_bias_idle(self) -> bool:
        """Returns whether the integral has taken over from the bias, which held the output up."""
        ownership = self._ownership
        if ownership.held["mode"] == MANUAL:
            return True
        await self.after_a_scan("integral")
        is_off_for_good = same(ownership.held["integral"], ownership.target("integral"))
        return is_off_for_good or not self._block.profile.integral_is_off(ownership.held)

    async def _write_target(self, tag: str) -> None:
        with self._noting_a_failure():
            await self._port.write(tag, self._ownership.target(tag))
        self._to_send_again.discard(tag)

    @contextmanager
    def _noting_a_failure(self) -> Iterator[None]:
        try:
            yield
        except Stop as failure:
            self._failures.append(failure.with_traceback(None))


class _GainReturn:
    """Paces a restore's ramp of the gain, as a `GainMove` that ends early in trouble."""

    max_steps = _MAX_RAMP_STEPS

    def __init__(
        self,
        sequence: RestoreSequence,
        writer: Writer,
        sample: Sample,
        noise_sd: float,
        *,
        smooth: bool,
    ) -> None:
        self.start, self.noise_sd = sample["gain"], noise_sd
        self._sequence, self._writer, self._sample = sequence, writer, sample
        self._smooth = smooth
        self._first_target = self.target

    @property
    def target(self) -> float:
        """Returns the gain to end with, which becomes an operator's if they set one meanwhile."""
        return self._writer.ownership.target("gain")

    async def next_samples(self, gain: float) -> tuple[Sample, Sample] | None:
        earlier, is_urgent = self._sample, self._sequence.is_urgent
        can_ramp = self._smooth and not (self._first_target * gain <= 0 or "pv" in earlier.faults)
        if is_urgent() or not can_ramp:
            return None
        self._sample = latest = await self._sequence.after_a_scan("gain", unless=is_urgent)
        is_done = self._writer.ownership.is_operator_owned("gain") or same(
            latest["gain"], self.target
        )
        return None if is_done or is_urgent() else (earlier, latest)

    async def write_step(self, step: float, gain: float) -> float:
        block, held, target = self._writer.block, self._sample["gain"], self._first_target
        if not block.is_rounding_of("gain", gain, held):
            raise DriverError("the gain changed during its ramp")
        rung = on_a_rung(block.profile, step, gain, target)
        if abs(rung - target) < abs(held - target):
            await self._writer.write("gain", rung, restoring=True)
        return rung
