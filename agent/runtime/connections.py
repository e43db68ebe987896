"""Builds the driver that a site file's connection asks for."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from agent.controller.block import Block
from agent.site.schema import Loop, ModbusTcpConnection, OpcUaConnection
from drivers.base import Driver
from drivers.modbus import ModbusTcpDriver
from drivers.opcua import OpcUaDriver


@asynccontextmanager
async def open_block(
    name: str, loop: Loop, connection: OpcUaConnection | ModbusTcpConnection
) -> AsyncIterator[Block]:
    driver: Driver[Any]
    if isinstance(connection, OpcUaConnection):
        driver = OpcUaDriver(connection.endpoint, timeout_s=connection.timeout_s)
        device = connection.endpoint
    else:
        driver = ModbusTcpDriver(
            connection.host,
            connection.port,
            device_id=connection.device_id,
            word_order=connection.word_order,
            timeout_s=connection.timeout_s,
        )
        device = f"{connection.host}:{connection.port} device {connection.device_id}"
    try:
        yield Block(name, loop, driver, device)
    finally:
        await driver.close()
