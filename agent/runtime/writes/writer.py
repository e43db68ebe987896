"""The one write path: check, journal the intent, write an absolute value, read it back."""

import asyncio
import math
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress

import structlog

from agent.controller.block import Block
from agent.controller.tags import CASCADE, MANUAL_TAGS, SETTING_TAGS, WRITTEN_TAGS, same
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.runtime.writes.journal_writer import JournalWriter
from agent.runtime.writes.output_tracking import OutputTracking
from agent.runtime.writes.ownership import TagOwnership, did_not_hold, write_failed
from agent.runtime.writes.watchdog import Watchdog
from agent.store.journal import Change, Journal, Write
from agent.supervision.readiness import bad_quality
from drivers.base import DriverError, LinkError, WritePendingError, WriteRefusedError

_FIRST_READ_BACK_PAUSE_S, _LONGEST_READ_BACK_PAUSE_S = 0.02, 0.5
# A restore is in a hurry, and does not read again what it has only just read.
_JUST_READ_S = 0.01

_log = structlog.get_logger()


class Writer:
    def __init__(self, block: Block, journal: Journal, change: Change) -> None:
        self.block = block
        self.journal = journal
        self.change = change
        self._journal_writer = JournalWriter(journal, change)
        self.ownership = TagOwnership(block, change, self._journal_writer.record_outcomes)
        self.watchdog = Watchdog(block, self._journal_writer.record_afterwards)
        self.tracking = OutputTracking(block)
        self.last_write_failed = False
        self.output_is_at_rest = change.purpose != "test"
        """Whether the last manual output is one that the loop can go on from in auto."""
        self.output_is_held = self.output_is_at_rest or self.ownership.manual.was_only_held
        """Whether it is merely where auto had left it."""
        self._held_outputs: list[float] = []
        self.veto: Callable[[Sample], Stop | None] = lambda _: None
        """What else, in any reading, forbids another write."""
        self.while_waiting: Callable[[Sample], Awaitable[None]] | None = None
        """Gets each reading while a write is being confirmed, which can take seconds."""
        self._halted = False
        self._has_noted_tracking = self.ownership.own.sp_tracks
        self._latest: Sample | None = None
        self._last_read: Sample | None = None
        """Unlike the latest reading, it outlasts a write."""
        # Keeps readings in their order, and a write right behind the reading that allowed it.
        self._wire = asyncio.Lock()

    async def look(self, *, in_a_hurry: bool = False) -> Sample:
        """Every reading passes the ledger."""
        async with self._wire:
            now_s = asyncio.get_running_loop().time()
            if in_a_hurry and self._latest and now_s - self._latest.time_s < _JUST_READ_S:
                return self._latest
            try:
                self._latest = await self.block.read()
            except LinkError:
                self.ownership.note_outage()
                raise
            self.ownership.objection = self.ownership.objection or self.veto(self._latest)
            self.ownership.observe(self._latest)
            self.tracking.note(self._latest)
            self._last_read = self._latest
            self._put_tracking_on_record()
            return self._latest

    def _put_tracking_on_record(self) -> None:
        """After a crash, PV may not be there to show that the setpoint is a copy of it."""
        ownership = self.ownership
        is_news = (
            ownership.own.sp_tracks and not self._has_noted_tracking and "sp" in ownership.touched
        )
        if is_news and not same(ownership.held["sp"], ownership.home("sp")):
            self._has_noted_tracking = True
            self.adopt("sp", restoring=True)

    async def arm_the_watchdog(self) -> None:
        """Waits until the entry is on disk. After a power cut, `recover` needs it to disarm."""
        await self._journal_writer.flush()
        if self._journal_writer.failure:
            raise self._journal_writer.failure
        await self.watchdog.arm(self.guarded_tags, self.look)

    async def disarm_the_watchdog(self) -> None:
        await self.watchdog.disarm(self.look)

    def hold_the_output(self, op: float) -> None:
        """The loop is about to go to manual at this output, for its settings' sake."""
        self.output_is_held, self._held_outputs = True, [op]
        self.output_is_at_rest = self.change.purpose != "test"

    async def tidy(self) -> None:
        """Leaves nothing behind that a later edge or load, from anyone, would act on."""
        spec = self.block.loop.profile
        if spec.edges or spec.staging:
            sample = await self.look()
            async with self._wire:
                operator_values = self.ownership.operator_owned - self.ownership.unclear.keys()
                await self.block.tidy(sample, self.ownership.touched - operator_values)

    def halt(self) -> None:
        """From now on, only a restore may write."""
        self._halted = True

    async def until_idle(self) -> None:
        """A write that was cut off on the wire could land after the restore."""
        async with self._wire:
            return

    async def write(
        self, tag: str, value: float, *, restoring: bool = False, output: float | None = None
    ) -> None:
        """A restore heeds only changes to the tag itself, and goes ahead without a disk.

        `output` is the manual output for a new gain to keep, on a block where it scales that.
        """
        await self._write(tag, value, restoring, output, is_a_move=not restoring)

    async def write_a_detour(self, tag: str, value: float) -> None:
        """Makes a restore's move away from the original. Raises StoreError without a journal."""
        await self._write(tag, value, restoring=True, output=None, is_a_move=True)

    async def _write(
        self, tag: str, value: float, restoring: bool, output: float | None, *, is_a_move: bool
    ) -> None:
        await self._sound_look(tag, in_a_hurry=restoring)
        ownership = self.ownership
        async with self._wire:
            if restoring and tag in ownership.operator_owned:
                return
            if not restoring:
                self._check_still_ours()
                self._check_the_budget(tag)
            is_scaled = tag == "manual_op" and self.block.profile.scales_manual_op
            if value != ownership.home(tag) and not is_scaled:
                value = self.block.profile.grid(tag).nearest(
                    value, self._allowed_range(tag, not is_a_move)
                )
            self._check_allowed(tag, value, not is_a_move)
            # Sending a value again displaces an earlier one that the block holds for its next scan.
            if same(ownership.held[tag], value) and all(w.tag != tag for w in ownership.in_flight):
                return
            write = await self._intend(tag, value, not is_a_move)
            no_answer = await self._send(write, output)
        await self._confirm(write, no_answer)
        if tag == "mode" and self._last_read:
            async with self._wire:
                with suppress(DriverError):  # The end of the run tidies up.
                    await self.block.lower_the_edges(self._last_read)

    def adopt(self, tag: str, *, restoring: bool = False) -> None:
        """Puts a value on record as ours, for one that needs no write to be right."""
        if not restoring:
            self._check_still_ours()
        write = self._on_record(tag, self.ownership.held[tag])
        self._hand_to_the_ledger(write, restoring)
        self.ownership.confirm(write)

    @property
    def guarded_tags(self) -> list[str]:
        """Those that the run may write. The mode of any other run is only watched."""
        originals = self.change.originals
        sets_the_mode = "manual_op" in originals or originals.get("mode") == CASCADE
        watched = () if sets_the_mode else MANUAL_TAGS
        return [tag for tag in WRITTEN_TAGS if tag in originals and tag not in watched]

    async def _intend(self, tag: str, value: float, restoring: bool) -> Write:
        write = self._on_record(tag, value)
        await self._journal_writer.flush()
        self._hand_to_the_ledger(write, restoring)
        return write

    def _on_record(self, tag: str, value: float) -> Write:
        write = Write(tag, self.ownership.held[tag], value)
        self._journal_writer.record_intent(write)
        return write

    def _hand_to_the_ledger(self, write: Write, restoring: bool) -> None:
        if self._journal_writer.failure and not restoring:
            raise self._journal_writer.failure
        self.ownership.add(write)

    async def _send(self, write: Write, output: float | None = None) -> LinkError | None:
        tag, value = write.tag, write.value
        if tag == "gain" and self.block.profile.scales_manual_op:
            output = self.ownership.held["manual_op"] if output is None else output
            self.ownership.manual.kept_output = output
        _log.debug("write", loop=self.block.name, tag=tag, previous=write.previous, value=value)
        self._latest = None
        try:
            await self.block.write(tag, value, self._last_read, output)
        except WriteRefusedError as error:
            write.refused = self.last_write_failed = True
            self._journal_writer.record_outcomes([write])
            raise write_failed(f"the controller refused {tag} = {value:.5g} ({error}).") from error
        except WritePendingError:
            return None  # It is waited for like any other, but may arrive behind a later one.
        except LinkError as error:
            return error
        self.ownership.note_answer(write)
        return None

    async def _confirm(self, write: Write, no_answer: LinkError | None) -> None:
        """A block, or a server in front of it, may show a new value only after its next scan."""
        tag, ownership = write.tag, self.ownership
        is_pending = not ownership.has_had_its_answer(write)
        async with aclosing(self._until_surely_scanned(tag)) as looks:
            async for scans in looks:
                if write.read_back is None and no_answer:
                    raise no_answer
                found = ownership.held[tag]
                is_near = self.block.is_rounding_of(tag, write.value, found)
                is_rounded_away = is_near and scans >= 2 and not is_pending
                if write.read_back is None and (same(found, write.value) or is_rounded_away):
                    ownership.confirm(write)
                if write.read_back is not None or not same(found, write.previous):
                    break
        if tag in ownership.operator_owned and ownership.objection:
            raise ownership.objection
        self.last_write_failed = not self.block.is_rounding_of(
            tag, write.value, ownership.held[tag]
        )
        self.last_write_failed |= is_pending and write.read_back is None
        if self.last_write_failed and self._has_been_overwritten_by_the_block(tag):
            self.last_write_failed = False
        if self.last_write_failed:
            raise did_not_hold(write, ownership.held[tag])

    def _has_been_overwritten_by_the_block(self, tag: str) -> bool:
        """In auto, a manual value that follows the output is where it should be."""
        sample, profile = self._last_read, self.block.profile
        if tag != "manual_op" or sample is None or not profile.is_in_control(sample.values):
            return False
        return same(sample["manual_op"], sample["op"])

    async def _until_surely_scanned(self, tag: str) -> AsyncGenerator[float, None]:
        """Yields after each look how many scans the output has shown; at last, infinity."""
        waited_s, pause_s, scans, op = 0.0, _FIRST_READ_BACK_PAUSE_S, -1, math.nan
        while waited_s < self.block.longest_scan_s:
            sample = await self._sound_look(tag)
            if self.while_waiting:
                await self.while_waiting(sample)
            scans, op = scans + (sample["op"] != op), sample["op"]
            yield scans
            await asyncio.sleep(pause_s)
            waited_s, pause_s = waited_s + pause_s, min(2 * pause_s, _LONGEST_READ_BACK_PAUSE_S)
        await self._sound_look(tag)
        yield math.inf

    async def _sound_look(self, tag: str, *, in_a_hurry: bool = False) -> Sample:
        """One lost or bad reading is forgiven here as it is in the supervisor."""
        with suppress(LinkError):
            sample = await self.look(in_a_hurry=in_a_hurry)
            if tag not in sample.faults:
                return sample
            await asyncio.sleep(self.block.loop.sample_time_s)
        sample = await self.look()
        if tag in sample.faults:
            raise bad_quality(self.block, tag, sample)
        return sample

    def _check_still_ours(self) -> None:
        if self._halted:
            raise asyncio.CancelledError
        if self.ownership.objection:
            raise self.ownership.objection

    def _check_the_budget(self, tag: str) -> None:
        eeprom = self.block.loop.profile.eeprom
        if eeprom is None or tag not in eeprom.tags:
            return
        if sum(write.tag in eeprom.tags for write in self.change.writes) >= eeprom.writes_per_run:
            raise Stop(
                Reason.WRITE_BUDGET,
                f"it has made {eeprom.writes_per_run} writes that wear the controller's memory.",
                "Try --method step, which makes few. Or raise eeprom.writes_per_run in a profile "
                "of your own.",
            )

    def _check_allowed(self, tag: str, value: float, restoring: bool) -> None:
        """A failure here is a fault of ours, which must not reach the plant."""
        if (self.change.id is None and self.change.undoes is None) or tag not in self.guarded_tags:
            raise RuntimeError(f"{tag} may not be written before its original is on disk")
        profile, (low, high) = self.block.profile, self._allowed_range(tag, restoring)
        is_inside = low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high)
        is_inside &= math.isfinite(value) and (value != 0 or tag not in ("gain", "integral"))
        if tag == "mode":
            is_inside = value in profile.modes.requests
        elif tag in SETTING_TAGS and not restoring:
            is_inside |= profile.can_hold(tag, value)
        if not (is_inside or value == self.ownership.home(tag)):
            raise RuntimeError(f"{tag} = {value} is outside the loop's limits")

    def _allowed_range(self, tag: str, restoring: bool) -> tuple[float, float]:
        home, held, limits = (
            self.ownership.home(tag),
            self.ownership.held[tag],
            self.block.loop.limits,
        )
        if tag == "manual_op":
            # To hold an output that is past a limit takes it no further.
            ours = [w.previous for w in self.change.writes[-1:] if w.tag == tag]
            outputs = [*limits.op, *self._held_outputs, *[held, *ours] * self.output_is_held]
            return min(outputs), max(outputs)
        if restoring:
            return min(home, held), max(home, held)
        if tag == "sp":
            reach = limits.max_step * (1 + 1e-6)
            return max(home - reach, limits.pv[0]), min(home + reach, limits.pv[1])
        low, high = self.block.profile.native_range(tag)
        # A ramp may have to start from outside the range.
        return min(low, home or low), max(high, home or high)
