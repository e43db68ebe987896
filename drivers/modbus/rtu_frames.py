"""Builds and parses Modbus RTU frames, and predicts the shape of a request's reply."""

import struct
from typing import NamedTuple

from pymodbus.framer import FramerRTU

from drivers.modbus.line import (
    READ_DISCRETE,
    READ_INPUT,
    WRITE_COIL,
    WRITE_WORD,
    WRITE_WORDS,
    ModbusRequest,
    Reply,
)

MIN_REPLY_BYTES = 5
_REFUSED = 0x80


class ReplyShape(NamedTuple):
    """Holds a good reply's size and head: device, function, and length or the write's echo."""

    head: bytes
    size: int

    def size_at_start_of(self, data: bytes | bytearray) -> int | None:
        """Returns the reply's length, if the data could be one or the first part of one."""
        if data[0] == self.head[0] and data[1] == self.head[1] | _REFUSED:
            return MIN_REPLY_BYTES
        return self.size if self.head.startswith(data[: len(self.head)]) else None


def frame_of(device_id: int, request: ModbusRequest) -> bytes:
    function, address, size, values = request
    if function == WRITE_COIL:
        rest = struct.pack(">H", 0xFF00 if values[0] else 0)
    elif function == WRITE_WORD:
        rest = struct.pack(">H", *values)
    elif function == WRITE_WORDS:
        rest = struct.pack(f">HB{size}H", size, 2 * size, *values)
    else:
        rest = struct.pack(">H", size)
    body = struct.pack(">BBH", device_id, function, address) + rest
    return body + _crc(body)


def shape_of(device_id: int, request: ModbusRequest) -> ReplyShape:
    if request.function > READ_INPUT:
        return ReplyShape(frame_of(device_id, request)[:6], 8)
    length = (request.size + 7) // 8 if request.function <= READ_DISCRETE else 2 * request.size
    return ReplyShape(bytes([device_id, request.function, length]), MIN_REPLY_BYTES + length)


def resembles_its_reply(device_id: int, request: ModbusRequest) -> bool:
    """Returns True if an echo of the request could be its reply, or the start of it.

    That is always so for functions 5 and 6, and for the others at a few addresses and values.
    """
    frame, (head, size) = frame_of(device_id, request), shape_of(device_id, request)
    return frame.startswith(head) and (size > len(frame) or has_valid_crc(frame[:size]))


def has_valid_crc(frame: bytes) -> bool:
    return frame[-2:] == _crc(frame[:-2])


def is_refusal(frame: bytes) -> bool:
    return bool(frame[1] & _REFUSED)


def reply_in(frame: bytes, request: ModbusRequest) -> Reply:
    if is_refusal(frame):
        return Reply(exception=frame[2] or 0xFF)
    if request.function <= READ_DISCRETE:
        bits = int.from_bytes(frame[3:-2], "little")
        return Reply([bits >> at & 1 for at in range(request.size)])
    if request.function <= READ_INPUT:
        return Reply(struct.unpack(f">{request.size}H", frame[3:-2]))
    return Reply()


def _crc(body: bytes) -> bytes:
    return FramerRTU.compute_CRC(body).to_bytes(2, "big")
