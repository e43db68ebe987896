"""Describes Modbus TCP and RTU in the site file: their keys, registers, and their checks."""

import itertools
import os
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from agent.site.section import Positive, Text
from agent.site.toml_file import Table
from agent.site.validation import Problem
from agent.site.wiring.base import (
    AddressSpace,
    ConnectionKeys,
    Device,
    ModbusNeeds,
    ScaledTag,
    may_share_an_address,
)
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine, Transport
from drivers.modbus.registers import (
    BIT_TABLES,
    WRITABLE_TABLES,
    Register,
    RegisterTable,
    RegisterType,
    WordOrder,
)
from drivers.modbus.rtu import RtuTransport
from drivers.modbus.rtu_ports import Parity, SerialPort, TcpPort

if TYPE_CHECKING:
    from drivers.opcua.security import Security

DeviceId = Annotated[int, Field(strict=True, ge=0, le=255)]
Port = Annotated[int, Field(strict=True, ge=1, le=65535)]

_PRINTED_TABLES: dict[int, RegisterTable] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}


def place_of(address: int) -> tuple[RegisterTable, int]:
    """Returns the table and the wire address of a manual's address, of five digits or six."""
    digit, number = divmod(address, 10_000 if address < 100_000 else 100_000)
    if digit not in _PRINTED_TABLES or not 1 <= number <= 65_536:
        raise ValueError(
            f"{address} is not like 40001, 400001, 30001 or 10001, which count from 1. "
            "Give an address on the wire as register"
        )
    return _PRINTED_TABLES[digit], number - 1


def printed_address(table: RegisterTable, register: int) -> int | None:
    """Inverts `place_of`. Returns None for a high coil, since a number has no leading 0."""
    digit = next(digit for digit, each in _PRINTED_TABLES.items() if each == table)
    if register < 9_999:
        return digit * 10_000 + register + 1
    return digit * 100_000 + register + 1 if digit else None


def _printed(address: int) -> int:
    place_of(address)
    return address


class RegisterTag(ScaledTag):
    """Places a tag at a Modbus register or bit, with a type and a scale."""

    wire_address: int | None = Field(
        None,
        alias="register",
        strict=True,
        ge=0,
        le=65535,
        description="the address on the wire, counted from 0",
    )
    address: Annotated[int, Field(strict=True), AfterValidator(_printed)] | None = Field(
        None, description="the address as manuals print it, such as 40001, in place of register"
    )
    table: RegisterTable | None = Field(
        None, description='the table that register is in; by default "holding"'
    )
    type: RegisterType | None = Field(None, description="the data type, except for a single bit")
    bit: int | None = Field(
        None, strict=True, ge=0, le=15, description="one bit of the word, from 0 for the lowest"
    )
    word_order: WordOrder | None = Field(
        None, description="the byte order of this 32-bit tag; by default the connection's"
    )

    @property
    def whole_range(self) -> tuple[int, int] | None:
        return self.on_the_wire().whole_range

    def on_the_wire(self) -> Register:
        table, address = self._place()
        kind = self.type if self.type and self.bit is None else "bool"
        return Register(address, kind, table, self.bit, self.word_order)

    def _place(self) -> tuple[RegisterTable, int]:
        if self.address is not None and self.wire_address is None:
            return place_of(self.address)
        if self.address is None and self.wire_address is not None:
            return self.table or "holding", self.wire_address
        raise ValueError(
            "needs either register, counted from 0 as on the wire, or address, as in 40001. "
            "Give one of the two"
        )

    @model_validator(mode="after")
    def _is_one_value(self) -> Self:
        register = self.on_the_wire()
        if self.table not in (None, register.table):
            raise ValueError(f"{self.address} is in the {register.table} table. Remove table")
        if problem := self._type_problem(register):
            raise ValueError(problem)
        if register.end > 65_536:
            raise ValueError(f"{register} runs past the last register. Check the address")
        if self.word_order and register.words == 1:
            raise ValueError("has a word_order, which only 32-bit types have. Remove it")
        return self

    def _type_problem(self, register: Register) -> str | None:
        if register.table in BIT_TABLES:
            if self.bit is None and self.type in (None, "bool"):
                return None
            return (
                f"is in the {register.table} table, which holds single bits. Remove type and bit, "
                "or name a holding register, as in register = 0 or address = 40001"
            )
        if self.bit is None and self.type in (None, "bool"):
            return 'needs a type: "float32", "int16", "uint16", "int32" or "uint32". Or give a bit'
        if self.bit is not None and self.type not in (None, "bool", "uint16", "int16"):
            return f"has a bit, which counts within one word and not in a {self.type}. Remove type"
        return None


@dataclass(frozen=True)
class _ModbusDevice(Device):
    """Holds one device of a line, through which the others are reached."""

    driver: ModbusDriver
    keys: "ModbusConnection"
    line: ModbusLine

    @property
    def word_order(self) -> WordOrder:
        return self.driver.word_order

    def on_the_same_line(self, device_id: int | None, needs: ModbusNeeds) -> Device:
        return self.keys.device_on(self.line, device_id, needs)


class ModbusConnection(ModbusNeeds, ConnectionKeys):
    """Holds what Modbus TCP and RTU share: all but the transport."""

    address_space = AddressSpace.REGISTERS

    if TYPE_CHECKING:  # Each subclass has it, with a range of its own.
        device_id: int = 1

    @classmethod
    def tag_problems(
        cls, tags: Table, written: Collection[str], write_function: object
    ) -> Iterator[Problem]:
        registers = {key: found for key, tag in tags.items() if (found := _register(tag))}
        for key, tag in tags.items():
            if isinstance(tag, str) or (isinstance(tag, dict) and "node" in tag):
                yield key, 'is no register. Write it as { register = 0, type = "float32" }'
        yield from _overlap_problems(registers)
        for key, register in registers.items():
            if key in written and (problem := _write_problem(register, write_function)):
                yield key, problem

    def device(self, credentials: "Security | None") -> Device:
        return self.device_on(ModbusLine(self._transport()), None, ModbusNeeds())

    def device_on(self, line: ModbusLine, device_id: int | None, profile: ModbusNeeds) -> Device:
        """Builds the driver for one device of the line, by default the connection's own."""
        device_id = self.device_id if device_id is None else device_id
        driver = ModbusDriver(line, device_id, **self.over(profile).model_dump(exclude_none=True))
        return _ModbusDevice(driver, f"{line.name} device {device_id}", self, line)

    @abstractmethod
    def _transport(self) -> Transport: ...


class ModbusTcpConnection(ModbusConnection):
    """Reaches a Modbus TCP device, or a gateway that translates to RTU."""

    protocol: Literal["modbus-tcp"] = Field(description="the protocol, for a device or a gateway")
    host: str = Field(min_length=1, description="the PLC's host name or IP address, in quotes")
    port: Port = Field(502, description="the TCP port")
    device_id: DeviceId = Field(1, description="the unit identifier, 0 to 255")
    timeout_s: Positive = Field(2.0, description="how long a request may take, in seconds")

    def _transport(self) -> Transport:
        from drivers.modbus.tcp import TcpTransport

        return TcpTransport(self.host, self.port, timeout_s=self.timeout_s)


class ModbusRtuConnection(ModbusConnection):
    """Reaches a serial line, through a port or through a serial device server."""

    protocol: Literal["modbus-rtu"] = Field(description="the protocol, for a serial line")
    serial_port: Text | None = Field(None, description='a name such as "COM3" or "/dev/ttyUSB0"')
    baud: int = Field(
        9600, strict=True, ge=300, le=4_000_000, description="the serial port's bits per second"
    )
    parity: Parity = Field("none", description="the serial port's parity, with 8 data bits")
    stop_bits: Literal[1, 2] = Field(1, description="the serial port's stop bits")
    host: Text | None = Field(
        None, description="the address of a serial device server, in place of serial_port"
    )
    port: Port = Field(502, description="a TCP port, or name a serial port as serial_port")
    device_id: int = Field(1, strict=True, ge=1, le=255, description="1 to 255; 0 is a broadcast")
    timeout_s: Positive = Field(
        1.0, description="how long a request may take, in seconds, beyond the time of its bytes"
    )

    @classmethod
    def key_problems(cls, connections: Mapping[str, Table]) -> Iterator[Problem]:
        for name, connection in connections.items():
            yield from ((f"{name}.{key}", text) for key, text in _line_problems(connection))
        yield from _shared_line_problems(connections)

    def _transport(self) -> Transport:
        if self.host:
            port = TcpPort(self.host, self.port, self.timeout_s)
            return RtuTransport(port, timeout_s=self.timeout_s)
        assert self.serial_port
        serial = SerialPort(self.serial_port, self.baud, self.parity, self.stop_bits)
        return RtuTransport(serial, timeout_s=self.timeout_s)


def _line_problems(connection: Table) -> Iterator[Problem]:
    if "serial_port" in connection:
        for key in sorted({"host", "port"} & connection.keys()):
            yield key, "is for RTU over TCP. Remove it, or remove serial_port"
    elif "host" in connection:
        for key in sorted({"baud", "parity", "stop_bits"} & connection.keys()):
            yield key, "is set in the serial device server, and not from here. Remove it"
    else:
        yield "serial_port", 'is missing. Add it, as "COM3" or "/dev/ttyUSB0", or add host and port'


def _shared_line_problems(connections: Mapping[str, Table]) -> Iterator[Problem]:
    first_use: dict[str, str] = {}
    for name, keys in connections.items():
        key = "serial_port" if "serial_port" in keys else "host"
        if not isinstance(keys.get(key), str):
            continue
        line = f"{keys[key]}:{keys.get('port', 502)}" if key == "host" else _port_behind(keys[key])
        if (first := first_use.setdefault(line, name)) != name:
            yield (
                f"{name}.{key}",
                f"is the same line as connections.{first}, and a line has one master. "
                "Keep one connection, and give each loop its own device_id",
            )


def _port_behind(name: str) -> str:
    """Returns one name for each port: Linux has links to ports, and Windows ignores case."""
    if name.startswith("/") and name.isprintable():
        return os.path.realpath(name)
    return name.removeprefix("\\\\.\\").upper()


def _overlap_problems(registers: dict[str, Register]) -> Iterator[Problem]:
    for (key, one), (other_key, other) in itertools.combinations(registers.items(), 2):
        if one.overlaps(other) and not may_share_an_address(key, other_key):
            wide = one.address != other.address
            remedy = "A 32-bit value takes two registers" if wide else "Give each its own"
            yield other_key, f"overlaps {key} at {one}. {remedy}"


def _write_problem(register: Register, write_function: object) -> str | None:
    if register.table not in WRITABLE_TABLES:
        return f"must be written, and {register} is read-only. Name a holding register or a coil"
    if write_function == 6 and register.words > 1:
        return (
            f"must be written, and function 6 would write a {register.type} in two halves. "
            "Name a 16-bit register, or set write_function = 16 if the device has it"
        )
    return None


def _register(value: object) -> Register | None:
    try:
        return RegisterTag.model_validate(value).on_the_wire()
    except ValidationError:
        return None
