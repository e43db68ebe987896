"""Answers Modbus requests as panel controllers do: at their own addresses, within their limits."""

from collections.abc import Sequence

from pymodbus.constants import ExcCodes

from hil_sim.blocks import PANELS
from hil_sim.blocks.base import TagWiring
from hil_sim.blocks.panel import PanelBlock
from hil_sim.faults.link import SimulatedLink

_TABLES = {1: "coil", 2: "discrete", 3: "holding", 5: "coil", 6: "holding", 16: "holding"}
_SINGLE_WRITES = (5, 6)
_MAX_BITS_IN_A_READ = 16


class Panels:
    """Serves the loops as devices 1, 2 and so on, as behind a gateway. It is a pymodbus context."""

    def __init__(self, links: Sequence[SimulatedLink]) -> None:
        self._links = dict(enumerate(links, start=1))
        self._echo: list[int] = []

    def device_ids(self) -> list[int]:
        return list(self._links)

    async def async_getValues(
        self, device: int, function: int, address: int, count: int = 1
    ) -> list[int] | ExcCodes:
        if function in _SINGLE_WRITES:
            return self._echo  # pymodbus builds the reply to these from a read.
        if refusal := self._refusal(device, function):
            return refusal
        try:
            return await _read(self._links[device], _TABLES[function], address, count)
        except ConnectionError:
            return ExcCodes.GATEWAY_NO_RESPONSE

    async def async_setValues(
        self, device: int, function: int, address: int, words: list[int]
    ) -> ExcCodes | None:
        if refusal := self._refusal(device, function):
            return refusal
        for at, word in enumerate(words, start=address):
            if refusal := await _write(self._links[device], _TABLES[function], at, word):
                return refusal
        self._echo = words
        return None

    def _refusal(self, device: int, function: int) -> ExcCodes | None:
        if device not in self._links:
            return ExcCodes.GATEWAY_NO_RESPONSE
        is_known = function in _panel_of(self._links[device]).FUNCTIONS
        return None if is_known else ExcCodes.ILLEGAL_FUNCTION


def _panel_of(link: SimulatedLink) -> type[PanelBlock]:
    return PANELS[link.plc.spec.controller.block]


async def _read(link: SimulatedLink, table: str, address: int, count: int) -> list[int] | ExcCodes:
    """Reads registers, of which the first must be simulated. The gaps after it read 0."""
    panel = _panel_of(link)
    if count > (panel.MAX_WORDS_IN_A_READ if table == "holding" else _MAX_BITS_IN_A_READ):
        return ExcCodes.ILLEGAL_VALUE
    registers = [(table, at) for at in range(address, address + count)]
    if registers[0] not in panel.REGISTERS or panel.WRITE_ONLY.intersection(registers):
        return ExcCodes.ILLEGAL_ADDRESS
    tags = {each: panel.REGISTERS[each] for each in registers if each in panel.REGISTERS}
    values = dict(zip(tags, await link.read(list(tags.values())), strict=True))
    return [int(values.get(each, 0)) & 0xFFFF for each in registers]


async def _write(link: SimulatedLink, table: str, address: int, word: int) -> ExcCodes | None:
    tag = _panel_of(link).REGISTERS.get((table, address))
    if tag is None or tag not in link.plc.writable_tags:
        return ExcCodes.ILLEGAL_ADDRESS
    is_negative = link.plc.wires[tag] is TagWiring.INT and word >= 0x8000
    try:
        await link.write(tag, float(word - 0x10000 * is_negative))
    except PermissionError:
        return ExcCodes.DEVICE_FAILURE
    except ValueError:
        return ExcCodes.ILLEGAL_VALUE
    except ConnectionError:
        return ExcCodes.GATEWAY_NO_RESPONSE
    return None
