"""The one write path: check, journal the intent, write an absolute value, read it back.

It also keeps track of which values are ours. A read-back is not the last word: many blocks take
any value, and clamp or round it on their next scan. So a write stays fresh until the output shows
that the block has scanned, and a change that a clamp could explain is until then the block's
answer, not the operator's.
"""

import asyncio
import functools
import math
from collections.abc import Callable, Iterator

import structlog

from agent.controller.block import Block, Sample, same
from agent.controller.profile import SETTING_TAGS
from agent.reasons import Reason, Stop
from agent.runtime.supervisor import bad_quality
from agent.store.database import StoreError
from agent.store.journal import Change, Journal, Write
from drivers.base import WriteRefusedError

WRITTEN_TAGS = ("sp", *SETTING_TAGS)
_FIRST_READ_BACK_PAUSE_S, _LONGEST_READ_BACK_PAUSE_S = 0.02, 0.5

_log = structlog.get_logger()


class Writer:
    def __init__(self, block: Block, journal: Journal, change: Change) -> None:
        self.block = block
        self.journal = journal
        self.change = change
        self.held = dict(change.originals)
        """Each tag's value as last confirmed."""
        self._unconfirmed: list[Write] = []
        self._fresh: dict[str, tuple[Write, Sample]] = {}
        for write in change.writes:
            self._note(write)

    @property
    def in_flight(self) -> set[str]:
        """The tags with a write that may still arrive."""
        return {write.tag for write in self._unconfirmed if not write.refused}

    def is_fresh(self, tag: str) -> bool:
        """Whether the block has yet to show that it has scanned since the tag was written."""
        return tag in self._fresh

    def is_ours(self, tag: str, value: float) -> bool:
        """Whether the value is the one that we left there, or one that we may have."""
        return same(value, self.held[tag]) or any(
            write.tag == tag and self.block.is_rounding_of(tag, write.value, value)
            for write in self._unconfirmed
        )

    def observe(self, sample: Sample) -> list[Stop]:
        """Takes in a sample, and lists the writes that did not hold and the changes by others."""
        problems = list(self._answers(sample))
        for tag in self.held:
            if tag not in sample.faults and not self.is_ours(tag, sample[tag]):
                problems.append(self._takeover(tag, sample))
        return problems

    async def write(self, tag: str, value: float, *, restoring: bool = False) -> None:
        """A restore heeds only changes to the tag itself, and goes ahead without a disk."""
        self._check_allowed(tag, value)
        before = await self.block.read()
        problems = self.observe(before)
        if tag in before.faults:
            raise bad_quality(self.block, tag, before)
        if problems and not restoring:
            raise problems[0]
        if not self.is_ours(tag, before[tag]):
            raise self._takeover(tag, before)
        # Sending a value again displaces an earlier one that the block holds for its next scan.
        if same(before[tag], value) and tag not in self.in_flight:
            return
        write = Write(tag, before[tag], value)
        self._record(lambda: self.journal.record_intent(self.change, write), restoring)
        self.change.writes.append(write)
        try:
            await self._send(write)
        finally:
            self._note(write)
            self._record(lambda: self.journal.record_outcome(write), optional=True)

    async def _send(self, write: Write) -> None:
        tag, value = write.tag, write.value
        _log.debug("write", loop=self.block.name, tag=tag, previous=write.previous, value=value)
        try:
            await self.block.write(tag, value)
        except WriteRefusedError as error:
            write.refused = True
            raise _write_failed(f"the controller refused {tag} = {value:.5g} ({error}).") from error
        after = await self._read_back(write)
        if write.read_back is not None:
            self._fresh[tag] = write, after
        if not self.block.is_rounding_of(tag, value, after[tag]):
            raise _did_not_hold(write, after[tag])

    async def _read_back(self, write: Write) -> Sample:
        """A block, or a server in front of it, may show a new value only after its next scan."""
        waited_s, pause_s = 0.0, _FIRST_READ_BACK_PAUSE_S
        while True:
            sample = await self.block.read()
            found = sample[write.tag]
            if same(found, write.value) or (
                math.isfinite(found) and not same(found, write.previous)
            ):
                write.read_back = found
                return sample
            if waited_s >= self.block.longest_scan_s:
                return sample
            await asyncio.sleep(pause_s)
            waited_s, pause_s = waited_s + pause_s, min(2 * pause_s, _LONGEST_READ_BACK_PAUSE_S)

    def _answers(self, sample: Sample) -> Iterator[Stop]:
        for tag, (write, read_back) in list(self._fresh.items()):
            found = sample[tag]
            if not same(found, self.held[tag]) and self._could_be_an_answer(write, found):
                self.held[tag] = write.read_back = found
                self._record(functools.partial(self.journal.record_outcome, write), optional=True)
                if not self.block.is_rounding_of(tag, write.value, found):
                    yield _did_not_hold(write, found)
            is_old = sample.time_s - read_back.time_s >= self.block.longest_scan_s
            if is_old or sample["op"] != read_back["op"]:
                del self._fresh[tag]

    def _could_be_an_answer(self, write: Write, found: float) -> bool:
        """A block never objects to the value that it had, and may turn a time of 0 into any."""
        if not math.isfinite(found) or same(write.value, self.change.originals[write.tag]):
            return False
        low, high = sorted((write.previous, write.value))
        is_clamp = low <= found <= high or (write.value == 0 and write.tag != "sp")
        return is_clamp or self.block.is_rounding_of(write.tag, write.value, found)

    def _note(self, write: Write) -> None:
        if write.read_back is None:
            self._unconfirmed.append(write)  # Even a refusal is no proof that nothing changed.
        else:
            self.held[write.tag] = write.read_back

    def _record(self, entry: Callable[[], None], optional: bool) -> None:
        try:
            entry()
        except StoreError as error:
            if not optional:
                raise
            _log.warning("The journal was not updated", loop=self.block.name, cause=str(error))

    def _check_allowed(self, tag: str, value: float) -> None:
        """A failure here is a fault of ours, which must not reach the plant."""
        if self.change.id is None or tag not in WRITTEN_TAGS:
            raise RuntimeError(f"{tag} may not be written before its original is on disk")
        original, limits = self.change.originals[tag], self.block.loop.limits
        if tag == "sp":
            near = abs(value - original) <= limits.max_step * (1 + 1e-6)
            allowed = near and limits.pv[0] <= value <= limits.pv[1]
        else:
            allowed = math.isfinite(value) and (value > 0 or (value == 0 and tag != "gain"))
        if not allowed and value != original:
            raise RuntimeError(f"{tag} = {value} is outside the loop's limits")

    def _takeover(self, tag: str, sample: Sample) -> Stop:
        if tag == "mode":
            change = f"put the loop in {self.block.profile.mode_name(sample.values)}"
        else:
            change = f"changed {tag} from {self.held[tag]:.5g} to {sample[tag]:.5g}"
        return Stop(Reason.TAKEOVER, f"someone else {change}.", "Try again when the loop is free.")


def _did_not_hold(write: Write, found: float) -> Stop:
    return _write_failed(f"{write.tag} was written as {write.value:.5g} but reads {found:.5g}.")


def _write_failed(seen: str) -> Stop:
    return Stop(
        Reason.WRITE_FAILED,
        seen,
        "Check that the tag is writable, and that no PLC logic limits or overwrites it.",
    )
