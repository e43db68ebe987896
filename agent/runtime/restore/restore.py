"""Restores a loop from its journal entry, at every end of a run. Running it twice is harmless.

It reads the loop, has `RestoreSequence` write the tags that are off their targets, and repeats
until a reading shows nothing to do. It then watches for writes of unknown outcome, and disarms the
watchdog. After any failure it starts again, after 0.25 s and then at doubling intervals of up to
5 s, until `restore_timeout_s` has passed.
"""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import structlog

from agent.controller.tags import MANUAL, WRITTEN_TAGS, same
from agent.core.reasons import Stop
from agent.core.samples import Sample
from agent.runtime.restore.sequence import RestoreSequence
from agent.runtime.tag_values import listed
from agent.runtime.writes.writer import Writer
from agent.site.schema import AgentSection
from agent.store.database import StoreError
from agent.store.write_states import Write
from agent.supervision.limits import range_problems
from drivers.base import DriverError

_MAX_ROUNDS = 12
_MAX_POLL_S = 0.5
_FIRST_RETRY_S, _MAX_RETRY_S = 0.25, 5.0

_log = structlog.get_logger()


@dataclass(frozen=True)
class Restored:
    """Reports how a restore ended."""

    by_hand: dict[str, float] = field(default_factory=dict)
    """The values that could not be put back, for the reason in `cause`."""
    cause: str = ""
    left: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Other people's values, each with the original."""
    disturbance: str = ""
    """Set if the plant was past a limit, or far from its setpoint, during the restore."""
    unanswered: dict[str, float] = field(default_factory=dict)
    """Writes that were never seen to arrive, and would do harm if they still did."""
    is_on_record: bool = True
    unclear: dict[str, float] = field(default_factory=dict)
    """Values that were left though no one may have set them. `by_hand` has their originals."""
    jump: float | None = None
    """How far the output jumped on its return to auto, on a block that does not track."""


class Restore:
    """Brings every touched tag to its target, and closes the journal entry."""

    def __init__(
        self,
        writer: Writer,
        timeouts: AgentSection,
        noise_sd: float,
        abort: asyncio.Event,
        *,
        urgent: bool,
    ) -> None:
        """Gives up the smooth return of the gain if `urgent`, for a loop that is in trouble."""
        self._writer, self._ownership, self._block = writer, writer.ownership, writer.block
        self._watchdog = writer.watchdog
        self._timeouts = timeouts
        self._disturbance = ""
        self._past_a_limit_s = math.inf
        self._open = self._ours(self._tags)
        self._watched_s: dict[Write, float] = {}
        sample_s = self._block.loop.sample_time_s
        # A slow loop's block may scan far faster than we sample, so it is read more often.
        self._poll_s = sample_s / math.ceil(sample_s / _MAX_POLL_S)
        self._noise_sd, self._starts_urgent = noise_sd, urgent
        self._abort = abort

    @property
    def _tags(self) -> list[str]:
        touched = self._ownership.touched
        return [tag for tag in WRITTEN_TAGS if tag in touched]

    async def run(self) -> Restored:
        """Restores the loop, or gives up after `restore_timeout_s` and says what is left to do."""
        if not self._tags:
            with suppress(DriverError, Stop):  # Left alone, the watchdog disarms itself.
                await self._release_the_watchdog()
            return self._close(Restored())
        self._sequence = RestoreSequence(
            self._writer, self._read, self._poll_s, self._noise_sd, self._abort
        )
        if self._starts_urgent:
            self._sequence.make_urgent()
        try:
            with self._writer.confirming_with(self._tell_the_watchdog):
                # While our writes fail, silence lets the PLC do the job.
                async with self._watchdog.beating(unless=self._writer.has_just_failed):
                    return await self._keep_trying()
        finally:
            # It refers back to this object, and a cycle would keep the job alive.
            del self._sequence

    async def _keep_trying(self) -> Restored:
        clock = asyncio.get_running_loop().time
        give_up_s, pause_s = math.inf, _FIRST_RETRY_S
        while True:
            try:
                return self._close(await self._attempt())
            except Exception as error:  # Whatever went wrong, the loop still has to go back.
                give_up_s = min(give_up_s, clock() + self._timeouts.restore_timeout_s)
                by_hand = self._by_hand()
                cause = error.seen.rstrip(".") if isinstance(error, Stop) else str(error)
                if clock() >= give_up_s:
                    return Restored(by_hand, cause)
                if pause_s < _MAX_RETRY_S:
                    self._warn(cause, by_hand, give_up_s - clock())
            await asyncio.sleep(min(pause_s, give_up_s - clock()))
            pause_s = min(2 * pause_s, _MAX_RETRY_S)

    def _by_hand(self) -> dict[str, float]:
        ownership = self._ownership
        tags = self._open or self._ours(self._tags) or self._tags
        by_hand = {tag: ownership.target(tag) for tag in tags}
        if by_hand.get("mode", MANUAL) != MANUAL:
            by_hand.pop("manual_op", None)
            was_moved = "manual_op" in ownership.touched
            by_hand = {"manual_op": ownership.original("op"), **by_hand} if was_moved else by_hand
        return self._block.transfer.as_entered(by_hand, ownership.target("gain"))

    async def _attempt(self) -> Restored:
        sample = await self._reach_the_targets()
        while self._may_still_arrive():
            await self._watch_for_late_writes()
            sample = await self._reach_the_targets()
        give_up_s = sample.time_s + self._sequence.max_wait_s
        # The value that is left for a check must be the one that the block keeps after its scan.
        while any(map(self._ownership.awaits_a_scan, self._unclear)) and sample.time_s < give_up_s:
            await asyncio.sleep(self._poll_s)
            sample = await self._reach_the_targets()
        if not self._disturbance and self._concern(sample):
            await asyncio.sleep(self._block.loop.sample_time_s)  # It may have been a spike.
            sample = await self._reach_the_targets()
            self._disturbance = self._disturbance or self._concern(sample)
        await self._writer.tidy()
        await self._release_the_watchdog()
        originals, unclear = self._writer.change.originals, self._unclear
        target = self._ownership.target
        tags = [tag for tag in WRITTEN_TAGS if tag in originals and tag not in unclear]
        left = {tag: (target(tag), originals[tag]) for tag in tags}
        return Restored(
            by_hand={tag: originals[tag] for tag in unclear},
            unclear=unclear,
            jump=self._writer.output_tracking.jump,
            left={
                tag: pair
                for tag, pair in left.items()
                if not (same(*pair) or tag in self._ownership.unguarded)
            },
            disturbance=self._disturbance,
            unanswered={
                w.tag: w.value
                for w in self._ownership.in_flight
                if not same(w.value, target(w.tag))
            },
        )

    @property
    def _unclear(self) -> dict[str, float]:
        """Returns the unclear values, but for those that the block has replaced since."""
        ownership = self._ownership
        return {tag: at for tag, at in ownership.unclear.items() if same(ownership.held[tag], at)}

    async def _reach_the_targets(self) -> Sample:
        """Returns the reading that shows nothing left to do."""
        for _ in range(_MAX_ROUNDS):
            sample = await self._read()
            due = [tag for tag in self._open if tag not in sample.faults]
            if due:
                await self._put_back(due, sample)
            elif self._open:
                raise DriverError(f"the {self._open[0]} tag {sample.faults[self._open[0]]}")
            else:
                return sample
        raise DriverError(f"something keeps changing {' and '.join(self._open or self._tags)}")

    def _may_still_arrive(self) -> list[Write]:
        watch_s = self._timeouts.late_write_s
        return [w for w in self._ownership.in_flight if self._watched_s.get(w, 0.0) < watch_s]

    async def _release_the_watchdog(self) -> None:
        # With nothing written, a lost link is no reason to try again.
        late_write_s, is_untouched = self._timeouts.late_write_s, not self._tags
        await self._writer.release_the_watchdog(late_write_s, despite_the_link=is_untouched)

    async def _read(self) -> Sample:
        sample = await self._writer.read(in_a_hurry=True)
        self._open = [
            tag for tag in self._tags if tag in sample.faults or self._is_due(tag, sample)
        ]
        self._watch_the_limits(sample)
        await self._tell_the_watchdog(sample)
        return sample

    async def _tell_the_watchdog(self, sample: Sample) -> None:
        await self._watchdog.guard_only(self._ours(self._writer.guarded_tags), sample)

    def _watch_the_limits(self, sample: Sample) -> None:
        loop = self._block.loop
        problem = next(range_problems(loop, sample), None)
        self._past_a_limit_s = min(self._past_a_limit_s, sample.time_s) if problem else math.inf
        is_no_spike = sample.time_s - self._past_a_limit_s >= 0.99 * loop.sample_time_s
        if problem and (is_no_spike or self._sequence.is_urgent()):
            self._sequence.make_urgent()
            self._disturbance = self._disturbance or problem.seen

    def _concern(self, sample: Sample) -> str:
        if problem := next(range_problems(self._block.loop, sample), None):
            return problem.seen
        error = sample["pv"] - sample["sp"]
        is_far = abs(error) > 1.5 * self._block.loop.limits.max_step
        is_a_fault = is_far and not self._block.profile.in_manual(sample.values)
        return f"PV is {error:+.3g} from its setpoint." if is_a_fault else ""

    def _ours(self, tags: list[str]) -> list[str]:
        """Returns the tags whose target is still the original, which the watchdog would write."""
        return [
            tag for tag in tags if same(self._ownership.target(tag), self._ownership.original(tag))
        ]

    def _is_due(self, tag: str, sample: Sample) -> bool:
        ownership = self._ownership
        if same(sample[tag], ownership.target(tag)) and not self._sequence.must_send_again(tag):
            return False
        return not (ownership.is_operator_owned(tag) or self._needs_no_restore(tag, sample))

    def _needs_no_restore(self, tag: str, sample: Sample) -> bool:
        ownership = self._ownership

        def targets() -> dict[str, float]:
            return {each: ownership.target(each) for each in ownership.held}

        if ownership.block_tracking.needs_no_restore(tag, sample, targets):
            return True
        if tag != "manual_op" or ownership.target("mode") == MANUAL:
            return False
        # In auto its old value is only a relic, which a late switch to manual would act on.
        may_go_manual = any(write.tag == "mode" for write in self._may_still_arrive())
        is_in_control = self._block.profile.is_in_control(sample.values)
        return may_go_manual or ownership.manual_op_follows or not is_in_control

    async def _put_back(self, due: list[str], sample: Sample) -> None:
        sequence, needs_manual = self._sequence, self._block.transfer.needs_manual(due)
        if needs_manual and self._ownership.target("mode") != MANUAL and sequence.can_go_manual:
            await sequence.go_manual(sample)
        elif needs_manual and any(w.tag != "sp" for w in self._may_still_arrive()):
            await self._wait_in_manual(due)
        elif failures := await sequence.put_back(due, sample):
            await self._read()
            if self._open:
                raise failures[0]

    async def _wait_in_manual(self, due: list[str]) -> None:
        """Waits out late writes in manual. In auto, or among other settings, they would bump."""
        if "mode" in due and self._ownership.target("mode") != MANUAL:
            await self._sequence.steady_the_output(due)
        elif "mode" in due:
            await self._sequence.put_back(["mode"], await self._read())
        while any(write.tag != "sp" for write in self._may_still_arrive()):
            await self._watch_for_late_writes()
            await self._read()
            if self._sequence.can_go_manual:
                return

    async def _watch_for_late_writes(self) -> None:
        late = self._may_still_arrive()
        await asyncio.sleep(self._poll_s)
        self._watched_s |= {w: self._watched_s.get(w, 0.0) + self._poll_s for w in late}

    def _close(self, restored: Restored) -> Restored:
        journal, change = self._writer.journal, self._writer.change
        try:
            if restored.unclear:
                journal.await_a_check(change, restored.unclear)
            else:
                journal.close(change, "restored")
        except StoreError as error:
            # The next start will find the loop as it should be, and close the entry then.
            _log.warning("The journal was not updated", loop=self._block.name, cause=str(error))
            return replace(restored, is_on_record=False)
        return restored

    def _warn(self, cause: str, by_hand: dict[str, float], left_s: float) -> None:
        _log.error(
            f"Not restored yet; trying for {left_s:.0f} s more",
            loop=self._block.name,
            cause=cause,
            originals=listed(by_hand, self._block.loop, as_entered=True),
        )
