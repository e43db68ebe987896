"""Registers the protocols: how a site file names a connection, and a tag on it.

A protocol is one subclass of `ConnectionKeys`, which has its keys, the checks between them and the
way to its driver. Naming that class in `Connection` registers it, for every command.
"""

from typing import Annotated, Any, get_args

from pydantic import Discriminator, Field, Tag

from agent.site.wiring.base import AddressSpace, ConnectionKeys, Device, ModbusNeeds, ScaledTag
from agent.site.wiring.modbus import (
    DeviceId,
    ModbusRtuConnection,
    ModbusTcpConnection,
    RegisterTag,
)
from agent.site.wiring.opcua import Endpoint, NodeTag, OpcUaConnection, Secret

__all__ = [
    "PROTOCOLS",
    "TAG_HELP",
    "AddressSpace",
    "Connection",
    "ConnectionKeys",
    "Device",
    "DeviceId",
    "Endpoint",
    "ModbusNeeds",
    "ModbusRtuConnection",
    "ModbusTcpConnection",
    "NodeTag",
    "OpcUaConnection",
    "RegisterTag",
    "ScaledTag",
    "Secret",
    "TagAddress",
]

Connection = Annotated[
    OpcUaConnection | ModbusTcpConnection | ModbusRtuConnection, Field(discriminator="protocol")
]

PROTOCOLS: dict[str, type[ConnectionKeys]] = {
    keys.protocol_name(): keys for keys in get_args(get_args(Connection)[0])
}
"""The members of `Connection`, by the value of their `protocol` key."""


def _tag_kind(value: Any) -> str:
    if isinstance(value, dict):
        return "NodeTag" if "node" in value else "RegisterTag"
    return type(value).__name__ if isinstance(value, ScaledTag) else "node id"


TAG_HELP = 'a node id as "ns=2;s=NAME", or a register as { register = 0, type = "float32" }'
TagAddress = Annotated[
    Annotated[str, Tag("node id")]
    | Annotated[NodeTag, Tag("NodeTag")]
    | Annotated[RegisterTag, Tag("RegisterTag")],
    Discriminator(_tag_kind),
]
