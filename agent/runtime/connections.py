"""Opens a site file's connections, and gives each loop its block on one.

Nothing here knows a protocol: agent/site/wiring registers them.
"""

from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

from agent.controller.block import Block
from agent.security.credentials import security_for
from agent.site.loader import SiteFile
from agent.site.schema import Loop
from agent.site.wiring import ConnectionKeys, Device
from drivers.base import Driver
from drivers.opcua.security import Security


@dataclass(frozen=True)
class Link:
    """Reaches the loops on one connection, which may have several devices."""

    device: Device

    @property
    def driver(self) -> Driver[Any]:
        return self.device.driver

    def device_of(self, loop: Loop) -> Device:
        """Returns the device that the loop is in, driven as its profile needs."""
        return self.device.on_the_same_line(loop.device_id, loop.profile.modbus)

    def block(self, name: str, loop: Loop) -> Block:
        device = self.device_of(loop)
        return Block(name, loop, device.driver, device.name, device.word_order)


def blocks_of(loops: Mapping[str, Loop], links: Mapping[str, Link]) -> dict[str, Block]:
    return {name: links[loop.connection].block(name, loop) for name, loop in loops.items()}


@asynccontextmanager
async def open_link(keys: ConnectionKeys, security: Security | None = None) -> AsyncIterator[Link]:
    """Yields a link that connects on first use, and closes it afterwards."""
    link = Link(keys.device(security))
    try:
        yield link
    finally:
        await link.driver.close()


def link_of(site: SiteFile, connection: str) -> AbstractAsyncContextManager[Link]:
    """Opens a connection of the site file, with the certificates and secrets that it names."""
    return open_link(site.site.connections[connection], security_for(site, connection))


@asynccontextmanager
async def links_of(site: SiteFile, loops: Iterable[Loop]) -> AsyncIterator[dict[str, Link]]:
    """Opens each connection that the loops use once, and yields the links by name."""
    async with AsyncExitStack() as stack:
        used = dict.fromkeys(loop.connection for loop in loops)
        yield {name: await stack.enter_async_context(link_of(site, name)) for name in used}
