"""Encodes a Read and decodes its answer, with short cuts past asyncua's general code.

That code costs more than all the supervision of a sample. Only a good number takes the short cut.
"""

import functools
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import (
    Primitives,
    nodeid_from_binary,
    struct_from_binary,
    struct_to_binary,
)

from drivers.base import OverriddenReading, Reading
from drivers.opcua.status import status_name

Typed = tuple[Reading, ua.VariantType | None]

_READ = ua.ReadRequest().TypeId
_CODES = {"SByte": "b", "Byte": "B", "Int16": "h", "UInt16": "H", "Int32": "i", "UInt32": "I"}
_CODES |= {"Int64": "q", "UInt64": "Q", "Boolean": "?", "Float": "f", "Double": "d"}
_VALUE, _STATUS, _TIMESTAMPS = 0x01, 0x02, (0x00, 0x04, 0x08, 0x0C)
# By a DataValue's first two bytes: which fields it has, and the type of its value.
_LAYOUTS = {
    bytes([_VALUE | status | stamps, ua.VariantType[name].value]): (
        struct.Struct(f"<2x{code}{'I' if status else ''}{8 * stamps.bit_count()}x"),
        ua.VariantType[name],
    )
    for name, code in _CODES.items()
    for status in (0, _STATUS)
    for stamps in _TIMESTAMPS
}


class BumplessEncoded(bytes):
    """Marks bytes that go out as they are. asyncua finds a type's encoder by its name."""


setattr(Primitives, BumplessEncoded.__name__, SimpleNamespace(pack=bytes))


@dataclass
class ReadRequest:
    """Stands in for asyncua's Read request, with parameters that are already encoded."""

    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader
    Parameters: BumplessEncoded


def read_request(addresses: Sequence[str]) -> ReadRequest:
    head = struct.pack("<dii", 0.0, ua.TimestampsToReturn.Neither, len(addresses))
    parameters = BumplessEncoded(b"".join([head, *map(_item, addresses)]))
    return ReadRequest(_READ, ua.RequestHeader(), parameters)


@functools.cache
def _item(address: str) -> bytes:
    node = ua.NodeId.from_string(address)
    return struct_to_binary(ua.ReadValueId(node, ua.UInt32(ua.AttributeIds.Value)))


def readings_in(response: Buffer) -> list[Typed]:
    nodeid_from_binary(response)
    struct_from_binary(ua.ResponseHeader, response).ServiceResult.check()
    data = response.read(len(response))
    (count,), position, readings = struct.unpack_from("<i", data), 4, list[Typed]()
    for _ in range(count):
        if layout := _LAYOUTS.get(data[position : position + 2]):
            fields = layout[0].unpack_from(data, position)
            if len(fields) == 1 or fields[1] == ua.StatusCodes.Good:
                readings.append((Reading.of(fields[0]), layout[1]))
                position += layout[0].size
                continue
        rest = Buffer(data, position)
        readings.append(reading_of(struct_from_binary(ua.DataValue, rest)))
        position = len(data) - len(rest)
    return readings


def reading_of(data: ua.DataValue) -> Typed:
    status = data.StatusCode or ua.StatusCode()
    if not status.is_good():
        return Reading.bad(f"has the status {status_name(status.value)}"), None
    if data.Value is None:
        return Reading.bad("has no value"), None
    kind = OverriddenReading if status_name(status.value) == "GoodLocalOverride" else Reading
    return kind.of(data.Value.Value), data.Value.VariantType


def allows_writing(access_level: ua.DataValue) -> bool | None:
    level, _ = reading_of(access_level)
    return None if level.fault else bool(int(level.value) & ua.AccessLevel.CurrentWrite.mask)
