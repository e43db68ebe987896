"""The site file's keys for connections, and for where a tag is on them."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from agent.site.section import Number, Positive, Section, Text
from drivers.base import Policy
from drivers.modbus.registers import (
    BIT_TABLES,
    MAX_WORDS_PER_READ,
    Register,
    RegisterTable,
    RegisterType,
    WordOrder,
)
from drivers.modbus.rtu_ports import Parity

_PRINTED_TABLES: dict[int, RegisterTable] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}


def _opcua_endpoint(endpoint: str) -> str:
    parts = urlsplit(endpoint)
    if parts.username is not None:
        raise ValueError("holds a login. Remove it; a connection has the keys user and password")
    try:
        port = parts.port
    except ValueError:
        port = None
    if parts.scheme != "opc.tcp" or not parts.hostname or not port:
        raise ValueError(f'"{endpoint}" is no endpoint. Write it as "opc.tcp://HOST:PORT"')
    return endpoint


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("is 0, which would hide the tag. Give the value of one count, e.g. 0.1")
    return scale


def place_of(address: int) -> tuple[RegisterTable, int]:
    """The table and wire address of an address as manuals print it, with five digits or six."""
    digit, number = divmod(address, 10_000 if address < 100_000 else 100_000)
    if digit not in _PRINTED_TABLES or not 1 <= number <= 65_536:
        raise ValueError(
            f"{address} is not like 40001, 400001, 30001 or 10001, which count from 1. "
            "Give an address on the wire as register"
        )
    return _PRINTED_TABLES[digit], number - 1


def printed_address(table: RegisterTable, register: int) -> int | None:
    """The inverse of `place_of`. None for a high coil, whose leading 0 a number cannot keep."""
    digit = next(digit for digit, each in _PRINTED_TABLES.items() if each == table)
    if register < 9_999:
        return digit * 10_000 + register + 1
    return digit * 100_000 + register + 1 if digit else None


def _printed(address: int) -> int:
    place_of(address)
    return address


Endpoint = Annotated[str, AfterValidator(_opcua_endpoint)]
DeviceId = Annotated[int, Field(strict=True, ge=0, le=255)]
Port = Annotated[int, Field(strict=True, ge=1, le=65535)]


class Secret(Section):
    """Where a secret is. No message may repeat a value from here, in case it is the secret."""

    env: str | None = None
    file: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _names_one_place(cls, given: object) -> object:
        places = list(given.items()) if isinstance(given, dict) else []
        if len(places) != 1 or places[0][0] not in cls.model_fields or not _is_text(places[0][1]):
            raise ValueError(
                'may only say where the secret is. Write { env = "NAME" } or { file = "PATH" }'
            )
        return given


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value)


class OpcUaConnection(Section):
    protocol: Literal["opcua"]
    endpoint: Endpoint = Field(description='the PLC\'s address, as "opc.tcp://HOST:4840"')
    timeout_s: Positive = 2.0
    server_certificate: Text | None = None
    security: Literal[Policy, "none"] | None = None
    certificate: Text | None = None
    private_key: Text | None = None
    user: Text | None = None
    password: Secret | None = None
    user_certificate: Text | None = None
    user_private_key: Text | None = None
    key_password: Secret | None = None


class ModbusNeeds(Section):
    """What a kind of device asks of its client. A profile and a connection may both say."""

    max_read_words: int | None = Field(None, strict=True, ge=2, le=MAX_WORDS_PER_READ)
    write_function: Literal[6, 16] | None = None
    word_order: WordOrder | None = None

    def over(self, profile: "ModbusNeeds") -> "ModbusNeeds":
        """These needs, with the profile's filling the gaps. The smaller cap on a read holds."""
        caps = [cap for cap in (self.max_read_words, profile.max_read_words) if cap]
        return ModbusNeeds(
            max_read_words=min(caps, default=None),
            write_function=self.write_function or profile.write_function,
            word_order=self.word_order or profile.word_order,
        )


class ModbusTcpConnection(ModbusNeeds):
    protocol: Literal["modbus-tcp"]
    host: str = Field(min_length=1, description="the PLC's host name or IP address, in quotes")
    port: Port = 502
    device_id: DeviceId = 1
    timeout_s: Positive = 2.0


class ModbusRtuConnection(ModbusNeeds):
    """On a serial port, or on a TCP connection to a serial device server."""

    protocol: Literal["modbus-rtu"]
    serial_port: Text | None = Field(None, description='a name such as "COM3" or "/dev/ttyUSB0"')
    baud: int = Field(9600, strict=True, ge=300, le=4_000_000)
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1
    host: Text | None = None
    port: Port = Field(502, description="a TCP port, or name a serial port as serial_port")
    device_id: int = Field(1, strict=True, ge=1, le=255, description="1 to 255; 0 is a broadcast")
    timeout_s: Positive = 1.0


ModbusConnection = ModbusTcpConnection | ModbusRtuConnection
Connection = Annotated[OpcUaConnection | ModbusConnection, Field(discriminator="protocol")]


class ScaledTag(Section):
    """value = raw * scale + offset. Drivers deal in the raw numbers."""

    scale: Annotated[Number, AfterValidator(_not_zero)] = 1.0
    offset: Number = 0.0


class NodeTag(ScaledTag):
    node: str = Field(description='a node id, as "ns=2;s=NAME"')

    def on_the_wire(self) -> str:
        return self.node


class RegisterTag(ScaledTag):
    wire_address: int | None = Field(None, alias="register", strict=True, ge=0, le=65535)
    address: Annotated[int, Field(strict=True), AfterValidator(_printed)] | None = None
    table: RegisterTable | None = None
    type: RegisterType | None = None
    bit: int | None = Field(None, strict=True, ge=0, le=15)
    word_order: WordOrder | None = None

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


def _tag_kind(value: Any) -> str:
    if isinstance(value, dict):
        return "NodeTag" if "node" in value else "RegisterTag"
    return type(value).__name__ if isinstance(value, ScaledTag) else "node id"


TAG_HELP = 'a node id as "ns=2;s=NAME", or a register as { register = 0, type = "float32" }'
TagAddress = Annotated[
    Annotated[str, Tag("node id")]
    | Annotated[NodeTag, Tag("NodeTag")]
    | Annotated[RegisterTag, Tag("RegisterTag")],
    Discriminator(_tag_kind),
]
