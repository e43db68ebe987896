"""Answers reads of the PLC's own tags straight from its values. All else is left to asyncua.

Its general path takes most of a core at a thousand samples a second, and a real PLC takes none of
the agent's.
"""

import asyncio
import struct
import time
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC
from typing import Any, TypeVar

from asyncua import Server, ua
from asyncua.common.utils import Buffer
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import Primitives, nodeid_to_binary, struct_to_binary

from hil_sim.blocks.base import TagWiring
from hil_sim.faults.link import SimulatedLink

T = TypeVar("T")

Answer = Callable[[bytes], Awaitable[tuple[int, bytes]]]
"""Gives the number of values for a Read's parameters, and their encoding. 0 declines it."""
Tags = Mapping[ua.NodeId, tuple[SimulatedLink, str]]
VARIANTS: dict[TagWiring, tuple[ua.VariantType, type, str]] = {
    TagWiring.REAL: (ua.VariantType.Float, float, "<BBf"),
    TagWiring.DINT: (ua.VariantType.Int32, int, "<BBi"),
    TagWiring.INT: (ua.VariantType.Int16, int, "<BBh"),
    TagWiring.WORD: (ua.VariantType.UInt16, int, "<BBH"),
    TagWiring.BOOL: (ua.VariantType.Boolean, bool, "<BB?"),
}
"""Each with its Python type, and the layout of a data value."""

_READ_REQUEST, _READ_RESPONSE = ua.ReadRequest().TypeId, nodeid_to_binary(ua.ReadResponse().TypeId)
_HEAD = struct.Struct("<dii")  # The age allowed, the timestamps wanted, and the number of items.
_LENGTH = struct.Struct("<3xi")  # Of the name in a string node id.
_ITEM_WITHOUT_NAME = 21
_WITH_A_VALUE, _WITH_A_SOURCE_TIME = 0x01, 0x04


class PlcServer(Server):
    """Serves OPC UA as asyncua does, with a fast path for reads of the PLC's tags."""

    @classmethod
    async def on_loopback(cls, port: int) -> "PlcServer":
        server = cls()
        await server.init()
        server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
        server.set_server_name("Bumpless simulated PLC")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        return server

    async def serve(self, answer: Answer) -> int:
        """Starts the server, in place of `start`. Returns the port."""
        await self._setup_server_nodes()
        listener = _PlcListener(self.iserver, "127.0.0.1", self.endpoint.port or 0, self.limits)
        listener.answer = answer
        listener.set_policies(self._policies)
        await listener.start()
        self.bserver = listener
        await self.iserver.start()
        return listener.port


class _PlcListener(BinaryServer):
    answer: Answer

    def _make_protocol(self) -> OPCUAProtocol:
        made = _PlcProtocol(
            self.iserver, self._policies, self.clients, self.closing_tasks, self.limits
        )
        made.answer = self.answer
        return made


class _PlcProtocol(OPCUAProtocol):
    answer: Answer

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.processor = processor = _Processor(self.iserver, transport, self.limits)
        processor.answer = self.answer
        processor.set_policies(self.policies)


class _Processor(UaProcessor):
    answer: Answer

    async def _process_message(
        self, typeid: ua.NodeId, requesthdr: ua.RequestHeader, seqhdr: Any, body: Buffer
    ) -> Any:
        is_a_read = typeid == _READ_REQUEST and self.session and self.session.is_activated()
        count, values = await self.answer(bytes(body)) if is_a_read else (0, b"")
        if not count:
            return await super()._process_message(typeid, requesthdr, seqhdr, body)
        assert self.session
        self.session.touch()
        self.session_last_activity = time.monotonic()
        parts = [
            _READ_RESPONSE,
            struct_to_binary(ua.ResponseHeader(RequestHandle=requesthdr.RequestHandle)),
            struct.pack("<i", count),
            values,
            struct.pack("<i", 0),
        ]
        reply = self._connection.message_to_binary(b"".join(parts), request_id=seqhdr.RequestId)
        self._transport.write(reply)
        return True


def answer_from(tags: Tags) -> Answer:
    """Returns the fast path for tags that are read through their loops' links."""
    value = ua.UInt32(ua.AttributeIds.Value)
    items = {
        struct_to_binary(ua.ReadValueId(node, value)): (link, link.plc.tags.index(tag))
        for node, (link, tag) in tags.items()
    }

    async def answer(request: bytes) -> tuple[int, bytes]:
        if not (asked := items_in(request, items)):
            return 0, b""
        links = dict.fromkeys(link for link, _ in asked)
        values = {link: await link.read(link.plc.tags) for link in links}
        wants_time = _HEAD.unpack_from(request)[1] != ua.TimestampsToReturn.Neither
        stamp = Primitives.DateTime.pack(ua.DateTime.now(UTC)) if wants_time else b""
        data = (_data_value(link, index, values[link][index], stamp) for link, index in asked)
        return len(asked), b"".join(data)

    return answer


def items_in(request: bytes, known: Mapping[bytes, T]) -> list[T]:
    """Returns the tags that a Read asks for, or nothing if it asks for anything else."""
    asked, at = [], _HEAD.size
    try:
        for _ in range(_HEAD.unpack_from(request)[2]):
            end = at + _ITEM_WITHOUT_NAME + _LENGTH.unpack_from(request, at)[0]
            asked.append(known[request[at:end]])
            at = end
    except (KeyError, struct.error):
        return []
    return asked


def _data_value(link: SimulatedLink, index: int, value: float, stamp: bytes) -> bytes:
    fields = _WITH_A_VALUE | (_WITH_A_SOURCE_TIME if stamp else 0)
    variant, as_type, layout = VARIANTS[link.plc.wires[link.plc.tags[index]]]
    return struct.pack(layout, fields, variant, as_type(value)) + stamp
