"""The one restore: idempotent, driven by the journal, and shared by every end of a run."""

import asyncio
import math
from dataclasses import dataclass

import structlog

from agent.controller.block import Sample, same
from agent.controller.gain_ramp import next_gain
from agent.reasons import Stop
from agent.runtime.writer import WRITTEN_TAGS, Writer
from agent.store.database import StoreError
from drivers.base import DriverError

_MOST_RAMP_STEPS = 60
_LONGEST_POLL_S = 0.5
_LATE_WRITE_WAIT_S = 3.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 5.0

_log = structlog.get_logger()


@dataclass(frozen=True)
class Restored:
    """`by_hand` is empty if the restore was confirmed; `left` holds other people's changes."""

    by_hand: dict[str, float]
    left: dict[str, float]
    cause: str = ""


def listing(values: dict[str, float]) -> str:
    return ", ".join(f"{tag} = {value:.7g}" for tag, value in values.items())


class Restore:
    def __init__(self, writer: Writer, noise_sd: float, *, urgent: bool) -> None:
        """`urgent` gives up the smooth return of the gain, for a loop that is past a limit."""
        self._writer = writer
        self._block = writer.block
        self._originals = writer.change.originals
        self._noise_sd = noise_sd
        self._urgent = urgent
        written = {write.tag for write in writer.change.writes if not write.refused}
        self._tags = [tag for tag in WRITTEN_TAGS if tag in written]
        self._open = self._tags

    async def run(self, timeout_s: float) -> Restored:
        clock = asyncio.get_running_loop().time
        give_up_s, pause_s = clock() + timeout_s, _FIRST_RETRY_S
        while True:
            try:
                return self._close(await self._attempt() if self._tags else {})
            except Exception as error:  # Whatever went wrong, the loop still has to go back.
                by_hand = {tag: self._originals[tag] for tag in self._open or self._tags}
                cause = error.seen.rstrip(".") if isinstance(error, Stop) else str(error)
                if clock() >= give_up_s:
                    return Restored(by_hand, {}, cause)
                if pause_s < _LONGEST_RETRY_S:
                    self._warn(cause, by_hand, give_up_s - clock())
            await asyncio.sleep(min(pause_s, max(give_up_s - clock(), 0.0)))
            pause_s = min(2 * pause_s, _LONGEST_RETRY_S)

    async def _attempt(self) -> dict[str, float]:
        await self._put_back(await self._look())
        if self._writer.has_unconfirmed_writes:
            await asyncio.sleep(_LATE_WRITE_WAIT_S)
        sample = await self._look()
        if self._open:
            raise DriverError(f"{' and '.join(self._open)} did not read back as found")
        return {
            tag: sample[tag]
            for tag in WRITTEN_TAGS
            if tag in self._originals
            and tag not in sample.faults
            and not same(sample[tag], self._originals[tag])
        }

    async def _look(self) -> Sample:
        sample = await self._block.read()
        self._open = [
            tag for tag in self._tags if tag in sample.faults or self._is_due(tag, sample)
        ]
        return sample

    def _is_due(self, tag: str, sample: Sample) -> bool:
        return not same(sample[tag], self._originals[tag]) and self._writer.is_ours(
            tag, sample[tag]
        )

    async def _put_back(self, sample: Sample) -> None:
        """One tag that refuses does not keep the others from going back."""
        due = [tag for tag in self._open if tag not in sample.faults]
        # When the setpoint goes back too, the gain's move is part of that step, and is no bump.
        at_once = self._urgent or "sp" in due
        if "gain" in due and self._originals["gain"] < sample["gain"]:
            due.sort(key=lambda tag: tag != "gain")  # The step back is gentler at the lower gain.
        failures: list[Stop] = []
        for tag in due:
            try:
                if tag == "gain" and not at_once:
                    await self._ramp_gain()
                await self._writer.write(tag, self._originals[tag], restoring=True)
            except Stop as failure:
                failures.append(failure)
        if failures:
            await self._look()
            raise failures[0]

    async def _ramp_gain(self) -> None:
        """Brings the gain within one step of the original."""
        target = self._originals["gain"]
        for steps_left in range(_MOST_RAMP_STEPS, 0, -1):
            samples = await self._across_a_scan()
            gain = next_gain(self._block.profile, samples, target, self._noise_sd, steps_left)
            if gain == target:
                return
            await self._writer.write("gain", gain, restoring=True)

    async def _across_a_scan(self) -> tuple[Sample, Sample]:
        """A slow loop's block may scan far faster than we sample; its output shows when it has."""
        sample_time_s = self._block.loop.sample_time_s
        polls = math.ceil(sample_time_s / _LONGEST_POLL_S)
        before = await self._block.read()
        for _ in range(polls):
            await asyncio.sleep(sample_time_s / polls)
            after = await self._block.read()
            if after["op"] != before["op"]:
                break
        return before, after

    def _close(self, left: dict[str, float]) -> Restored:
        try:
            self._writer.journal.close(self._writer.change, "restored")
        except StoreError as error:
            # The next start will find the loop as it should be, and close the entry then.
            _log.warning("The journal was not updated", loop=self._block.name, cause=str(error))
        return Restored({}, left)

    def _warn(self, cause: str, by_hand: dict[str, float], left_s: float) -> None:
        _log.error(
            f"Not restored yet; trying for {left_s:.0f} s more",
            loop=self._block.name,
            cause=cause,
            originals=listing(by_hand),
        )
