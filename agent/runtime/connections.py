"""Builds the driver that a site file's connection asks for."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from agent.controller.block import Block
from agent.site.schema import Connection, Loop, OpcUaConnection
from drivers.base import Driver
from drivers.modbus import ModbusTcpDriver
from drivers.opcua import OpcUaDriver


@dataclass(frozen=True)
class Link:
    driver: Driver[Any]
    device: str

    def block(self, name: str, loop: Loop) -> Block:
        return Block(name, loop, self.driver, self.device)


@asynccontextmanager
async def open_link(connection: Connection) -> AsyncIterator[Link]:
    link = _link(connection)
    try:
        yield link
    finally:
        await link.driver.close()


def _link(connection: Connection) -> Link:
    if isinstance(connection, OpcUaConnection):
        endpoint = connection.endpoint
        return Link(OpcUaDriver(endpoint, timeout_s=connection.timeout_s), endpoint)
    driver = ModbusTcpDriver(
        connection.host,
        connection.port,
        device_id=connection.device_id,
        word_order=connection.word_order,
        timeout_s=connection.timeout_s,
    )
    return Link(driver, f"{connection.host}:{connection.port} device {connection.device_id}")
