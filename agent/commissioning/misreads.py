"""Searches for the addresses and the word order at which implausible Modbus values make sense.

It tries each mistake on the whole loop, then on single tags, and gives every explanation that fits,
the likeliest first. It cannot find a wrong word order together with an address that is off by one,
where the two nearly cancel, nor the wrong address of a readable 16-bit tag.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import get_args

from agent.commissioning.hint import Hint
from agent.commissioning.plausibility import implausible_tags, unusual_tags
from agent.controller.block import Block
from agent.controller.wire import Wire
from agent.core.samples import Sample
from agent.site.wiring.modbus import place_of
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.registers import Register, WordOrder

Layout = Mapping[str, Register]

_ORDERS: tuple[WordOrder, ...] = get_args(WordOrder)
_SHOWN_TAGS = ("pv", "sp", "op", "gain", "integral")
# A count of unusual values. A cold loop with tuned settings has several, even if read correctly.
_NEARLY_AS_GOOD = 2
_REMEDIES = {
    "lower": "Lower {each} by 1: register counts from 0, so a manual's 40001 is register = 0, "
    "or address = 40001.",
    "higher": "Raise {each} by 1: address counts from 40001, and this device's map may count "
    "from 0, as register does.",
    "printed": "Write address in place of register: 40001 is how manuals print register 0.",
}


@dataclass(frozen=True)
class _Mistake:
    """Describes what might be wrong, for the whole loop or for one tag."""

    move: str | None
    order: WordOrder | None
    tag: str | None = None

    def applied_to(self, layout: Layout) -> Layout | None:
        """Returns the corrected layout, or None if it leaves the table or hits another tag."""
        corrected = {
            tag: self._changed(at) if self.tag in (None, tag) else at for tag, at in layout.items()
        }
        if any(at.address < 0 or at.end > 65_536 for at in corrected.values()):
            return None
        if self.tag and self.move:
            others = (at for at in layout.values() if at != layout[self.tag])
            return None if any(map(corrected[self.tag].overlaps, others)) else corrected
        return corrected

    def _changed(self, register: Register) -> Register:
        if self.order and register.words == 2 and (self.tag or not register.order):
            register = register._replace(order=self.order)
        if self.move == "printed":
            return _as_if_printed(register)
        shift = {"lower": -1, "higher": 1, None: 0}[self.move]
        return register._replace(address=register.address + shift)


def _as_if_printed(register: Register) -> Register:
    if not (30_000 < register.address < 50_000 and register.address % 10_000):
        return register
    table, address = place_of(register.address)
    return register._replace(table=table, address=address)


class Misreads:
    """Explains a loop's implausible values. Only for those does it read neighbouring registers."""

    def __init__(self, block: Block, driver: ModbusDriver, sample: Sample) -> None:
        self._profile, self._driver, self._sample = block.profile, driver, sample
        self._layout = {tag: at for tag, at in block.addresses.items() if isinstance(at, Register)}
        self._implausible = implausible_tags(block.profile, sample)

    async def hints(self) -> list[Hint]:
        if not self._implausible:
            return []
        if for_the_loop := await self._best_for(None):
            return for_the_loop
        tags = [tag for tag in self._layout if tag in self._implausible and self._can_tell(tag)]
        return [hint for tag in tags for hint in await self._best_for(tag)]

    def _can_tell(self, tag: str) -> bool:
        """Returns False for a readable single word, since nearly any neighbour is plausible."""
        return self._layout[tag].words == 2 or math.isnan(self._sample.raw[tag])

    async def _best_for(self, tag: str | None) -> list[Hint]:
        """Returns the best explanation and those close to it: a swap can look like a shift."""
        fits = []
        for mistake, layout in self._mistakes(tag):
            sample = await self._read(layout)
            if self._fits(tag, sample):
                errors = bool(mistake.move) + bool(mistake.order)
                rank = len(unusual_tags(self._profile, sample)), errors
                fits.append((rank, self._hint(mistake, layout, sample)))
        fits.sort(key=lambda fit: fit[0])
        close = [hint for (unusual, _), hint in fits if unusual <= fits[0][0][0] + _NEARLY_AS_GOOD]
        return close[:1] + [replace(hint, message=f"or else {hint.message}") for hint in close[1:]]

    def _mistakes(self, tag: str | None) -> Iterator[tuple[_Mistake, Layout]]:
        present = (self._layout[tag].order if tag else None) or self._driver.word_order
        orders = (None, *(order for order in _ORDERS if order != present))
        tried: list[Layout] = [self._layout]
        for move, order in itertools.product((None, *_REMEDIES), orders):
            mistake = _Mistake(move, order, tag)
            if (layout := mistake.applied_to(self._layout)) and layout not in tried:
                tried.append(layout)
                yield mistake, layout

    async def _read(self, layout: Layout) -> Sample:
        readings = dict(zip(layout, await self._driver.read(list(layout.values())), strict=True))
        raw = {tag: reading.value for tag, reading in readings.items()}
        faults = {tag: reading.fault for tag, reading in readings.items() if reading.fault}
        return Sample(self._sample.time_s, Wire(self._profile).decode(raw, faults), faults, raw)

    def _fits(self, tag: str | None, sample: Sample) -> bool:
        """Returns whether a correction explains the values. A single one must also be usual."""
        implausible = implausible_tags(self._profile, sample)
        unusual = unusual_tags(self._profile, sample)
        if tag:  # An unused register reads 0.
            return tag not in implausible | unusual and sample.raw[tag] != 0
        return not implausible and (len(self._implausible) > 1 or not unusual)

    def _hint(self, mistake: _Mistake, layout: Layout, sample: Sample) -> Hint:
        tags = [tag for tag, at in layout.items() if at != self._layout[tag]]
        shown = [mistake.tag] if mistake.tag else _SHOWN_TAGS
        values = ", ".join(f"{tag} = {sample[tag]:.6g}" for tag in shown)
        place = f" at {layout[mistake.tag]}" if mistake.tag and mistake.move else ""
        message = f"{_diagnosis(mistake)} {_remedy(mistake)} That gives {values}{place}."
        return Hint("address" if mistake.move else "word-order", tags, message)


def _diagnosis(mistake: _Mistake) -> str:
    if not mistake.move:
        return f"the word order{f' of {mistake.tag}' * bool(mistake.tag)} seems wrong."
    subject = f"the address of {mistake.tag} seems" if mistake.tag else "the addresses seem"
    fault = "to be in a manual's form" if mistake.move == "printed" else "off by one"
    return f"{subject} {fault}{', and the word order wrong' * bool(mistake.order)}."


def _remedy(mistake: _Mistake) -> str:
    steps = (
        [_REMEDIES[mistake.move].format(each="it" if mistake.tag else "each")]
        if mistake.move
        else []
    )
    if mistake.order:
        where = "in that tag" if mistake.tag else "on the connection"
        steps.append(f'Set word_order = "{mistake.order}" {where}.')
    return " ".join(steps)
