"""The one restore: idempotent, driven by the journal, and shared by every end of a run."""

import asyncio
from dataclasses import dataclass, field

import structlog

from agent.controller.block import Sample, same
from agent.controller.gain_ramp import next_gain
from agent.reasons import Stop
from agent.runtime.supervisor import range_problems
from agent.runtime.writer import WRITTEN_TAGS, Writer
from agent.store.database import StoreError
from drivers.base import DriverError

_MOST_RAMP_STEPS = 60
_LONGEST_POLL_S = 0.5
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 5.0

_log = structlog.get_logger()


@dataclass(frozen=True)
class Restored:
    by_hand: dict[str, float] = field(default_factory=dict)
    """The originals that could not be put back, for the reason in `cause`."""
    cause: str = ""
    left: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Other people's values, each with the original."""
    upset: str = ""
    """Set if the plant was past a limit, or far from its setpoint, during the restore."""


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
        self._upset = ""
        written = {write.tag for write in writer.change.writes}
        self._tags = self._open = [tag for tag in WRITTEN_TAGS if tag in written]
        self._to_send_again = writer.in_flight

    async def run(self, timeout_s: float) -> Restored:
        clock = asyncio.get_running_loop().time
        give_up_s, pause_s = clock() + timeout_s, _FIRST_RETRY_S
        while True:
            try:
                return self._close(await self._attempt() if self._tags else Restored())
            except Exception as error:  # Whatever went wrong, the loop still has to go back.
                by_hand = {tag: self._originals[tag] for tag in self._open or self._tags}
                cause = error.seen.rstrip(".") if isinstance(error, Stop) else str(error)
                if clock() >= give_up_s:
                    return Restored(by_hand, cause)
                if pause_s < _LONGEST_RETRY_S:
                    self._warn(cause, by_hand, give_up_s - clock())
            await asyncio.sleep(min(pause_s, max(give_up_s - clock(), 0.0)))
            pause_s = min(2 * pause_s, _LONGEST_RETRY_S)

    async def _attempt(self) -> Restored:
        await self._put_back(await self._look())
        if self._writer.in_flight:
            await asyncio.sleep(self._block.longest_scan_s)
        sample = await self._look()
        if self._open:
            raise DriverError(f"{' and '.join(self._open)} did not read back as found")
        left = {
            tag: (sample[tag], original)
            for tag, original in self._originals.items()
            if tag in WRITTEN_TAGS and tag not in sample.faults and not same(sample[tag], original)
        }
        error = sample["pv"] - sample["sp"]
        if abs(error) > 1.5 * self._block.loop.limits.max_step:
            self._upset = self._upset or f"PV is {error:+.3g} from its setpoint."
        return Restored(left=left, upset=self._upset)

    async def _look(self) -> Sample:
        sample = await self._block.read()
        self._writer.observe(sample)
        if not sample.faults and (problem := next(range_problems(self._block.loop, sample), None)):
            self._urgent, self._upset = True, self._upset or problem.seen
        self._open = [
            tag for tag in self._tags if tag in sample.faults or self._is_due(tag, sample[tag])
        ]
        return sample

    def _is_due(self, tag: str, value: float) -> bool:
        is_back = same(value, self._originals[tag]) and tag not in self._to_send_again
        return not is_back and self._writer.is_ours(tag, value)

    async def _put_back(self, sample: Sample) -> None:
        """One tag that refuses does not keep the others from going back."""
        due = [tag for tag in self._open if tag not in sample.faults]
        # When the setpoint goes back too, the gain's move is part of that step, and is no bump.
        smooth = "sp" not in due
        # The lower of the two gains is the one to meet the other changes.
        gain_falls = "gain" in due and self._originals["gain"] < sample["gain"]
        due.sort(key=lambda tag: (tag == "gain") != gain_falls)
        failures: list[Stop] = []
        for tag in due:
            try:
                if tag == "gain" and smooth:
                    await self._ramp_gain(sample)
                await self._writer.write(tag, self._originals[tag], restoring=True)
            except Stop as failure:
                failures.append(failure)
            self._to_send_again.discard(tag)
        if failures:
            await self._look()
        if failures and self._open:
            raise failures[0]

    async def _ramp_gain(self, sample: Sample) -> None:
        """Brings the gain within one step of the original, unless a limit is passed first."""
        target = self._originals["gain"]
        for steps_left in range(_MOST_RAMP_STEPS, 0, -1):
            earlier, sample = sample, await self._after_a_scan()
            gain = next_gain(
                self._block.profile, (earlier, sample), target, self._noise_sd, steps_left
            )
            if gain == target or self._urgent:
                return
            await self._writer.write("gain", gain, restoring=True)

    async def _after_a_scan(self) -> Sample:
        """A slow loop's block may scan far faster than we sample, so look more often than that."""
        while not self._urgent:
            await asyncio.sleep(min(self._block.loop.sample_time_s, _LONGEST_POLL_S))
            sample = await self._look()
            if not self._writer.is_fresh("gain"):
                return sample
        return await self._look()

    def _close(self, restored: Restored) -> Restored:
        try:
            self._writer.journal.close(self._writer.change, "restored")
        except StoreError as error:
            # The next start will find the loop as it should be, and close the entry then.
            _log.warning("The journal was not updated", loop=self._block.name, cause=str(error))
        return restored

    def _warn(self, cause: str, by_hand: dict[str, float], left_s: float) -> None:
        _log.error(
            f"Not restored yet; trying for {left_s:.0f} s more",
            loop=self._block.name,
            cause=cause,
            originals=listing(by_hand),
        )
