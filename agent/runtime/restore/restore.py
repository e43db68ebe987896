"""The one restore: idempotent, driven by the journal, and shared by every end of a run."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import structlog

from agent.controller.tags import CASCADE, MANUAL, WRITTEN_TAGS, listing, same
from agent.core.reasons import Stop
from agent.core.samples import Sample
from agent.runtime.restore.sequence import RestoreSequence
from agent.runtime.writes.writer import Writer
from agent.site.schema import AgentSection
from agent.store.database import StoreError
from agent.store.journal import Write
from agent.supervision.limits import range_problems
from drivers.base import DriverError

_MOST_ROUNDS = 12
_LONGEST_POLL_S = 0.5
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 5.0

_log = structlog.get_logger()


@dataclass(frozen=True)
class Restored:
    by_hand: dict[str, float] = field(default_factory=dict)
    """The values that could not be put back, for the reason in `cause`."""
    cause: str = ""
    left: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Other people's values, each with the original."""
    upset: str = ""
    """Set if the plant was past a limit, or far from its setpoint, during the restore."""
    unanswered: dict[str, float] = field(default_factory=dict)
    """Writes that were never seen to arrive, and would do harm if they still did."""
    is_on_record: bool = True
    unclear: dict[str, float] = field(default_factory=dict)
    """Values that were left though no one may have set them. `by_hand` has their originals."""
    jump: float | None = None
    """How far the output jumped on its return to auto, on a block that does not track."""


class Restore:
    def __init__(
        self,
        writer: Writer,
        timeouts: AgentSection,
        noise_sd: float,
        abort: asyncio.Event,
        *,
        urgent: bool,
    ) -> None:
        """`urgent` gives up the smooth return of the gain, for a loop that is in trouble."""
        self._writer, self._ownership, self._block = writer, writer.ownership, writer.block
        self._watchdog = writer.watchdog
        self._timeouts = timeouts
        self._upset = ""
        self._past_a_limit_s = math.inf
        self._open = self._ours(self._tags)
        self._watched_s: dict[Write, float] = {}
        sample_s = self._block.loop.sample_time_s
        self._poll_s = sample_s / math.ceil(sample_s / _LONGEST_POLL_S)
        self._noise_sd, self._starts_urgent = noise_sd, urgent
        self._abort = abort

    @property
    def _tags(self) -> list[str]:
        touched = self._ownership.touched
        return [tag for tag in WRITTEN_TAGS if tag in touched]

    async def run(self) -> Restored:
        if not self._tags:
            with suppress(DriverError, Stop):  # Left alone, the watchdog disarms itself.
                await self._undo_a_late_arming()
                await self._writer.disarm_the_watchdog()
            return self._close(Restored())
        self._way = RestoreSequence(
            self._writer, self._look, self._poll_s, self._noise_sd, self._abort
        )
        self._way.urgent = self._starts_urgent
        self._writer.while_waiting = self._tell_the_watchdog
        try:
            # While our writes fail, silence lets the PLC do the job.
            async with self._watchdog.beating(unless=lambda: self._writer.last_write_failed):
                return await self._keep_trying()
        finally:
            self._writer.while_waiting = None
            del self._way  # It refers back to this object, and a cycle would keep the job alive.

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
                if pause_s < _LONGEST_RETRY_S:
                    self._warn(cause, by_hand, give_up_s - clock())
            await asyncio.sleep(min(pause_s, give_up_s - clock()))
            pause_s = min(2 * pause_s, _LONGEST_RETRY_S)

    def _by_hand(self) -> dict[str, float]:
        ownership = self._ownership
        tags = self._open or self._ours(self._tags) or self._tags
        by_hand = {tag: ownership.home(tag) for tag in tags}
        if by_hand.get("mode", MANUAL) != MANUAL:
            by_hand.pop("manual_op", None)
            has_rest = "manual_op" in ownership.touched
            by_hand = {"manual_op": ownership.original("op"), **by_hand} if has_rest else by_hand
        if "manual_op" in by_hand and self._block.profile.scales_manual_op:
            by_hand["manual_op"] /= ownership.home("gain") or 1.0
        return by_hand

    async def _attempt(self) -> Restored:
        sample = await self._bring_home()
        while self._may_still_arrive():
            await self._watch_for_late_writes()
            sample = await self._bring_home()
        give_up_s = sample.time_s + self._way.longest_wait_s
        # The value that is left for a check must be the one that the block keeps after its scan.
        while any(map(self._ownership.is_fresh, self._unclear)) and sample.time_s < give_up_s:
            await asyncio.sleep(self._poll_s)
            sample = await self._bring_home()
        if not self._upset and self._concern(sample):
            await asyncio.sleep(self._block.loop.sample_time_s)  # It may have been a spike.
            sample = await self._bring_home()
            self._upset = self._upset or self._concern(sample)
        await self._writer.tidy()
        await self._disarm()
        originals, home, unclear = (
            self._writer.change.originals,
            self._ownership.home,
            self._unclear,
        )
        tags = [tag for tag in WRITTEN_TAGS if tag in originals and tag not in unclear]
        left = {tag: (home(tag), originals[tag]) for tag in tags}
        return Restored(
            by_hand={tag: originals[tag] for tag in unclear},
            unclear=unclear,
            jump=self._writer.tracking.jump,
            left={
                tag: pair
                for tag, pair in left.items()
                if not (same(*pair) or tag in self._ownership.unguarded)
            },
            upset=self._upset,
            unanswered={
                w.tag: w.value for w in self._ownership.in_flight if not same(w.value, home(w.tag))
            },
        )

    @property
    def _unclear(self) -> dict[str, float]:
        """A value that the block itself has replaced since needs no check."""
        ownership = self._ownership
        return {tag: at for tag, at in ownership.unclear.items() if same(ownership.held[tag], at)}

    async def _bring_home(self) -> Sample:
        """Returns the reading that shows nothing left to do."""
        for _ in range(_MOST_ROUNDS):
            sample = await self._look()
            due = [tag for tag in self._open if tag not in sample.faults]
            if due:
                await self._put_back(due, sample)
            elif self._open:
                raise DriverError(f"the {self._open[0]} tag {sample.faults[self._open[0]]}")
            else:
                return sample
        raise DriverError(f"something keeps changing {' and '.join(self._open or self._tags)}")

    def _may_still_arrive(self) -> list[Write]:
        patience_s = self._timeouts.late_write_s
        return [w for w in self._ownership.in_flight if self._watched_s.get(w, 0.0) < patience_s]

    async def _disarm(self) -> None:
        try:
            await self._writer.disarm_the_watchdog()
            await self._undo_a_late_arming()
        except Stop:
            self._writer.last_write_failed = True
            raise

    async def _undo_a_late_arming(self) -> None:
        await self._watchdog.undo_a_late_arming(self._writer.look, self._timeouts.late_write_s)

    async def _look(self) -> Sample:
        sample = await self._writer.look(in_a_hurry=True)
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
        if problem and (is_no_spike or self._way.urgent):
            self._way.urgent, self._upset = True, self._upset or problem.seen

    def _concern(self, sample: Sample) -> str:
        if problem := next(range_problems(self._block.loop, sample), None):
            return problem.seen
        error = sample["pv"] - sample["sp"]
        is_far = abs(error) > 1.5 * self._block.loop.limits.max_step
        is_a_fault = is_far and not self._block.profile.in_manual(sample.values)
        return f"PV is {error:+.3g} from its setpoint." if is_a_fault else ""

    def _ours(self, tags: list[str]) -> list[str]:
        """The original is also what the watchdog would put back, so a changed home rules it out."""
        return [
            tag for tag in tags if same(self._ownership.home(tag), self._ownership.original(tag))
        ]

    def _is_due(self, tag: str, sample: Sample) -> bool:
        is_back = (
            same(sample[tag], self._ownership.home(tag)) and tag not in self._way.to_send_again
        )
        return not (is_back or tag in self._ownership.operator_owned or self._is_moot(tag, sample))

    def _is_moot(self, tag: str, sample: Sample) -> bool:
        ownership, profile = self._ownership, self._block.profile
        if tag == "sp":
            return sample["mode"] == CASCADE or (
                sample["mode"] == MANUAL and ownership.own.sp_tracks
            )
        if tag == "bias" and profile.spec.rewrites_bias:
            # Without an integral, the block's own value is the one that makes no bump.
            return profile.integral_is_off({each: ownership.home(each) for each in ownership.held})
        if tag != "manual_op" or ownership.home("mode") == MANUAL:
            return False
        # In auto its old value is only a relic, which a late switch to manual would act on.
        may_go_manual = any(write.tag == "mode" for write in self._may_still_arrive())
        return may_go_manual or ownership.manual.follows or not profile.is_in_control(sample.values)

    async def _put_back(self, due: list[str], sample: Sample) -> None:
        way = self._way
        if way.needs_manual(due) and self._ownership.home("mode") != MANUAL and way.can_go_manual:
            await way.go_manual(sample)
        elif way.needs_manual(due) and any(w.tag != "sp" for w in self._may_still_arrive()):
            await self._wait_in_manual(due)
        elif failures := await way.put_back(due, sample):
            await self._look()
            if self._open:
                raise failures[0]

    async def _wait_in_manual(self, due: list[str]) -> None:
        """On such a block, a late write that met other settings, or auto, would bump the output."""
        if "mode" in due and self._ownership.home("mode") != MANUAL:
            await self._way.rest_the_output(due)
        elif "mode" in due:
            await self._way.put_back(["mode"], await self._look())
        while any(write.tag != "sp" for write in self._may_still_arrive()):
            await self._watch_for_late_writes()
            await self._look()
            if self._way.can_go_manual:
                return

    async def _watch_for_late_writes(self) -> None:
        late = self._may_still_arrive()
        await asyncio.sleep(self._poll_s)
        self._watched_s |= {w: self._watched_s.get(w, 0.0) + self._poll_s for w in late}

    def _close(self, restored: Restored) -> Restored:
        journal, change = self._writer.journal, self._writer.change
        try:
            if restored.unclear:
                journal.await_a_check(replace(change, unclear=restored.unclear))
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
            originals=listing(by_hand),
        )
