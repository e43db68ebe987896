"""Reads and writes the tags of one Modbus device, on a line that it may share."""

import asyncio
from collections.abc import Sequence

from drivers.base import LinkError, Reading, WriteRefusedError
from drivers.modbus import line as functions
from drivers.modbus.line import REFUSALS, ModbusLine, ModbusRequest, Reply
from drivers.modbus.registers import (
    MAX_WORDS_PER_READ,
    WRITABLE_TABLES,
    Register,
    RegisterSpan,
    WordOrder,
    batches,
)

_READS = {
    "holding": functions.READ_HOLDING,
    "input": functions.READ_INPUT,
    "coil": functions.READ_COILS,
    "discrete": functions.READ_DISCRETE,
}
# Illegal address for an unmapped word, and illegal value for too many words.
_REFUSALS_OF_A_SPAN = (2, 3)


class ModbusDriver:
    """Groups a device's registers into few reads, and splits those that the device refuses."""

    def __init__(
        self,
        line: ModbusLine,
        device_id: int,
        *,
        word_order: WordOrder = "big",
        max_read_words: int = MAX_WORDS_PER_READ,
        write_function: int = functions.WRITE_WORDS,
    ) -> None:
        self.word_order = word_order
        self._line, self._device_id = line, device_id
        self._max_read_words, self._write_function = max_read_words, write_function
        self._plans: dict[tuple[Register, ...], list[RegisterSpan]] = {}
        self._parts_of_refused: dict[RegisterSpan, list[RegisterSpan]] = {}

    async def read(self, addresses: Sequence[Register]) -> list[Reading]:
        if (plan := self._plans.get(key := tuple(addresses))) is None:
            groups = batches(addresses, MAX_WORDS_PER_READ, self._max_read_words)
            plan = self._plans[key] = self._spans(groups)
        readings = await self._read_spans(plan)
        await asyncio.sleep(0)  # Lets the next request out, so that the device works while we do.
        return [readings[address] for address in addresses]

    async def write(self, address: Register, value: float) -> None:
        function, words = self._function_for(address), address.encode(value, self.word_order)
        async with self._line.writing_to(self._device_id):
            if address.bit is not None:
                word = await self._word_at(address)
                words = [word & ~(1 << address.bit) | words[0] << address.bit]
            request = ModbusRequest(function, address.address, len(words), words)
            reply = await self._line.ask(self._device_id, request)
        if reply.exception:
            lacks_16 = reply.exception == 1 and function == functions.WRITE_WORDS
            raise WriteRefusedError(_refusal(reply) + "; try write_function = 6" * lacks_16)

    def whole_range(self, address: Register) -> tuple[int, int] | None:
        return address.whole_range

    async def are_writable(self, addresses: Sequence[Register]) -> list[bool | None]:
        return list(map(self._is_writable, addresses))

    async def close(self) -> None:
        """Closes the line, for all its devices."""
        await self._line.close()

    def _is_writable(self, address: Register) -> bool | None:
        try:
            self._function_for(address)
        except WriteRefusedError:
            return False
        return None

    def _function_for(self, address: Register) -> int:
        if address.table not in WRITABLE_TABLES:
            raise WriteRefusedError(f"{address} is read-only")
        if self._write_function == functions.WRITE_WORD and address.words > 1:
            raise WriteRefusedError(f"function 6 would write {address} in two halves")
        return functions.WRITE_COIL if address.table == "coil" else self._write_function

    async def _word_at(self, bit: Register) -> int:
        (word,) = await self.read([Register(bit.address, "uint16")])
        if word.fault:
            raise WriteRefusedError(f"its word, whose other bits must be kept, {word.fault}")
        return int(word.value)

    async def _read_spans(self, spans: list[RegisterSpan]) -> dict[Register, Reading]:
        readings: dict[Register, Reading] = {}
        for span in spans:
            parts = self._parts_of_refused.get(span)
            readings |= await (self._read_spans(parts) if parts else self._read_span(span))
        return readings

    async def _read_span(self, span: RegisterSpan) -> dict[Register, Reading]:
        request = ModbusRequest(_READS[span.table], span.first, span.count)
        reply = await self._line.ask(self._device_id, request)
        if reply.exception:
            if reply.exception in _REFUSALS_OF_A_SPAN and len(span.registers) > 1:
                self._parts_of_refused[span] = self._parts_of(span)
                return await self._read_spans([span])
            return dict.fromkeys(span.registers, Reading.bad(f"cannot be read: {_refusal(reply)}"))
        if len(reply.values) != span.count:  # pymodbus passes a short reply on as good.
            name = self._line.name_of(self._device_id)
            raise LinkError(f"{name} sent {len(reply.values)} words instead of {span.count}")
        return dict(zip(span.registers, map(Reading.of, span.decode(reply.values)), strict=True))

    def _parts_of(self, span: RegisterSpan) -> list[RegisterSpan]:
        """Splits a span at its gaps, since many devices refuse to read an unmapped word."""
        parts = batches(span.registers, max_gap=0)
        return self._spans(parts if len(parts) > 1 else [[each] for each in span.registers])

    def _spans(self, groups: list[list[Register]]) -> list[RegisterSpan]:
        return [RegisterSpan(group, self.word_order) for group in groups]


def _refusal(reply: Reply) -> str:
    return f"Modbus exception {reply.exception}, {REFUSALS[reply.exception]}"
