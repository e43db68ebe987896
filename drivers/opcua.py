"""OPC UA variables by node id, through asyncua. Polled, since subscriptions skip equal values."""

import asyncio
import functools
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from asyncua import Client, ua

from drivers.base import LinkError, Reading, WriteRefusedError, real_number, whole_number

# PLCs have few session slots, and a dead client keeps one for this long.
_SESSION_TIMEOUT_MS = 30_000
_REAL_TYPES = (ua.VariantType.Float, ua.VariantType.Double)
_INTEGER_RANGES = {
    ua.VariantType.SByte: (-(2**7), 2**7 - 1),
    ua.VariantType.Byte: (0, 2**8 - 1),
    ua.VariantType.Int16: (-(2**15), 2**15 - 1),
    ua.VariantType.UInt16: (0, 2**16 - 1),
    ua.VariantType.Int32: (-(2**31), 2**31 - 1),
    ua.VariantType.UInt32: (0, 2**32 - 1),
}
# A gateway gives these when it lost the device behind it, which may have taken the write.
_UNKNOWN_OUTCOMES = {"BadTimeout", "BadCommunicationError", "BadNoCommunication"}


class OpcUaDriver:
    def __init__(self, endpoint: str, *, timeout_s: float) -> None:
        self._endpoint = endpoint
        self._timeout_s = timeout_s
        self._client: Client | None = None
        self._one_at_a_time = asyncio.Lock()
        self._types: dict[str, ua.VariantType] = {}

    async def read(self, addresses: Sequence[str]) -> list[Reading]:
        async with self._session() as client:
            # read_values would drop the quality.
            values = await client.uaclient.read_attributes(
                [_node_id(address) for address in addresses], ua.AttributeIds.Value
            )
            return [self._reading(*pair) for pair in zip(addresses, values, strict=True)]

    async def write(self, address: str, value: float) -> None:
        if address not in self._types and (fault := (await self.read([address]))[0].fault):
            raise WriteRefusedError(f"the tag {fault}")
        # The node's own type and no timestamp: PLC servers refuse anything else.
        data = ua.DataValue(_variant(value, self._types[address]))
        async with self._session() as client:
            (status,) = await client.uaclient.write_attributes(
                [_node_id(address)], [data], ua.AttributeIds.Value
            )
        if status.name in _UNKNOWN_OUTCOMES:
            raise LinkError(f"{self._endpoint} answered {status.name}")
        if not status.is_good():
            raise WriteRefusedError(status.name)

    async def close(self) -> None:
        client, self._client = self._client, None
        self._types.clear()
        if client is None:
            return
        with suppress(Exception):
            async with asyncio.timeout(min(self._timeout_s, 1.0)):
                await client.disconnect()
        client.disconnect_socket()

    def _reading(self, address: str, data: ua.DataValue) -> Reading:
        if data.StatusCode is not None and not data.StatusCode.is_good():
            return Reading.bad(f"has the status {data.StatusCode.name}")
        if data.Value is None:
            return Reading.bad("has no value")
        self._types[address] = data.Value.VariantType
        return Reading.of(data.Value.Value)

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[Client]:
        async with self._one_at_a_time:
            try:
                client = self._client or await self._connect()
                async with asyncio.timeout(self._timeout_s):
                    yield client
            except Exception as error:  # asyncua raises many kinds, bare Exception among them.
                await self.close()
                cause = str(error) or "no answer in time"
                raise LinkError(f"no session with {self._endpoint} ({cause})") from error

    async def _connect(self) -> Client:
        # A missed watchdog reply ends the session, so it gets as long as any other request.
        client = Client(self._endpoint, self._timeout_s, watchdog_intervall=self._timeout_s)
        client.name = client.description = "Bumpless"
        client.session_timeout = _SESSION_TIMEOUT_MS
        try:
            async with asyncio.timeout(3 * self._timeout_s):
                await client.connect()
        except BaseException:
            client.disconnect_socket()
            raise
        self._client = client
        return client


@functools.cache
def _node_id(address: str) -> ua.NodeId:
    return ua.NodeId.from_string(address)


def is_node_id(address: str) -> bool:
    try:
        return not isinstance(_node_id(address), ua.ExpandedNodeId)
    except ua.UaError:
        return False


def _variant(value: float, variant_type: ua.VariantType) -> ua.Variant:
    if variant_type in _REAL_TYPES:
        return ua.Variant(real_number(value), variant_type)
    if variant_type in _INTEGER_RANGES:
        return ua.Variant(whole_number(value, *_INTEGER_RANGES[variant_type]), variant_type)
    raise WriteRefusedError(f"tags of type {variant_type.name} cannot be written")
