"""Converts node ids between the forms with a namespace index and with a namespace URI."""

import functools
import re
from collections.abc import Sequence
from urllib.parse import unquote

from asyncua import Client, ua

_WITH_URI = re.compile(r"nsu=([^;]+);([isgb]=.+)", re.DOTALL)


@functools.cache
def node_id(address: str) -> ua.NodeId:
    return ua.NodeId.from_string(address)


def is_node_id(address: str) -> bool:
    parts = _WITH_URI.fullmatch(address)
    try:
        return not isinstance(node_id(parts[2] if parts else address), ua.ExpandedNodeId)
    except ua.UaError:
        return False


def persistent_id(node: ua.NodeId, uris: Sequence[str]) -> str:
    """Returns the form of a node id that stays valid when the server renumbers its namespaces."""
    index = node.NamespaceIndex
    plain = ua.NodeId(node.Identifier, index, node.NodeIdType).to_string()
    if not 0 < index < len(uris):
        return plain
    escaped = uris[index].replace("%", "%25").replace(";", "%3B")
    return f"nsu={escaped};{plain.partition(';')[2]}"


async def namespace_uris(client: Client) -> list[str]:
    (data,) = await client.uaclient.read_attributes(
        [node_id(f"i={ua.ObjectIds.Server_NamespaceArray}")], ua.AttributeIds.Value
    )
    return list(data.Value.Value or ()) if data.Value else []


class Namespaces:
    """Caches one session's namespace indexes, which a download to the PLC may change."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._indexed: dict[str, str] = {}

    async def indexed(self, addresses: Sequence[str]) -> list[str | None]:
        """Returns each address with an index, or None if the server lacks its namespace."""
        if not all(found := list(map(self._indexed.get, addresses))):
            by_uri = any(address.startswith("nsu=") for address in addresses)
            uris = await namespace_uris(self.client) if by_uri else []
            self._indexed |= {each: new for each in addresses if (new := _indexed(each, uris))}
            found = list(map(self._indexed.get, addresses))
        return found


def _indexed(address: str, uris: list[str]) -> str | None:
    if not (parts := _WITH_URI.fullmatch(address)):
        return address
    known = [uri for uri in (unquote(parts[1]), parts[1]) if uri in uris]
    return f"ns={uris.index(known[0])};{parts[2]}" if known else None
