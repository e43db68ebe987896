"""Reads and writes one PID block through a driver, in the runtime's own terms."""

import asyncio
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

from agent.controller.grid import Grid
from agent.controller.profile import Profile
from agent.controller.tags import same
from agent.controller.wire import Step, Wire
from agent.core.samples import Sample, Values
from agent.site.schema import Loop
from drivers.base import (
    Driver,
    LinkError,
    OverriddenReading,
    Reading,
    WritePendingError,
    WriteRefusedError,
)
from drivers.modbus.registers import WordOrder

# Nothing is sampled during this wait, so it is no longer than a request may take.
_PENDING_STEP_S, _PENDING_POLL_S = 2.0, 0.05


class Block:
    """Stands for one loop's PID block: its profile, its transfer strategy and its tags."""

    def __init__(
        self,
        name: str,
        loop: Loop,
        driver: Driver[Any],
        device: str,
        word_order: WordOrder | None = None,
    ) -> None:
        """Takes as `word_order` that of a Modbus driver, for the tags that state none."""
        self.name = name
        self.loop = loop
        self.device = device
        self.word_order = word_order
        self._use(Profile(loop))
        self._every_address = {
            tag: address if isinstance(address, str) else address.on_the_wire()
            for tag, address in self.profile.tags.items()
        }
        self.addresses = {
            tag: at for tag, at in self._every_address.items() if tag not in loop.profile.commands
        }
        """The address of each tag that is read, which a command is not."""
        self.written_tags = [tag for tag in self.addresses if tag in loop.profile.written_tags]
        # Two site files may give one name to different loops; this tells them apart.
        self.location = self.location_at("gain")
        self._latest: Sample | None = None
        self._driver = driver
        self._to_read = tuple(self.addresses.values())
        self._pv_index = list(self.addresses).index("pv")
        self._knows_the_types = False

    def _use(self, profile: Profile) -> None:
        self._wire = Wire(profile)
        self.profile, self.transfer = profile, self._wire.transfer

    def location_at(self, tag: str) -> str:
        """Returns the location of a loop whose gain is where this one has `tag`."""
        return f"{self.device}, gain at {self.addresses[tag]}"

    def with_keys(self, loop: Loop) -> "Block":
        """Returns the block that other keys describe, on the same device."""
        return Block(self.name, loop, self._driver, self.device, self.word_order)

    @property
    def latest(self) -> Sample | None:
        """Returns the last sample, whoever read it, or None while the link is lost."""
        return self._latest

    @property
    def max_scan_s(self) -> float:
        """Returns how long the block may take to act on a write, since its scan time is unknown."""
        return max(6.0, 3 * self.loop.sample_time_s)

    @property
    def manual_op_is_the_output(self) -> bool:
        """Returns whether one tag is both the output and its manual value."""
        return self.addresses.get("manual_op") == self.addresses["op"]

    @property
    def can_leave_requests(self) -> bool:
        """Returns whether a write can leave an edge or a staged copy behind, for `tidy`."""
        return bool(self.loop.profile.edges or self.loop.profile.staging)

    def note_link_lost(self) -> None:
        """Forgets the last sample, so that no display takes it for the present."""
        self._latest = None

    async def read(self) -> Sample:
        return self._decoded(await self._driver.read(self._to_read))

    @staticmethod
    async def read_together(blocks: Sequence["Block"]) -> list[Sample]:
        """Reads several blocks in few requests. They must be on one device, and driven alike."""
        addresses = [address for block in blocks for address in block._to_read]
        readings = iter(await blocks[0]._driver.read(addresses))
        return [each._decoded(list(islice(readings, len(each._to_read)))) for each in blocks]

    def _decoded(self, readings: Sequence[Reading]) -> Sample:
        numbers, flaws = zip(*readings, strict=True)
        raw, faults = dict(zip(self.addresses, numbers, strict=True)), {}
        if any(flaws):
            faults = {tag: flaw for tag, flaw in zip(raw, flaws, strict=True) if flaw}
        if isinstance(readings[self._pv_index], OverriddenReading):
            # Other tags may be set by hand. A PV that is does not answer the output.
            faults["pv"] = "has the status GoodLocalOverride: it is forced, and not measured"
        values = self._wire.decode(raw, faults)
        if not self._knows_the_types:
            self._learn_the_types(are_all_read=not faults)
        self._latest = Sample(asyncio.get_running_loop().time(), values, faults, raw)
        return self._latest

    def _learn_the_types(self, *, are_all_read: bool) -> None:
        self._knows_the_types = are_all_read
        grids = {
            tag: Grid.of_counts(counts, *self._wire.scales.get(tag, (1.0, 0.0)))
            for tag, address in self.addresses.items()
            if (counts := self._driver.whole_range(address))
        }
        self._use(Profile(self.loop, grids))

    async def write(
        self, tag: str, value: float, now: Sample | None = None, output: float | None = None
    ) -> None:
        """Sets a value, which may take several writes. Only the one write path may call it.

        `now` is the last sample, and `output` is the manual output that a new gain is to keep.
        """
        values = now.values if now else {}
        if tag == "mode" and now and (raised := self._wire.raised_edges(values)):
            await asyncio.sleep(self.loop.sample_time_s)  # The block must see it high, then low.
            await self._send(raised)
            await asyncio.sleep(self.loop.sample_time_s)
        *first, last = self._wire.steps(tag, value, values, output or 0.0)
        await self._send(first)
        await self._check_the_copies(first)
        await self._send_one(*last)  # The caller reads this one back.

    async def lower_the_edges(self, now: Sample) -> None:
        await self._send(self._wire.raised_edges(now.values))

    async def tidy(self, now: Sample, ours: set[str]) -> None:
        """Clears what writes of `ours` have left for a later edge or load to act on."""
        await self._send(self._wire.leftovers(now.values, ours))

    async def _send(self, steps: Iterable[Step]) -> None:
        """Sends each step once the one before it is done."""
        for tag, value in steps:
            try:
                await self._send_one(tag, value)
            except WritePendingError as pending:
                if not await self._comes_to_read(tag, value):
                    raise LinkError(f"{pending}, and {tag} did not follow") from pending

    async def _check_the_copies(self, steps: Iterable[Step]) -> None:
        """Raises unless each staged value has arrived, since the load takes whatever is there."""
        staging = self.loop.profile.staging
        copies = set(staging.copies.values()) if staging else set()
        for tag, value in steps:
            if tag in copies and not await self._comes_to_read(tag, value, self.is_rounding_of):
                raise WriteRefusedError(f"{tag} does not hold {value:.5g}")

    async def _send_one(self, tag: str, value: float) -> None:
        if math.isnan(value):
            raise WriteRefusedError(f"{tag} depends on a tag that cannot be read")
        await self._driver.write(self._every_address[tag], self._wire.raw(tag, value))

    async def _comes_to_read(
        self, tag: str, value: float, is_near: Callable[[str, float, float], bool] | None = None
    ) -> bool:
        raw = self._wire.raw(tag, value)
        for _ in range(round(_PENDING_STEP_S / _PENDING_POLL_S)):
            (reading,) = await self._driver.read([self._every_address[tag]])
            if same(reading.value, raw) or (is_near and is_near(tag, raw, reading.value)):
                return True
            await asyncio.sleep(_PENDING_POLL_S)
        return False

    def holds(self, sample: Sample, native: Values) -> bool:
        return all(same(sample[tag], value) for tag, value in native.items())

    def is_rounding_of(self, tag: str, wanted: float, found: float) -> bool:
        """Returns whether a block that was sent `wanted` could be holding it as `found`."""
        return self.transfer.is_rounding_of(tag, wanted, found, self._latest)
