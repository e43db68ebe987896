"""Offers a simulated panel controller's registers without a wire, at the profile's addresses."""

from collections.abc import Mapping, Sequence

from drivers.memory import TagBank
from drivers.modbus.registers import Register


class PanelBank:
    """Turns reads and writes of registers into those of the simulator's tags."""

    def __init__(self, bank: TagBank[str], tags: Mapping[tuple[str, int], str]) -> None:
        self._bank, self._tags = bank, tags

    async def read(self, registers: Sequence[Register]) -> list[float]:
        words = await self._bank.read([self._tags[at.table, at.address] for at in registers])
        return [_as_typed(at, int(word)) for at, word in zip(registers, words, strict=True)]

    async def write(self, register: Register, value: float) -> None:
        (word,) = register.encode(value, "big")
        tag = self._tags[register.table, register.address]
        await self._bank.write(tag, _as_typed(register, word))


def _as_typed(register: Register, word: int) -> float:
    word &= 0xFFFF
    if register.bit is not None:
        return float(word >> register.bit & 1)
    return float(word - 0x10000 * (register.type == "int16" and word >= 0x8000))
