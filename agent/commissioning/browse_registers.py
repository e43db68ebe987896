"""Reads a range of Modbus registers, with each word in every way that it could be meant."""

import math
from dataclasses import dataclass
from typing import get_args

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.site.wiring import Device, ModbusNeeds
from agent.site.wiring.modbus import place_of, printed_address
from drivers.base import Driver, Reading
from drivers.modbus.registers import BIT_TABLES, Register, RegisterSpan, RegisterTable, WordOrder

WORD_ORDERS: tuple[WordOrder, ...] = get_args(WordOrder)
_TABLES: tuple[RegisterTable, ...] = get_args(RegisterTable)
_DEFAULT_COUNT, _TABLE_SIZE = 20, 65_536
_REGISTER, _ADDRESS, _TABLE = Option("register"), Option("address"), Option("table")


@dataclass(frozen=True)
class RegisterQuery:
    """Selects the registers to read. Its fields are named as the options are."""

    register: str | None = None
    address: int | None = None
    table: str | None = None
    device_id: int | None = None


@dataclass(frozen=True)
class RegisterReading:
    """Holds a register's word or bit, and the next word, with which it may form a float."""

    register: Register
    reading: Reading
    following: Reading

    @property
    def signed(self) -> int:
        return (int(self.reading.value) ^ 0x8000) - 0x8000

    @property
    def printed_address(self) -> int | None:
        return printed_address(self.register.table, self.register.address)

    def as_float(self, order: WordOrder) -> float | None:
        """Returns the finite float32 that starts at this register in that order, if any."""
        if self.reading.fault or self.following.fault:
            return None
        words = [int(self.reading.value), int(self.following.value)]
        (value,) = RegisterSpan([Register(0, "float32")], order).decode(words)
        return value if math.isfinite(value) else None


@dataclass(frozen=True)
class RegisterListing:
    """Holds a range of one table of one device."""

    device: str
    table: RegisterTable
    readings: list[RegisterReading]

    def as_json(self) -> dict[str, object]:
        return {"format": 1, "table": self.table, "registers": list(map(_json_of, self.readings))}


async def browse_registers(
    connection: Device, query: RegisterQuery, count: int | None
) -> RegisterListing:
    """Returns the registers from the query's first. Raises Stop if none can be read."""
    table, first = _start_of(query)
    device = connection.on_the_same_line(query.device_id, ModbusNeeds())
    addresses = range(first, min(first + (count or _DEFAULT_COUNT), _TABLE_SIZE))
    words = await _read(device.driver, table, addresses)
    if all(word.reading.fault for word in words):
        place = f"{first} to {addresses[-1]} of the {table} table of {device.name}"
        seen = f"Registers {place} {words[0].reading.fault}."
        remedy = f"Give {_REGISTER} or {_ADDRESS} as the manual has it, and check {_TABLE}."
        raise Stop(Reason.BAD_QUALITY, seen, remedy)
    return RegisterListing(device.name, table, words)


def _start_of(query: RegisterQuery) -> tuple[RegisterTable, int]:
    table = next((each for each in _TABLES if each == query.table), None)
    if query.address is None:
        return table or "holding", _wire_address(query.register or "0")
    if query.register or table:
        seen = f"{_ADDRESS} names both the table and the register."
        raise Stop(Reason.BAD_USAGE, seen, f"Leave out {_REGISTER} and {_TABLE}.")
    try:
        return place_of(query.address)
    except ValueError as error:
        seen = f"{Option('address', str(query.address))} is not like 40001, 400001, 30001 or 10001."
        remedy = f"Give an address on the wire as {_REGISTER}."
        raise Stop(Reason.BAD_USAGE, seen, remedy) from error


def _wire_address(typed: str) -> int:
    try:
        address = int(typed, 16 if typed.lower().startswith("0x") else 10)
    except ValueError:
        address = -1
    if not 0 <= address < _TABLE_SIZE:
        seen = f"{Option('register', typed)} is not from 0 to 65535."
        raise Stop(Reason.BAD_USAGE, seen, "Write it as 4096 or 0x1000.")
    return address


async def _read(
    driver: Driver[Register], table: RegisterTable, addresses: range
) -> list[RegisterReading]:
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
    return list(map(RegisterReading, registers, readings, following))


def _json_of(word: RegisterReading) -> dict[str, object]:
    register, (value, fault) = word.register, word.reading
    place = {
        "register": register.address,
        "address": word.printed_address,
        "fault": fault,
    }
    if register.table in BIT_TABLES:
        return {**place, "bit": None if fault else int(value)}
    return {
        **place,
        "uint16": None if fault else int(value),
        "int16": None if fault else word.signed,
        "float32": {order: word.as_float(order) for order in WORD_ORDERS},
    }
