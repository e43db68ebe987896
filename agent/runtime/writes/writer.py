"""Makes every write to a loop: check it, journal the intent, send it, and read it back.

Each write is of an absolute value, so sending one twice is harmless. Every reading that a run makes
passes through here too, so that `TagOwnership` sees them all, in order.
"""

import asyncio
import math
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Iterator
from contextlib import aclosing, contextmanager, nullcontext, suppress

import structlog

from agent.controller.block import Block
from agent.controller.mismatch import write_failed
from agent.controller.tags import CASCADE, MANUAL_TAGS, SETTING_TAGS, WRITTEN_TAGS, same
from agent.controller.transfer.output_tracking import OutputTracking
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.samples import Sample
from agent.runtime.writes.journal_writer import JournalWriter
from agent.runtime.writes.ownership import TagOwnership, did_not_hold
from agent.runtime.writes.watchdog import Watchdog
from agent.store.journal import Change, Journal
from agent.store.write_states import Write, WriteState
from agent.supervision.readiness import bad_quality
from drivers.base import DriverError, LinkError, WritePendingError, WriteRefusedError

_FIRST_READ_BACK_PAUSE_S, _MAX_READ_BACK_PAUSE_S = 0.02, 0.5
# A restore is in a hurry, and does not read again what it has only just read.
_JUST_READ_S = 0.01

_log = structlog.get_logger()


class Writer:
    """Writes to one loop under one journal entry."""

    def __init__(
        self, block: Block, journal: Journal, change: Change, unguarded: Collection[str] = ()
    ) -> None:
        """Takes as `unguarded` the tags that others may change without ending the run."""
        self.block = block
        self.journal = journal
        self.change = change
        self._journal_writer = JournalWriter(journal, change)
        self.ownership = TagOwnership(
            block, change, self._journal_writer.record_outcomes, unguarded
        )
        self.watchdog = Watchdog(block, self._journal_writer.record_afterwards)
        self.output_tracking = OutputTracking(block)
        self._last_write_failed = False
        self._veto: Callable[[Sample], Stop | None] = lambda _: None
        self._while_confirming: Callable[[Sample], Awaitable[None]] | None = None
        self._halted = False
        self._tracking_on_record = set(self.ownership.block_tracking.tracked_in_manual)
        self._latest: Sample | None = None
        self._last_read: Sample | None = None
        """Unlike the latest reading, it outlasts a write."""
        # Keeps readings in their order, and a write right behind the reading that allowed it.
        self._wire = asyncio.Lock()

    def has_just_failed(self) -> bool:
        """Returns whether the last write was refused or did not hold."""
        return self._last_write_failed

    def veto_writes_by(self, veto: Callable[[Sample], Stop | None]) -> None:
        """Has `veto` check every reading. A stop from it forbids all writes but a restore's."""
        self._veto = veto

    @contextmanager
    def confirming_with(self, listener: Callable[[Sample], Awaitable[None]]) -> Iterator[None]:
        """Passes on each reading while a write is being confirmed, which can take seconds."""
        self._while_confirming = listener
        try:
            yield
        finally:
            self._while_confirming = None

    async def read(self, *, in_a_hurry: bool = False) -> Sample:
        """Returns a reading, once `TagOwnership` has seen it."""
        async with self._wire:
            now_s = asyncio.get_running_loop().time()
            if in_a_hurry and self._latest and now_s - self._latest.time_s < _JUST_READ_S:
                return self._latest
            try:
                self._latest = await self.block.read()
            except LinkError:
                self.ownership.note_outage()
                raise
            if not self.ownership.pending_stop:
                self.ownership.note_stop(self._veto(self._latest))
            self.ownership.observe(self._latest)
            self.output_tracking.note(self._latest)
            self._last_read = self._latest
            self._put_tracking_on_record()
            return self._latest

    def _put_tracking_on_record(self) -> None:
        """Journals that a tag tracks, since after a crash PV may not be there to show it."""
        ownership = self.ownership
        for tag in ownership.tracked_in_manual:
            is_news = tag not in self._tracking_on_record and tag in ownership.touched
            if is_news and not same(ownership.held[tag], ownership.target(tag)):
                self._tracking_on_record.add(tag)
                self.adopt(tag, restoring=True)

    async def arm_the_watchdog(self) -> None:
        """Arms it once the entry is on disk, since after a power cut a recovery must disarm it."""
        await self._journal_writer.flush()
        self._journal_writer.check()
        await self.watchdog.arm(self.guarded_tags, self.read)

    async def disarm_the_watchdog(self) -> None:
        await self.watchdog.disarm(self.read)

    async def release_the_watchdog(self, late_write_s: float, *, despite_the_link: bool) -> None:
        """Disarms it at the end of a restore, and watches for an arming that arrives late."""
        try:
            with suppress(DriverError) if despite_the_link else nullcontext():
                await self.disarm_the_watchdog()
            await self.watchdog.undo_a_late_arming(self.read, late_write_s)
        except Stop:
            self._last_write_failed = True
            raise

    async def tidy(self) -> None:
        """Leaves nothing behind that a later edge or load, from anyone, would act on."""
        if self.block.can_leave_requests:
            sample, ownership = await self.read(), self.ownership
            async with self._wire:
                unclear = ownership.unclear
                ours = {
                    tag
                    for tag in ownership.touched
                    if tag in unclear or not ownership.is_operator_owned(tag)
                }
                await self.block.tidy(sample, ours)

    def halt(self) -> None:
        """Forbids all further writes but a restore's."""
        self._halted = True

    async def until_idle(self) -> None:
        """Waits for the wire, since a write that was cut off could land after the restore."""
        async with self._wire:
            return

    async def write(
        self, tag: str, value: float, *, restoring: bool = False, output: float | None = None
    ) -> None:
        """Writes a value and confirms it, or raises Stop or LinkError.

        A restore heeds only changes to the tag itself, and goes ahead without a disk. `output` is
        the manual output to keep, on a block where this write would move it.
        """
        await self._write(tag, value, restoring, output, is_a_move=not restoring)

    async def write_a_detour(self, tag: str, value: float) -> None:
        """Makes a restore's move away from the original. Raises StoreError without a journal."""
        await self._write(tag, value, restoring=True, output=None, is_a_move=True)

    async def _write(
        self, tag: str, value: float, restoring: bool, output: float | None, *, is_a_move: bool
    ) -> None:
        await self._valid_reading(tag, in_a_hurry=restoring)
        ownership = self.ownership
        async with self._wire:
            if restoring and ownership.is_operator_owned(tag):
                return
            if not restoring:
                self._check_still_ours()
                self._check_the_budget(tag)
            if value != ownership.target(tag):
                within = self._allowed_range(tag, not is_a_move)
                value = self.block.transfer.on_grid(tag, value, within)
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
        self._hand_to_ownership(write, restoring)
        self.ownership.confirm(write)

    @property
    def guarded_tags(self) -> list[str]:
        """Returns the tags that the run may write. The mode of any other run is only watched."""
        originals = self.change.originals
        sets_the_mode = "manual_op" in originals or originals.get("mode") == CASCADE
        watched = () if sets_the_mode else MANUAL_TAGS
        return [tag for tag in WRITTEN_TAGS if tag in originals and tag not in watched]

    async def _intend(self, tag: str, value: float, restoring: bool) -> Write:
        write = self._on_record(tag, value)
        await self._journal_writer.flush()
        self._hand_to_ownership(write, restoring)
        return write

    def _on_record(self, tag: str, value: float) -> Write:
        write = Write(tag, self.ownership.held[tag], value)
        self._journal_writer.record_intent(write)
        return write

    def _hand_to_ownership(self, write: Write, restoring: bool) -> None:
        if not restoring:
            self._journal_writer.check()
        self.ownership.add(write)

    async def _send(self, write: Write, output: float | None = None) -> LinkError | None:
        """Sends a write. Returns the link's error if no answer came, and raises at a refusal."""
        tag, value = write.tag, write.value
        if "manual_op" in self.block.transfer.side_effects_of(tag):
            held = self.ownership.held["manual_op"]
            output = self.ownership.manual_output.keep_through_a_write(output, held)
        _log.debug("write", loop=self.block.name, tag=tag, previous=write.previous, value=value)
        self._latest = None
        write.note_sent()
        try:
            await self.block.write(tag, value, self._last_read, output)
        except WriteRefusedError as error:
            write.note_refused()
            self._last_write_failed = True
            self._journal_writer.record_outcomes([write])
            raise write_failed(f"the controller refused {tag} = {value:.5g} ({error}).") from error
        except WritePendingError:
            return None  # It is waited for like any other, but may arrive behind a later one.
        except LinkError as error:
            return error
        self.ownership.note_acknowledged(write)
        return None

    async def _confirm(self, write: Write, no_answer: LinkError | None) -> None:
        """Waits for a reading to show the write, which may take the block's next scan."""
        tag, ownership = write.tag, self.ownership
        is_pending = write.state is WriteState.UNKNOWN
        async with aclosing(self._until_surely_scanned(tag)) as readings:
            async for scans in readings:
                if write.read_back is None and no_answer:
                    raise no_answer
                found = ownership.held[tag]
                is_near = self.block.is_rounding_of(tag, write.value, found)
                is_rounded_away = is_near and scans >= 2 and not is_pending
                if write.read_back is None and (same(found, write.value) or is_rounded_away):
                    ownership.confirm(write)
                if write.read_back is not None or not same(found, write.previous):
                    break
        if ownership.is_operator_owned(tag) and ownership.pending_stop:
            raise ownership.pending_stop
        self._last_write_failed = not self.block.is_rounding_of(
            tag, write.value, ownership.held[tag]
        )
        self._last_write_failed |= is_pending and write.read_back is None
        if self._last_write_failed and self._has_been_overwritten_by_the_block(tag):
            self._last_write_failed = False
        if self._last_write_failed:
            raise did_not_hold(write, ownership.held[tag])

    def _has_been_overwritten_by_the_block(self, tag: str) -> bool:
        """Returns whether manual_op follows the output in auto, which is where it should be."""
        sample, profile = self._last_read, self.block.profile
        if tag != "manual_op" or sample is None or not profile.is_in_control(sample.values):
            return False
        return same(sample["manual_op"], sample["op"])

    async def _until_surely_scanned(self, tag: str) -> AsyncGenerator[float, None]:
        """Yields after each reading how many scans the output has shown; at last, infinity."""
        waited_s, pause_s, scans, op = 0.0, _FIRST_READ_BACK_PAUSE_S, -1, math.nan
        while waited_s < self.block.max_scan_s:
            sample = await self._valid_reading(tag)
            if self._while_confirming:
                await self._while_confirming(sample)
            scans, op = scans + (sample["op"] != op), sample["op"]
            yield scans
            await asyncio.sleep(pause_s)
            waited_s, pause_s = waited_s + pause_s, min(2 * pause_s, _MAX_READ_BACK_PAUSE_S)
        await self._valid_reading(tag)
        yield math.inf

    async def _valid_reading(self, tag: str, *, in_a_hurry: bool = False) -> Sample:
        """Returns a reading in which the tag is valid. One lost or bad reading is forgiven."""
        with suppress(LinkError):
            sample = await self.read(in_a_hurry=in_a_hurry)
            if tag not in sample.faults:
                return sample
            await asyncio.sleep(self.block.loop.sample_time_s)
        sample = await self.read()
        if tag in sample.faults:
            raise bad_quality(self.block, tag, sample)
        return sample

    def _check_still_ours(self) -> None:
        if self._halted:
            raise asyncio.CancelledError
        if self.ownership.pending_stop:
            raise self.ownership.pending_stop

    def _check_the_budget(self, tag: str) -> None:
        eeprom = self.block.loop.profile.eeprom
        if eeprom is None or tag not in eeprom.tags:
            return
        if sum(write.tag in eeprom.tags for write in self.change.writes) >= eeprom.writes_per_run:
            raise Stop(
                Reason.WRITE_BUDGET,
                f"it has made {eeprom.writes_per_run} writes that wear the controller's memory.",
                f"Try {Option('method', 'step')}, which makes few. Or raise eeprom.writes_per_run "
                "in a profile of your own.",
            )

    def _check_allowed(self, tag: str, value: float, restoring: bool) -> None:
        """Raises at a value outside the limits: a fault of ours must not reach the plant."""
        if (self.change.id is None and self.change.undoes is None) or tag not in self.guarded_tags:
            raise RuntimeError(f"{tag} may not be written before its original is on disk")
        profile, (low, high) = self.block.profile, self._allowed_range(tag, restoring)
        is_inside = low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high)
        is_inside &= math.isfinite(value) and (value != 0 or tag not in ("gain", "integral"))
        if tag == "mode":
            is_inside = value in profile.modes.requests
        elif tag in SETTING_TAGS and not restoring:
            is_inside |= profile.can_hold(tag, value)
        if not (is_inside or value == self.ownership.target(tag)):
            raise RuntimeError(f"{tag} = {value} is outside the loop's limits")

    def _allowed_range(self, tag: str, restoring: bool) -> tuple[float, float]:
        target, held = self.ownership.target(tag), self.ownership.held[tag]
        limits = self.block.loop.limits
        if tag == "manual_op":
            return self.ownership.manual_output.allowed_range(held)
        if restoring:
            return min(target, held), max(target, held)
        if tag == "sp":
            reach = limits.max_step * (1 + 1e-6)
            return max(target - reach, limits.pv[0]), min(target + reach, limits.pv[1])
        low, high = self.block.profile.native_range(tag)
        # A ramp may have to start from outside the range.
        return min(low, target or low), max(high, target or high)
