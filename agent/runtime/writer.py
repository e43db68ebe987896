"""The one write path: check, journal the intent, write an absolute value, read it back."""

import asyncio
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
# A server in front of a PLC may show a new value only after its next poll.
_READ_BACK_PAUSES_S = (0.0, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0)

_log = structlog.get_logger()


class Writer:
    def __init__(self, block: Block, journal: Journal, change: Change) -> None:
        self.block = block
        self.journal = journal
        self.change = change
        self.held = dict(change.originals)
        """Each tag's value as last confirmed."""
        self._unconfirmed: list[Write] = []
        for write in change.writes:
            self._note(write)

    @property
    def has_unconfirmed_writes(self) -> bool:
        return bool(self._unconfirmed)

    def is_ours(self, tag: str, value: float) -> bool:
        """Whether the value is the one that we left there, or one that we may have."""
        return same(value, self.held[tag]) or any(
            write.tag == tag and self.block.is_rounding_of(tag, write.value, value)
            for write in self._unconfirmed
        )

    def takeovers(self, sample: Sample) -> Iterator[Stop]:
        for tag in self.held:
            if tag not in sample.faults and not self.is_ours(tag, sample[tag]):
                yield self._takeover(tag, sample)

    async def write(self, tag: str, value: float, *, restoring: bool = False) -> None:
        """A restore heeds only changes to the tag itself, and goes ahead without a disk."""
        self._check_allowed(tag, value)
        before = await self.block.read()
        if tag in before.faults:
            raise bad_quality(self.block, tag, before)
        if not self.is_ours(tag, before[tag]):
            raise self._takeover(tag, before)
        if not restoring and (takeover := next(self.takeovers(before), None)):
            raise takeover
        if same(before[tag], value):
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
        found = await self._read_back(write)
        if math.isfinite(found) and not same(found, write.previous):
            write.read_back = found
        if not self.block.is_rounding_of(tag, value, found):
            raise _write_failed(f"{tag} was written as {value:.5g} but reads back as {found:.5g}.")

    async def _read_back(self, write: Write) -> float:
        for pause_s in _READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            found = (await self.block.read())[write.tag]
            if math.isfinite(found) and not same(found, write.previous):
                break
        return found

    def _note(self, write: Write) -> None:
        if write.read_back is not None:
            self.held[write.tag] = write.read_back
        elif not write.refused:
            self._unconfirmed.append(write)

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


def _write_failed(seen: str) -> Stop:
    return Stop(
        Reason.WRITE_FAILED,
        seen,
        "Check that the tag is writable, and that no PLC logic limits or overwrites it.",
    )
