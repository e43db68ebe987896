"""Encodes and decodes numbers in Modbus tables, and plans the fewest reads that cover them."""

import struct
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from drivers.base import real_number, whole_number

RegisterType = Literal["float32", "uint16", "int16", "uint32", "int32", "bool"]
WordOrder = Literal["big", "little", "big-byte-swap", "little-byte-swap"]
"""Of a 32-bit value ABCD. On the wire these are ABCD, CDAB, BADC and DCBA."""
RegisterTable = Literal["holding", "input", "coil", "discrete"]

MAX_WORDS_PER_READ = 125
BIT_TABLES = ("coil", "discrete")
WRITABLE_TABLES = ("holding", "coil")
_CODES = {"float32": "f", "uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "bool": "H"}
_WHOLE_RANGES = {
    "bool": (0, 1),
    "uint16": (0, 2**16 - 1),
    "int16": (-(2**15), 2**15 - 1),
    "uint32": (0, 2**32 - 1),
    "int32": (-(2**31), 2**31 - 1),
}
_NAMES = {
    "holding": "register",
    "input": "input register",
    "coil": "coil",
    "discrete": "discrete input",
}
# How to pack the words as they come, and how to unpack the value from those bytes.
_ENDIANS = {
    "big": (">", ">"),
    "little": ("<", "<"),
    "big-byte-swap": ("<", ">"),
    "little-byte-swap": (">", "<"),
}


class Register(NamedTuple):
    """Locates one value in a device's tables, with its type and word order."""

    address: int
    type: RegisterType
    table: RegisterTable = "holding"
    bit: int | None = None
    order: WordOrder | None = None
    """None for the device's own."""

    @property
    def end(self) -> int:
        """Returns the first address after this value."""
        return self.address + self.words

    @property
    def words(self) -> int:
        return 2 if self.type.endswith("32") else 1

    @property
    def whole_range(self) -> tuple[int, int] | None:
        return _WHOLE_RANGES.get(self.type)

    def __str__(self) -> str:
        place = f"{_NAMES[self.table]} {self.address}"
        if self.type == "bool":
            return place if self.bit is None else f"{place} bit {self.bit}"
        return f"{place} ({self.type}{f', {self.order}' if self.order else ''})"

    def overlaps(self, other: "Register") -> bool:
        if self.table != other.table or self.address >= other.end or other.address >= self.end:
            return False
        return self.bit is None or other.bit is None or self.bit == other.bit

    def encode(self, value: float, order: WordOrder) -> list[int]:
        """Returns the value's words. A bit comes out as 0 or 1, not yet shifted to its place."""
        bounds = self.whole_range
        number = whole_number(value, *bounds) if bounds else real_number(value)
        of_words, of_value = self.endians(order)
        data = struct.pack(of_value + _CODES[self.type], number)
        return list(struct.unpack(f"{of_words}{self.words}H", data))

    def endians(self, order: WordOrder) -> tuple[str, str]:
        """Returns the byte orders of the words and of the value. Modbus fixes a 16-bit one's."""
        return _ENDIANS[(self.order or order) if self.words == 2 else "big"]


class RegisterSpan:
    """Decodes the words of one read, by a layout that is worked out only once."""

    def __init__(self, registers: Sequence[Register], order: WordOrder) -> None:
        self.registers = registers
        self.table, self.first = registers[0].table, registers[0].address
        self.count = max(register.end for register in registers) - self.first
        self._big, self._little = (struct.Struct(f"{endian}{self.count}H") for endian in "><")
        self._fields = [self._field(register, order) for register in registers]
        self._bits = [(at, each.bit) for at, each in enumerate(registers) if each.bit is not None]

    def decode(self, words: Sequence[int]) -> list[float]:
        data = self._big.pack(*words) + self._little.pack(*words)
        values = [field.unpack_from(data, offset)[0] for field, offset in self._fields]
        for at, bit in self._bits:
            values[at] = values[at] >> bit & 1
        return values

    def _field(self, register: Register, order: WordOrder) -> tuple[struct.Struct, int]:
        of_words, of_value = register.endians(order)
        word = register.address - self.first + (self.count if of_words == "<" else 0)
        return struct.Struct(of_value + _CODES[register.type]), 2 * word


def batches(
    registers: Iterable[Register], max_gap: int, max_words: int = MAX_WORDS_PER_READ
) -> list[list[Register]]:
    """Groups registers into reads that skip no more than `max_gap` unused words at a time."""
    groups: list[list[Register]] = []
    for register in sorted(dict.fromkeys(registers), key=lambda r: (r.table, r.address, r.end)):
        if (
            groups
            and register.table == groups[-1][0].table
            and register.address - groups[-1][-1].end <= max_gap
            and register.end - groups[-1][0].address <= max_words
        ):
            groups[-1].append(register)
        else:
            groups.append([register])
    return groups
