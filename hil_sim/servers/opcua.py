"""Serves a simulated PLC over OPC UA on loopback, with REAL tags as on a real one."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from datetime import UTC

from asyncua import Server, ua
from asyncua.common.callback import CallbackType, ServerItemCallback

from hil_sim.blocks.base import TagWiring
from hil_sim.faults.link import SimulatedLink, UnsureAnswerError
from hil_sim.plc import TAGS
from hil_sim.servers.opcua_reads import VARIANTS, PlcServer, answer_from

NAMESPACE = "urn:bumpless:simulator"
_CAPITALS = {"pv": "PV", "sp": "SP", "op": "OP", "manual_op": "ManualOP"}
_PUBLISH_FOR_SUBSCRIBERS_S = 0.1


def node_ids(loop_name: str, tags: Iterable[str] = TAGS) -> dict[str, str]:
    return {tag: f"ns=2;s={loop_name}.{_node_name(tag)}" for tag in tags}


def _node_name(tag: str) -> str:
    return _CAPITALS.get(tag) or tag.title().replace("_", "")


@asynccontextmanager
async def serve_opcua(links: Mapping[str, SimulatedLink], port: int) -> AsyncIterator[int]:
    """Yields the port in use, which the system picks if `port` is 0."""
    server = await PlcServer.on_loopback(port)
    mirror = _Mirror(server, links)
    await mirror.create_nodes()
    port = await server.serve(answer_from(mirror.tags))
    publisher = asyncio.create_task(mirror.publish_for_ever())
    try:
        yield port
    finally:
        publisher.cancel()
        await server.stop()


class _Mirror:
    """Keeps the server's nodes and the PLC's tags in step."""

    def __init__(self, server: Server, links: Mapping[str, SimulatedLink]) -> None:
        self._server = server
        self._nodes = {
            link: [ua.NodeId.from_string(node) for node in node_ids(loop, link.plc.tags).values()]
            for loop, link in links.items()
        }
        self._links = links
        self.tags = {
            node: (link, tag)
            for link, nodes in self._nodes.items()
            for node, tag in zip(nodes, link.plc.tags, strict=True)
        }

    async def create_nodes(self) -> None:
        index = await self._server.register_namespace(NAMESPACE)
        for name, link in self._links.items():
            folder = await self._server.nodes.objects.add_object(
                f"ns={index};s={name}", f"2:{name}"
            )
            for node_id, (tag, wire) in zip(self._nodes[link], link.plc.wires.items(), strict=True):
                node = await folder.add_variable(node_id, f"2:{_node_name(tag)}", _variant(wire, 0))
                await node.set_writable(tag in link.plc.writable_tags)
        self._server.subscribe_server_callback(CallbackType.PreRead, self._on_read)
        self._server.subscribe_server_callback(CallbackType.PostWrite, self._on_write)

    async def publish_for_ever(self) -> None:
        for link in itertools.cycle(self._nodes):
            link.plc.catch_up()
            if self._server.iserver.subscription_service.subscriptions:
                await self._publish(link, link.plc.read(link.plc.tags))
            await asyncio.sleep(_PUBLISH_FOR_SUBSCRIBERS_S / min(len(self._nodes), 5))

    async def _on_read(self, event: ServerItemCallback, _: object) -> None:
        # A client's keep-alive reads the server's state, and is no sample.
        asked = (self.tags.get(item.NodeId) for item in event.request_params.NodesToRead)
        for link in {each[0] for each in asked if each}:
            await self._publish(link, await link.read(link.plc.tags))

    async def _publish(self, link: SimulatedLink, values: list[float]) -> None:
        now = ua.DateTime.now(UTC)
        wires = link.plc.wires.values()
        for node_id, wire, value in zip(self._nodes[link], wires, values, strict=True):
            data = ua.DataValue(_variant(wire, value), SourceTimestamp=now)
            await self._server.write_attribute_value(node_id, data)

    async def _on_write(self, event: ServerItemCallback, _: object) -> None:
        results = event.response_params
        for index, item in enumerate(event.request_params.NodesToWrite):
            if item.NodeId in self.tags and results[index].is_good():
                status = await self._write(*self.tags[item.NodeId], item.Value.Value.Value)
                results[index] = ua.StatusCode(ua.UInt32(status))

    async def _write(self, link: SimulatedLink, tag: str, value: float) -> int:
        try:
            await link.write(tag, float(value))
        except (TypeError, ValueError):
            return ua.StatusCodes.BadOutOfRange
        except PermissionError:
            return ua.StatusCodes.BadNotWritable
        except UnsureAnswerError as unsure:
            return int(getattr(ua.StatusCodes, unsure.answer))
        except ConnectionError:
            return ua.StatusCodes.BadNoCommunication
        return ua.StatusCodes.Good


def _variant(wire: TagWiring, value: float) -> ua.Variant:
    variant, as_type, _ = VARIANTS[wire]
    return ua.Variant(as_type(value), variant)
