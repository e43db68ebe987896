"""Numbers in Modbus holding registers, and the fewest requests that cover them."""

import struct
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from drivers.base import real_number, whole_number

RegisterType = Literal["float32", "uint16", "int16"]
WordOrder = Literal["big", "little"]

MAX_WORDS_PER_READ = 125
_FORMATS = {"float32": ">f", "uint16": ">H", "int16": ">h"}
_INTEGER_RANGES = {"uint16": (0, 65535), "int16": (-32768, 32767)}


class Register(NamedTuple):
    address: int
    type: RegisterType

    @property
    def end(self) -> int:
        """The first address after this value."""
        return self.address + struct.calcsize(_FORMATS[self.type]) // 2

    def __str__(self) -> str:
        return f"register {self.address} ({self.type})"

    def encode(self, value: float, order: WordOrder) -> list[int]:
        bounds = _INTEGER_RANGES.get(self.type)
        number = whole_number(value, *bounds) if bounds else real_number(value)
        data = struct.pack(_FORMATS[self.type], number)
        return _ordered(struct.unpack(f">{len(data) // 2}H", data), order)


def _ordered(words: Sequence[int], order: WordOrder) -> list[int]:
    return list(words if order == "big" else reversed(words))


class Span:
    """The words of one read, and where each value lies in them. It is worked out only once."""

    def __init__(self, registers: Sequence[Register], order: WordOrder) -> None:
        self.registers = registers
        self.first = registers[0].address
        self.count = max(register.end for register in registers) - self.first
        # Words with their low byte first, in a row with the low word first, are little-endian.
        endian = ">" if order == "big" else "<"
        self._words = struct.Struct(f"{endian}{self.count}H")
        self._fields = [
            (struct.Struct(endian + _FORMATS[each.type][1:]), 2 * (each.address - self.first))
            for each in registers
        ]

    def decode(self, words: Sequence[int]) -> list[float]:
        data = self._words.pack(*words)
        return [field.unpack_from(data, offset)[0] for field, offset in self._fields]


def batches(registers: Iterable[Register], max_gap: int) -> list[list[Register]]:
    """Group registers into reads that skip over no more than `max_gap` unused words at a time."""
    groups: list[list[Register]] = []
    for register in sorted(set(registers)):
        if (
            groups
            and register.address - groups[-1][-1].end <= max_gap
            and register.end - groups[-1][0].address <= MAX_WORDS_PER_READ
        ):
            groups[-1].append(register)
        else:
            groups.append([register])
    return groups
