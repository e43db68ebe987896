"""Reads and writes OPC UA variables by node id, through asyncua.

It polls, since a subscription skips equal values.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TypeVar, cast

from asyncua import Client, ua
from asyncua.ua.uaerrors import BadTooManyOperations

from drivers.base import LinkError, Reading, WriteRefusedError, real_number, whole_number
from drivers.opcua.nodes import Namespaces, node_id
from drivers.opcua.security import Security, mismatch, offer_of, refusal_in
from drivers.opcua.status import check_write_status
from drivers.opcua.values import allows_writing, read_request, readings_in
from drivers.turns import Turns

T = TypeVar("T")

# PLCs have few session slots, and a dead client keeps one for this long.
_SESSION_TIMEOUT_MS = 30_000
_MAX_NODES_IN_A_BATCH = 1000
_ACCESS = ua.AttributeIds.UserAccessLevel
_REAL_TYPES = (ua.VariantType.Float, ua.VariantType.Double)
_INTEGER_RANGES = {
    ua.VariantType.SByte: (-(2**7), 2**7 - 1),
    ua.VariantType.Byte: (0, 2**8 - 1),
    ua.VariantType.Int16: (-(2**15), 2**15 - 1),
    ua.VariantType.UInt16: (0, 2**16 - 1),
    ua.VariantType.Int32: (-(2**31), 2**31 - 1),
    ua.VariantType.UInt32: (0, 2**32 - 1),
    ua.VariantType.Int64: (-(2**63), 2**63 - 1),
    ua.VariantType.UInt64: (0, 2**64 - 1),
    ua.VariantType.Boolean: (0, 1),
}
_NO_NAMESPACE = (
    "is in a namespace that the server does not have; browse the server for its node ids"
)


class _Batch:
    """Collects the reads that come while the connection is busy, to go out as one request."""

    def __init__(self, send: Callable[["_Batch"], Awaitable[list[Reading]]]) -> None:
        self.addresses: list[str] = []
        self.reads: dict[asyncio.Future[list[Reading]], slice] = {}
        """Each has a future of its own: one loop's abort must not cost the others their sample."""
        self.task = asyncio.ensure_future(send(self))
        self.task.add_done_callback(self._hand_out)

    def add(self, addresses: Sequence[str]) -> asyncio.Future[list[Reading]]:
        read, first = self.task.get_loop().create_future(), len(self.addresses)
        self.addresses += addresses
        self.reads[read] = slice(first, len(self.addresses))
        return read

    def _hand_out(self, task: asyncio.Future[list[Reading]]) -> None:
        error = None if task.cancelled() else task.exception()
        for read, part in self.reads.items():
            if task.cancelled() or read.cancelled():
                read.cancel()
            elif error:
                read.set_exception(error)
            else:
                read.set_result(task.result()[part])


class OpcUaDriver:
    """Keeps one session with a server, with at most one read and one write under way."""

    def __init__(
        self, endpoint: str, *, timeout_s: float, security: Security | None = None
    ) -> None:
        self._endpoint = endpoint
        self._timeout_s = timeout_s
        self._security = security
        self._client: Client | None = None
        self._namespaces: Namespaces | None = None
        self._reading, self._writing, self._connecting = Turns(), Turns(), asyncio.Lock()
        self._types: dict[str, ua.VariantType] = {}
        self._gathering: _Batch | None = None
        self._reads: set[asyncio.Future[list[Reading]]] = set()
        self._max_nodes, self._most_read = _MAX_NODES_IN_A_BATCH, 0

    async def read(self, addresses: Sequence[str]) -> list[Reading]:
        batch = self._gathering
        if (
            not batch
            or batch.task.done()
            or len(batch.addresses) + len(addresses) > self._max_nodes
        ):
            batch = self._gathering = _Batch(self._read_batch)
            self._reads.add(batch.task)
            batch.task.add_done_callback(self._reads.discard)
        return await batch.add(addresses)

    async def write(self, address: str, value: float) -> None:
        if address not in self._types and (fault := (await self.read([address]))[0].fault):
            raise WriteRefusedError(f"the tag {fault}")
        if address not in self._types:  # Another loop's request has ended the session meanwhile.
            raise self._no_session("it has just ended")
        # The node's own type and no timestamp: PLC servers refuse anything else.
        data = ua.DataValue(_variant(value, self._types[address]))
        async with self._session(self._writing) as client:
            if node := await self._node_at(client, address):
                (status,) = await client.uaclient.write_attributes(
                    [node], [data], ua.AttributeIds.Value
                )
        if not node:
            raise WriteRefusedError(f"the tag {_NO_NAMESPACE}")
        check_write_status(status.value, self._endpoint)

    def whole_range(self, address: str) -> tuple[int, int] | None:
        return _INTEGER_RANGES.get(self._types.get(address, ua.VariantType.Null))

    async def are_writable(self, addresses: Sequence[str]) -> list[bool | None]:
        levels: list[ua.DataValue] = []
        async with self._session(self._reading) as client:
            indexed = await self._namespaces_of(client).indexed(addresses)
            nodes = [node_id(each) for each in indexed if each]
            for first in range(0, len(nodes), self._max_nodes):
                part = nodes[first : first + self._max_nodes]
                levels += await client.uaclient.read_attributes(part, _ACCESS)
        found = map(allows_writing, levels)
        return [next(found) if each else None for each in indexed]

    async def request(self, send: Callable[[Client], Awaitable[T]]) -> T:
        """Sends any request that only reads, for the other modules of this package."""
        async with self._session(self._reading) as client:
            return await send(client)

    async def close(self) -> None:
        for task in self._reads:
            task.cancel()
        if self._client:
            await self._disconnect(self._client)

    async def _read_batch(self, batch: _Batch) -> list[Reading]:
        async with self._session(self._reading) as client:
            if self._gathering is batch:
                self._gathering = None
            readings: list[Reading] = []
            while left := batch.addresses[len(readings) :][: self._max_nodes]:
                try:
                    readings += await self._read_nodes(client, left)
                except BadTooManyOperations:
                    if len(left) == 1:
                        raise
                    # Never fewer than have worked, which keeps a loop's tags in one request.
                    worked = self._most_read if self._most_read < len(left) else 0
                    self._max_nodes = max(len(left) // 2, worked)
                else:
                    self._most_read = max(self._most_read, len(left))
            return readings

    async def _read_nodes(self, client: Client, addresses: list[str]) -> list[Reading]:
        indexed = await self._namespaces_of(client).indexed(addresses)
        if not all(indexed):
            known = list(itertools.compress(addresses, indexed))
            found = iter(await self._read_nodes(client, known) if known else ())
            return [next(found) if node else Reading.bad(_NO_NAMESPACE) for node in indexed]
        assert client.uaclient.protocol
        request = read_request(cast(list[str], indexed))
        typed = readings_in(await client.uaclient.protocol.send_request(request))
        for address, (_, kind) in zip(addresses, typed, strict=True):
            if kind is not None:
                self._types[address] = kind
        return [reading for reading, _ in typed]

    async def _node_at(self, client: Client, address: str) -> ua.NodeId | None:
        (indexed,) = await self._namespaces_of(client).indexed([address])
        return node_id(indexed) if indexed else None

    def _namespaces_of(self, client: Client) -> Namespaces:
        if self._namespaces is None or self._namespaces.client is not client:
            self._namespaces = Namespaces(client)
        return self._namespaces

    async def _disconnect(self, client: Client) -> None:
        if client is not self._client:
            return
        self._client = None
        self._types.clear()
        try:
            with suppress(Exception):
                async with asyncio.timeout(min(self._timeout_s, 1.0)):
                    await client.disconnect()
        finally:
            client.disconnect_socket()

    @asynccontextmanager
    async def _session(self, turns: Turns) -> AsyncIterator[Client]:
        async with turns.take():
            async with self._connecting:
                client = self._client or await self._connect()
            try:
                async with asyncio.timeout(self._timeout_s):
                    yield client
            except Exception as error:  # asyncua raises many kinds, bare Exception among them.
                await self._disconnect(client)
                raise self._no_session(str(error)) from error

    async def _connect(self) -> Client:
        # A missed watchdog reply ends the session, so it gets as long as any other request.
        client = Client(self._endpoint, self._timeout_s, watchdog_intervall=self._timeout_s)
        client.name = client.description = "Bumpless"
        client.session_timeout = _SESSION_TIMEOUT_MS
        try:
            if self._security:
                self._security.apply_to(client)
            async with asyncio.timeout(3 * self._timeout_s):
                await client.connect()
            self._client = client
        except Exception as error:
            client.disconnect_socket()
            cause = await self._cause_of(error)
            raise self._no_session(str(cause), type(cause)) from error
        except asyncio.CancelledError:
            client.disconnect_socket()
            raise
        return client

    async def _cause_of(self, error: Exception) -> LinkError:
        """Asks the server what it offers, unless the fault is plainly the network's."""
        if refusal := refusal_in(error):
            return LinkError(refusal)
        if self._security or isinstance(error, ua.UaError):
            with suppress(LinkError):
                offer = await offer_of(self._endpoint, min(self._timeout_s, 1.0))
                return mismatch(offer, self._security) or LinkError(str(error))
        return LinkError(str(error))

    def _no_session(self, cause: str, kind: type[LinkError] = LinkError) -> LinkError:
        return kind(f"no session with {self._endpoint} ({cause or 'no answer in time'})")


def _variant(value: float, variant_type: ua.VariantType) -> ua.Variant:
    if variant_type in _REAL_TYPES:
        return ua.Variant(real_number(value), variant_type)
    if variant_type in _INTEGER_RANGES:
        number = whole_number(value, *_INTEGER_RANGES[variant_type])
        is_boolean = variant_type is ua.VariantType.Boolean
        return ua.Variant(bool(number) if is_boolean else number, variant_type)
    raise WriteRefusedError(f"tags of type {variant_type.name} cannot be written")
