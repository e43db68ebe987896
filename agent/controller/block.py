"""One PID block at the far end of a driver."""

import asyncio
import math
from collections.abc import Callable, Iterable
from typing import Any

from agent.controller.grid import Grid
from agent.controller.profile import Profile
from agent.controller.tags import same
from agent.controller.wire import Step, Wire
from agent.core.samples import Sample, Values
from agent.site.schema import Loop
from drivers.base import Driver, LinkError, OverriddenReading, WritePendingError, WriteRefusedError
from drivers.modbus.registers import WordOrder

ROUND_UNITS = (1.0, 0.1, 0.01, 0.001)
# Nothing is sampled during this wait, so it is no longer than a request may take.
_PENDING_STEP_S, _PENDING_POLL_S = 2.0, 0.05


class Block:
    def __init__(
        self,
        name: str,
        loop: Loop,
        driver: Driver[Any],
        device: str,
        word_order: WordOrder | None = None,
    ) -> None:
        """`word_order` is that of a Modbus driver, for the tags that state none of their own."""
        self.name = name
        self.loop = loop
        self.device = device
        self.word_order = word_order
        self.profile = Profile(loop)
        self._every_address = {
            tag: address if isinstance(address, str) else address.on_the_wire()
            for tag, address in self.profile.tags.items()
        }
        self.addresses = {
            tag: at for tag, at in self._every_address.items() if tag not in loop.profile.commands
        }
        """Of the tags that are read, which a command is not."""
        self.written_tags = [tag for tag in self.addresses if tag in loop.profile.written_tags]
        # Two site files may give one name to different loops; this tells them apart.
        self.location = self.location_at("gain")
        self.latest: Sample | None = None
        """For displays, whoever read it. The service clears it when the link is lost."""
        self._driver = driver
        self._wire = Wire(self.profile)
        self._to_read = tuple(self.addresses.values())
        self._pv_index = list(self.addresses).index("pv")
        self._knows_the_types = False

    def location_at(self, tag: str) -> str:
        """Returns the location of a loop whose gain is where this one has `tag`."""
        return f"{self.device}, gain at {self.addresses[tag]}"

    def with_keys(self, loop: Loop) -> "Block":
        """Returns the block that other keys describe, on the same device."""
        return Block(self.name, loop, self._driver, self.device, self.word_order)

    @property
    def longest_scan_s(self) -> float:
        """How long the block may take to act on a write. Its scan time is not known."""
        return max(6.0, 3 * self.loop.sample_time_s)

    async def read(self) -> Sample:
        readings = await self._driver.read(self._to_read)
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
        self.latest = Sample(asyncio.get_running_loop().time(), values, faults, raw)
        return self.latest

    def _learn_the_types(self, *, are_all_read: bool) -> None:
        self._knows_the_types = are_all_read
        grids = {
            tag: Grid.of_counts(counts, *self._wire.scales.get(tag, (1.0, 0.0)))
            for tag, address in self.addresses.items()
            if (counts := self._driver.whole_range(address))
        }
        self.profile = Profile(self.loop, grids)
        self._wire = Wire(self.profile)

    async def write(
        self, tag: str, value: float, now: Sample | None = None, output: float | None = None
    ) -> None:
        """For the runtime's one write path alone. Some values take several writes, from `now`.

        Where the gain scales the manual output, a new gain keeps that at `output`.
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
        """Whether a controller that was sent `wanted` could be holding it as `found`."""
        miss = abs(found - wanted)
        if tag == "manual_op" and self.profile.scales_manual_op and self.latest:
            # The tag is rounded, and then multiplied by the gain.
            gain, step = self.latest["gain"] or math.nan, self.profile.grid(tag).step
            steps = (step,) if step else (100.0, 10.0, *ROUND_UNITS)
            is_round = is_nearest_round(wanted / gain, found / gain, steps)
            return miss <= (0.02 if is_round else 0.0005) * self.loop.op_span
        if tag == "sp":
            fine, coarse = 0.0005 * self.loop.pv_span, 0.1 * self.loop.limits.max_step
        elif tag in ("manual_op", "bias"):
            fine, coarse = 0.0005 * self.loop.op_span, 0.005 * self.loop.op_span
        else:
            fine, coarse = 0.02 * abs(wanted), 0.2 * abs(wanted)
        if self.profile.grid(tag).step:
            fine = 1e-6 * abs(wanted)  # It was rounded to its register before it was sent.
        # A larger miss could be an operator's change, so it must look just like rounding.
        units = ROUND_UNITS[1:] if tag == "gain" else ROUND_UNITS
        return miss <= fine or (miss <= coarse and is_nearest_round(wanted, found, units))


def is_nearest_round(wanted: float, found: float, units: tuple[float, ...]) -> bool:
    return any(
        abs(found - wanted) <= 0.5001 * unit and same(found, round(found / unit) * unit)
        for unit in units
    )
