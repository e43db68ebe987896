"""Describes OPC UA in the site file: a connection's keys, node ids, and their checks."""

import ipaddress
import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from agent.core.remedies import Action
from agent.site.section import Positive, Section, Text
from agent.site.toml_file import Table
from agent.site.validation import Problem
from agent.site.wiring.base import (
    AddressSpace,
    ConnectionKeys,
    Device,
    ScaledTag,
    may_share_an_address,
)
from drivers.base import Policy

if TYPE_CHECKING:
    from drivers.opcua.security import Security

_SECURITY_PAIRS = (
    ("user", "password"),
    ("certificate", "private_key"),
    ("user_certificate", "user_private_key"),
)


def _opcua_endpoint(endpoint: str) -> str:
    parts = urlsplit(endpoint)
    if parts.username is not None:
        raise ValueError("holds a login. Remove it; a connection has the keys user and password")
    try:
        port = parts.port
    except ValueError:
        port = None
    if parts.scheme != "opc.tcp" or not parts.hostname or not port:
        raise ValueError(f'"{endpoint}" is no endpoint. Write it as "opc.tcp://HOST:PORT"')
    return endpoint


Endpoint = Annotated[str, AfterValidator(_opcua_endpoint)]


class Secret(Section):
    """Says where a secret is. No message may repeat a value from here, in case it is the secret."""

    env: str | None = Field(None, description="the environment variable that holds the secret")
    file: str | None = Field(None, description="the file that holds the secret, on one line")

    @model_validator(mode="before")
    @classmethod
    def _names_one_place(cls, given: object) -> object:
        places = list(given.items()) if isinstance(given, dict) else []
        if len(places) != 1 or places[0][0] not in cls.model_fields or not _is_text(places[0][1]):
            raise ValueError(
                'may only say where the secret is. Write { env = "NAME" } or { file = "PATH" }'
            )
        return given


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value)


class NodeTag(ScaledTag):
    """Places a tag at an OPC UA node, with a scale."""

    node: str = Field(description='a node id, as "ns=2;s=NAME"')

    def on_the_wire(self) -> str:
        return self.node


class OpcUaConnection(ConnectionKeys):
    """Reaches an OPC UA server."""

    address_space = AddressSpace.NODES

    protocol: Literal["opcua"] = Field(description="the protocol, for an OPC UA server")
    endpoint: Endpoint = Field(description='the PLC\'s address, as "opc.tcp://HOST:4840"')
    timeout_s: Positive = Field(2.0, description="how long a request may take, in seconds")
    server_certificate: Text | None = Field(
        None, description="the file of the PLC's certificate, which switches encryption on"
    )
    security: Literal[Policy, "none"] | None = Field(
        None, description='the policy; by default "basic256sha256" with a server_certificate'
    )
    certificate: Text | None = Field(
        None, description="the file of the client's certificate; by default this installation's"
    )
    private_key: Text | None = Field(None, description="the file of the private key of certificate")
    user: Text | None = Field(None, description="the name to log in with; by default anonymous")
    password: Secret | None = Field(
        None, description='where the password is, as { env = "NAME" } or { file = "PATH" }'
    )
    user_certificate: Text | None = Field(
        None, description="the file of a certificate to log in with, in place of user"
    )
    user_private_key: Text | None = Field(
        None, description="the file of the private key of user_certificate"
    )
    key_password: Secret | None = Field(
        None, description="where the password of encrypted private keys is, as for password"
    )

    @classmethod
    def key_problems(cls, connections: Mapping[str, Table]) -> Iterator[Problem]:
        for name, connection in connections.items():
            yield from ((f"{name}.{key}", text) for key, text in _security_problems(connection))

    @classmethod
    def tag_problems(
        cls, tags: Table, written: Collection[str], write_function: object
    ) -> Iterator[Problem]:
        from drivers.opcua.nodes import is_node_id

        first_use: dict[str, str] = {}
        for key, tag in tags.items():
            node = tag.get("node") if isinstance(tag, dict) else tag
            if not isinstance(node, str) or not is_node_id(node):
                forms = '"ns=2;s=NAME", "ns=2;i=1001" or "nsu=URI;s=NAME"'
                yield key, f"is no OPC UA node id. Write it as {forms}"
                continue
            first = first_use.setdefault(node, key)
            if first != key and not may_share_an_address(key, first):
                yield key, f"is the same node as {first}. Give each its own"

    def device(self, credentials: "Security | None") -> Device:
        from drivers.opcua.driver import OpcUaDriver

        driver = OpcUaDriver(self.endpoint, timeout_s=self.timeout_s, security=credentials)
        return Device(driver, self.endpoint)

    def security_warning(self) -> str | None:
        host = urlsplit(self.endpoint).hostname or ""
        if self.security or self.server_certificate or is_loopback(host):
            return None
        return (
            'The connection is not encrypted. Name a server_certificate, or set security = "none"'
        )


def is_loopback(host: str) -> bool:
    """Returns whether a host name or address can only mean this computer."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _security_problems(connection: Table) -> Iterator[Problem]:
    for pair in _SECURITY_PAIRS:
        for key, other in itertools.permutations(pair):
            if other in connection and key not in connection:
                yield key, f"is missing, and {other} needs it. Add it, or remove {other}"
    if "user" in connection and "user_certificate" in connection:
        yield "user_certificate", "is a second login. Remove it, or remove user and password"
    in_use = [key for key, _ in _SECURITY_PAIRS if key in connection]
    if connection.get("security") == "none":
        for key in (*in_use, *({"server_certificate"} & connection.keys())):
            yield key, 'needs encryption. Remove it, or remove security = "none"'
    elif "server_certificate" not in connection and (in_use or "security" in connection):
        yield (
            "server_certificate",
            "is missing, and without it any server would be trusted. Name a file for the PLC's "
            f"certificate; {Action('pin')} fetches it",
        )
