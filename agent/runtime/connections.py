"""Builds the driver that a site file's connection asks for."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Any

from agent.controller.block import Block
from agent.security.credentials import security_for
from agent.site.loader import SiteFile
from agent.site.schema import Loop
from agent.site.wiring import (
    Connection,
    ModbusConnection,
    ModbusNeeds,
    ModbusTcpConnection,
    OpcUaConnection,
)
from drivers.base import Driver
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine, Transport
from drivers.modbus.rtu import RtuTransport
from drivers.modbus.rtu_ports import SerialPort, TcpPort
from drivers.modbus.tcp import TcpTransport
from drivers.opcua.driver import OpcUaDriver
from drivers.opcua.security import Security


@dataclass(frozen=True)
class Link:
    driver: Driver[Any]
    device: str

    def block(self, name: str, loop: Loop) -> Block:
        link = self.for_loop(loop)
        order = link.driver.word_order if isinstance(link.driver, ModbusDriver) else None
        return Block(name, loop, link.driver, link.device, order)

    def for_loop(self, loop: Loop) -> "Link":
        return self


@dataclass(frozen=True)
class ModbusLink(Link):
    """To one device. Other devices on the same line are reached through it."""

    keys: ModbusConnection
    line: ModbusLine

    @classmethod
    def to(
        cls, keys: ModbusConnection, line: ModbusLine, device_id: int | None, profile: ModbusNeeds
    ) -> "ModbusLink":
        device_id = keys.device_id if device_id is None else device_id
        driver = ModbusDriver(line, device_id, **keys.over(profile).model_dump(exclude_none=True))
        return cls(driver, f"{line.name} device {device_id}", keys, line)

    def for_loop(self, loop: Loop) -> Link:
        return self.to(self.keys, self.line, loop.device_id, loop.profile.modbus)


def link_of(site: SiteFile, connection: str) -> AbstractAsyncContextManager[Link]:
    return open_link(site.site.connections[connection], security_for(site, connection))


@asynccontextmanager
async def open_link(
    connection: Connection, security: Security | None = None
) -> AsyncIterator[Link]:
    link = _link(connection, security)
    try:
        yield link
    finally:
        await link.driver.close()


def _link(connection: Connection, security: Security | None) -> Link:
    if isinstance(connection, OpcUaConnection):
        endpoint, timeout_s = connection.endpoint, connection.timeout_s
        return Link(OpcUaDriver(endpoint, timeout_s=timeout_s, security=security), endpoint)
    return ModbusLink.to(connection, ModbusLine(_transport(connection)), None, ModbusNeeds())


def _transport(keys: ModbusConnection) -> Transport:
    if isinstance(keys, ModbusTcpConnection):
        return TcpTransport(keys.host, keys.port, timeout_s=keys.timeout_s)
    if keys.host:
        return RtuTransport(TcpPort(keys.host, keys.port, keys.timeout_s), timeout_s=keys.timeout_s)
    assert keys.serial_port
    port = SerialPort(keys.serial_port, keys.baud, keys.parity, keys.stop_bits)
    return RtuTransport(port, timeout_s=keys.timeout_s)
