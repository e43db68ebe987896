"""Hands the raw tables of connections and tags to the checks of their protocols."""

from collections.abc import Collection, Iterator

from agent.site.toml_file import Table
from agent.site.validation import Problem
from agent.site.wiring import PROTOCOLS, AddressSpace, ConnectionKeys


def connection_problems(connections: Table) -> Iterator[Problem]:
    """Yields what is wrong between the keys of a connection, and between connections."""
    tables = {name: keys for name, keys in connections.items() if isinstance(keys, dict)}
    for protocol, keys in PROTOCOLS.items():
        its_own = {name: each for name, each in tables.items() if each.get("protocol") == protocol}
        yield from ((f"connections.{key}", text) for key, text in keys.key_problems(its_own))


def tag_problems(
    protocol: object, tags: Table, written: Collection[str], write_function: object = None
) -> Iterator[Problem]:
    """Yields what is wrong with a loop's tags. `write_function` may be the profile's."""
    if keys := _keys_of(protocol):
        for tag, text in keys.tag_problems(tags, written, write_function):
            yield f"tags.{tag}", text


def lacks_registers(protocol: object) -> bool:
    """Returns whether this is a known protocol that a profile's register map is of no use on."""
    keys = _keys_of(protocol)
    return keys is not None and keys.address_space is not AddressSpace.REGISTERS


def _keys_of(protocol: object) -> type[ConnectionKeys] | None:
    return PROTOCOLS.get(protocol) if isinstance(protocol, str) else None
