"""The order in which a restore puts tags back, so that nothing bumps."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from agent.controller.gain_ramp import next_gain, on_a_rung, order_of
from agent.controller.tags import CASCADE, MANUAL, MANUAL_TAGS, same
from agent.core.reasons import Stop
from agent.core.samples import Sample
from agent.runtime.restore.hand_back import HandBack
from agent.runtime.restore.return_to_auto import ReturnToAuto
from agent.runtime.writes.writer import Writer
from drivers.base import DriverError

_MOST_RAMP_STEPS = 60
# A block that will not hold the steps of a ramp still holds the gain that it had.
_MOST_GAIN_MISSES = 2


class RestoreSequence:
    def __init__(
        self,
        writer: Writer,
        look: Callable[[], Awaitable[Sample]],
        poll_s: float,
        noise_sd: float,
        abort: asyncio.Event,
    ) -> None:
        self.urgent = False
        """Gives up the smooth return of the gain, for a loop that is in trouble."""
        self.to_send_again = {write.tag for write in writer.ownership.in_flight}
        self.longest_wait_s = 3 * writer.block.longest_scan_s
        """For proof of a scan, which a tag that stays unreadable would withhold for ever."""
        self._writer, self._ownership, self._block = writer, writer.ownership, writer.block
        self._to_auto = ReturnToAuto(writer, look, poll_s)
        self._hand_back = HandBack(writer, self._to_auto.next_sample, poll_s, abort)
        self._noise_sd = noise_sd
        self._gain_misses = 0
        self._failures: list[Stop] = []

    def needs_manual(self, due: list[str]) -> bool:
        return self._block.profile.changes_in_manual and bool({*due} - {"sp", *MANUAL_TAGS})

    async def put_back(self, due: list[str], sample: Sample) -> list[Stop]:
        """One tag that refuses does not keep the others from going back. Returns the refusals."""
        self._failures, home_mode = [], self._ownership.home("mode") if "mode" in due else None
        others = [tag for tag in due if tag not in MANUAL_TAGS]
        if sample["mode"] == MANUAL and home_mode not in (None, MANUAL):
            await self._by_way_of_manual(others, sample)
        elif home_mode == CASCADE and others:
            await self._put_back_settings(others, sample)
        else:
            if home_mode == CASCADE:  # The master goes on from the setpoint of the last scan.
                await self._after_a_scan("sp", is_urgent=lambda: False)
            for tag in (tag for tag in reversed(MANUAL_TAGS) if tag in due):
                await self._write_home(tag)
            await self._put_back_settings(others, sample)
        return self._failures

    async def go_manual(self, sample: Sample) -> None:
        """Also from an auto that someone else has set, which is then where the loop goes back."""
        if "op" in sample.faults:
            raise DriverError(f"the op tag {sample.faults['op']}")
        self._ownership.operator_owned -= {*MANUAL_TAGS}
        self._writer.hold_the_output(sample["op"])
        if "sp" in self._ownership.touched and not same(sample["sp"], self._ownership.home("sp")):
            self._writer.output_is_at_rest = False  # It is the answer to a step of ours.
        await self._to_auto.passage.enter(sample["op"])

    async def rest_the_output(self, due: list[str]) -> None:
        ownership = self._ownership
        with_a_step = "sp" in due and not same(ownership.held["sp"], ownership.home("sp"))
        await self._to_auto.rest_the_output(at_once=lambda: self.urgent or with_a_step)

    async def _by_way_of_manual(self, due: list[str], sample: Sample) -> None:
        with self._noting_a_failure():
            await self.rest_the_output(due)
        await self._put_back_settings(due, sample)
        with self._noting_a_failure():
            await self._hand_back.unwind(is_urgent=lambda: self.urgent)
        await self._to_auto.until_the_block_tracks(urgent=self.urgent)
        with self._noting_a_failure():
            await self._to_auto.passage.leave(self._ownership.home("mode"))
            await self._hand_back.take_back_a_jump(is_urgent=lambda: self.urgent)
        self.to_send_again.discard("mode")

    async def _put_back_settings(self, due: list[str], sample: Sample) -> None:
        ownership, profile = self._ownership, self._block.profile
        # When the setpoint goes back too, the gain's move is part of that step, and is no bump.
        smooth = "sp" not in due or same(sample["sp"], ownership.home("sp"))
        homes = {tag: ownership.home(tag) for tag in due if tag != "bias"}
        before, after = order_of(profile, sample.values, homes)
        for tag in (*before, *["gain"] * ("gain" in due), *after, *["bias"] * ("bias" in due)):
            if self.needs_manual([tag]) and self.can_go_manual:
                return  # Someone has just put it in auto.
            if tag == "sp" and ownership.held.get("mode") == MANUAL and ownership.own.sp_tracks:
                continue
            if tag == "gain":
                await self._put_back_the_gain(sample, smooth=smooth)
            elif tag != "bias" or await self._is_bias_idle():
                await self._write_home(tag)

    @property
    def can_go_manual(self) -> bool:
        mode = self._ownership.held.get("mode", MANUAL)
        return mode != MANUAL and mode in self._block.profile.modes.requests

    async def _put_back_the_gain(self, sample: Sample, *, smooth: bool) -> None:
        ownership, profile, failures = self._ownership, self._block.profile, len(self._failures)
        in_manual = ownership.held.get("mode", sample["mode"]) == MANUAL
        with self._noting_a_failure():
            if profile.scales_manual_op:
                await self._to_auto.passage.set_gain(ownership.home("gain"))
            else:
                if smooth and not in_manual and self._gain_misses < _MOST_GAIN_MISSES:
                    await self._ramp_gain(sample)
                await self._writer.write("gain", ownership.home("gain"), restoring=True)
        has_failed = len(self._failures) > failures
        self._gain_misses += has_failed and not self._writer.change.writes[-1].refused
        self.to_send_again.discard("gain")

    async def _is_bias_idle(self) -> bool:
        """It holds the output up until the integral has taken over from it."""
        ownership, profile = self._ownership, self._block.profile
        if ownership.held["mode"] == MANUAL:
            return True
        await self._after_a_scan("integral", is_urgent=lambda: False)
        is_off_for_good = same(ownership.held["integral"], ownership.home("integral"))
        return is_off_for_good or not profile.integral_is_off(ownership.held)

    async def _write_home(self, tag: str) -> None:
        with self._noting_a_failure():
            await self._writer.write(tag, self._ownership.home(tag), restoring=True)
        self.to_send_again.discard(tag)

    async def _ramp_gain(self, sample: Sample) -> None:
        """Brings the gain within one step of home, unless a limit is passed first."""
        ownership, asked, profile = self._ownership, sample["gain"], self._block.profile
        home = ownership.home("gain")
        for steps_left in range(_MOST_RAMP_STEPS, 0, -1):
            if self.urgent or home * asked <= 0 or "pv" in sample.faults:
                return
            earlier, sample = sample, await self._after_a_scan("gain", lambda: self.urgent)
            gain = next_gain(profile, (earlier, sample), asked, home, self._noise_sd, steps_left)
            is_done = "gain" in ownership.operator_owned or same(
                sample["gain"], ownership.home("gain")
            )
            if same(gain, home) or self.urgent or is_done:
                return
            if not self._block.is_rounding_of("gain", asked, sample["gain"]):
                raise DriverError("the gain changed during its ramp")
            asked = on_a_rung(profile, gain, asked, home)
            if abs(asked - home) < abs(sample["gain"] - home):
                await self._writer.write("gain", asked, restoring=True)

    async def _after_a_scan(self, tag: str, is_urgent: Callable[[], bool]) -> Sample:
        """A slow loop's block may scan far faster than we sample, so look more often than that."""
        sample = await self._to_auto.next_sample()
        give_up_s = sample.time_s + self.longest_wait_s
        while not is_urgent() and self._ownership.is_fresh(tag) and sample.time_s < give_up_s:
            sample = await self._to_auto.next_sample()
        return sample

    @contextmanager
    def _noting_a_failure(self) -> Iterator[None]:
        try:
            yield
        except Stop as failure:
            self._failures.append(failure.with_traceback(None))
