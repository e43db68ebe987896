"""`browse` on Modbus: a range of one table, with each word in every way that it could be meant."""

import math
from dataclasses import dataclass
from typing import get_args

from agent.cli import output
from agent.cli.commissioning.columns import print_columns
from agent.commissioning.plausibility import is_everyday_number
from agent.core.reasons import Reason, Stop
from agent.runtime.connections import ModbusLink
from agent.site.wiring import ModbusNeeds, place_of, printed_address
from drivers.base import Driver, Reading
from drivers.modbus.registers import BIT_TABLES, Register, RegisterSpan, RegisterTable, WordOrder

_USUAL_COUNT, _TABLE_SIZE = 20, 65_536
_ORDERS: tuple[WordOrder, ...] = get_args(WordOrder)
_TABLES: tuple[RegisterTable, ...] = get_args(RegisterTable)
_LEGEND = (
    "The last four columns are the float32 that starts at that register, in each word_order; "
    "a dot is one of no everyday size.\n"
    "In the site file, give a tag either its register or its address."
)


@dataclass(frozen=True)
class RegisterQuery:
    """Its fields are named as the options are."""

    register: str | None = None
    address: int | None = None
    table: str | None = None
    device_id: int | None = None


@dataclass(frozen=True)
class _Word:
    register: Register
    reading: Reading
    following: Reading

    @property
    def signed(self) -> int:
        return (int(self.reading.value) ^ 0x8000) - 0x8000

    def as_float(self, order: WordOrder) -> float | None:
        if self.reading.fault or self.following.fault:
            return None
        words = [int(self.reading.value), int(self.following.value)]
        (value,) = RegisterSpan([Register(0, "float32")], order).decode(words)
        return value if math.isfinite(value) else None


async def browse_registers(
    link: ModbusLink, query: RegisterQuery, count: int | None, as_json: bool
) -> int:
    table, first = _start_of(query)
    device = ModbusLink.to(link.keys, link.line, query.device_id, ModbusNeeds())
    addresses = range(first, min(first + (count or _USUAL_COUNT), _TABLE_SIZE))
    words = await _read(device.driver, table, addresses)
    if all(word.reading.fault for word in words):
        place = f"{first} to {addresses[-1]} of the {table} table of {device.device}"
        seen = f"Registers {place} {words[0].reading.fault}."
        remedy = "Give --register or --address as the manual has it, and check --table."
        output.fail(Reason.BAD_QUALITY, f"{seen} {remedy}", as_json)
        return output.REFUSED
    if as_json:
        output.print_json({"format": 1, "table": table, "registers": list(map(_json_of, words))})
    else:
        output.say(f"The {table} table of {device.device}", "bold")
        _show(words, table)
    return output.OK


def _start_of(query: RegisterQuery) -> tuple[RegisterTable, int]:
    table = next((each for each in _TABLES if each == query.table), None)
    if query.address is None:
        return table or "holding", _wire_address(query.register or "0")
    if query.register or table:
        seen = "--address names both the table and the register."
        raise Stop(Reason.BAD_USAGE, seen, "Leave out --register and --table.")
    try:
        return place_of(query.address)
    except ValueError as error:
        seen = f"--address {query.address} is not like 40001, 400001, 30001 or 10001."
        raise Stop(Reason.BAD_USAGE, seen, "Give an address on the wire as --register.") from error


def _wire_address(typed: str) -> int:
    try:
        address = int(typed, 16 if typed.lower().startswith("0x") else 10)
    except ValueError:
        address = -1
    if not 0 <= address < _TABLE_SIZE:
        seen = f"--register {typed} is not from 0 to 65535."
        raise Stop(Reason.BAD_USAGE, seen, "Write it as 4096 or 0x1000.")
    return address


async def _read(driver: Driver[Register], table: RegisterTable, addresses: range) -> list[_Word]:
    registers = [
        Register(at, "bool" if table in BIT_TABLES else "uint16", table) for at in addresses
    ]
    readings = await driver.read(registers)
    for at, register in enumerate(registers[:-1] if table not in BIT_TABLES else ()):
        if readings[at].fault and readings[at + 1].fault:  # Some devices refuse half a float.
            (pair,) = await driver.read([register._replace(type="uint32", order="big")])
            if not pair.fault:
                readings[at : at + 2] = map(Reading.of, divmod(pair.value, 0x10000))
    following = [*readings[1:], Reading.bad("was not read")]
    return list(map(_Word, registers, readings, following))


def _json_of(word: _Word) -> dict[str, object]:
    register, (value, fault) = word.register, word.reading
    place = {
        "register": register.address,
        "address": printed_address(register.table, register.address),
        "fault": fault,
    }
    if register.table in BIT_TABLES:
        return {**place, "bit": None if fault else int(value)}
    return {
        **place,
        "uint16": None if fault else int(value),
        "int16": None if fault else word.signed,
        "float32": {order: word.as_float(order) for order in _ORDERS},
    }


def _show(words: list[_Word], table: RegisterTable) -> None:
    headers = ["bit"] if table in BIT_TABLES else ["hex", "uint16", "int16", *_ORDERS]
    rows = [[*_place(word.register), *_cells(word, len(headers))] for word in words]
    print_columns(["register", "address", *headers], rows)
    if faults := [word.reading.fault for word in words if word.reading.fault]:
        output.say(f"A dash marks one that {faults[0]}.")
    if table not in BIT_TABLES:
        output.say(_LEGEND)


def _place(register: Register) -> list[str]:
    printed = printed_address(register.table, register.address)
    return [str(register.address), str(printed or "")]


def _cells(word: _Word, count: int) -> list[str]:
    if word.reading.fault:
        return ["-"] + [""] * (count - 1)
    value = int(word.reading.value)
    if word.register.table in BIT_TABLES:
        return [str(value)]
    floats = ["" if word.following.fault else _float(word.as_float(order)) for order in _ORDERS]
    return [f"{value:04X}", str(value), str(word.signed), *floats]


def _float(value: float | None) -> str:
    return f"{value:.6g}" if value is not None and is_everyday_number(value) else "."
