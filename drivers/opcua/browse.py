"""Lists an OPC UA server's variables, nearest first."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

from asyncua import Client, ua

from drivers.base import DriverError, Reading
from drivers.opcua.driver import OpcUaDriver
from drivers.opcua.nodes import Namespaces, namespace_uris, node_id, persistent_id
from drivers.opcua.values import allows_writing, reading_of

OBJECTS = f"i={ua.ObjectIds.ObjectsFolder}"
MAX_NODES_VISITED = 20_000
# Small PLCs refuse a request with many nodes.
_NODES_IN_A_REQUEST, _CHILDREN_IN_A_REPLY = 20, 200
# Their hundreds of variables are about the server itself.
_HOUSEKEEPING = (f"i={ua.ObjectIds.Server}", f"i={ua.ObjectIds.Aliases}")
_ATTRIBUTES = (ua.AttributeIds.Value, ua.AttributeIds.DataType, ua.AttributeIds.UserAccessLevel)


class NoSuchNodeError(DriverError):
    """Reports that the server lacks the node to start from."""

    pass


@dataclass(frozen=True)
class Variable:
    """Describes one variable of the server, with its present reading."""

    node: str
    path: str
    type: str
    reading: Reading
    writable: bool | None


@dataclass
class Listing:
    """Holds the variables that were found, and whether there are more."""

    variables: list[Variable] = field(default_factory=list)
    has_more: bool = False
    """The count, or MAX_NODES_VISITED, ended the walk."""
    goes_deeper: bool = False


@dataclass(frozen=True)
class _Place:
    node: ua.NodeId
    persistent_id: str
    names: tuple[str, ...] = ()
    is_variable: bool = False

    @property
    def path(self) -> str:
        return "/".join(self.names)


async def list_variables(
    driver: OpcUaDriver, start: str, is_wanted: Callable[[str], bool], *, depth: int, count: int
) -> Listing:
    """Lists the variables below `start` whose path or node id `is_wanted`."""
    uris = await driver.request(namespace_uris)
    (indexed,) = await driver.request(lambda client: Namespaces(client).indexed([start]))
    if indexed is None:
        raise NoSuchNodeError(f"the server has no such namespace, only {', '.join(uris)}")
    walk = _Walk(driver, uris, is_wanted, count)
    listing = await walk.down_from(_Place(node_id(indexed), start), depth)
    found = sorted(walk.found[:count], key=lambda place: place.names[:-1])
    for places in _in_requests(found):
        listing.variables += await driver.request(functools.partial(_describe, places))
    return listing


class _Walk:
    def __init__(
        self, driver: OpcUaDriver, uris: list[str], is_wanted: Callable[[str], bool], count: int
    ) -> None:
        self.found: list[_Place] = []
        self._driver, self._uris, self._is_wanted, self._count = driver, uris, is_wanted, count
        self._seen = set(_HOUSEKEEPING)

    async def down_from(self, start: _Place, depth: int) -> Listing:
        (top,) = await self._driver.request(functools.partial(_browse, [start]))
        if not top.StatusCode.is_good():
            raise NoSuchNodeError(f"the server answers {top.StatusCode.name}")
        self._seen.add(start.persistent_id)
        level = self._new_children(start, top)
        for _ in range(depth - 1):
            self._collect(level)
            level = await self._below(level)
        self._collect(level)
        has_more = self._is_full()
        return Listing(has_more=has_more, goes_deeper=bool(await self._below(level, any_one=True)))

    def _is_full(self) -> bool:
        return len(self.found) > self._count or len(self._seen) > MAX_NODES_VISITED

    def _collect(self, places: list[_Place]) -> None:
        self.found += [
            place
            for place in places
            if place.is_variable and any(map(self._is_wanted, (place.path, place.persistent_id)))
        ]

    async def _below(self, level: list[_Place], *, any_one: bool = False) -> list[_Place]:
        children: list[_Place] = []
        for parents in _in_requests(level):
            if self._is_full() or (any_one and children):
                break
            results = await self._driver.request(functools.partial(_browse, parents))
            for parent, result in zip(parents, results, strict=True):
                children += self._new_children(parent, result)
        return children

    def _new_children(self, parent: _Place, result: ua.BrowseResult) -> list[_Place]:
        """Returns the children not yet seen: a node may have several parents, or be in a cycle."""
        children = []
        for reference in result.References or ():
            node, name = reference.NodeId, reference.BrowseName.Name or ""
            persistent = persistent_id(node, self._uris)
            if persistent not in self._seen and not getattr(node, "ServerIndex", 0):
                self._seen.add(persistent)
                is_variable = reference.NodeClass == ua.NodeClass.Variable
                children.append(_Place(node, persistent, (*parent.names, name), is_variable))
        return children


def _in_requests(places: list[_Place]) -> list[list[_Place]]:
    starts = range(0, len(places), _NODES_IN_A_REQUEST)
    return [places[start : start + _NODES_IN_A_REQUEST] for start in starts]


async def _browse(parents: Sequence[_Place], client: Client) -> list[ua.BrowseResult]:
    request = ua.BrowseParameters(
        RequestedMaxReferencesPerNode=ua.UInt32(_CHILDREN_IN_A_REPLY),
        NodesToBrowse=[_children_of(parent.node) for parent in parents],
    )
    results: list[ua.BrowseResult] = await client.uaclient.browse(request)
    for result in results:
        await _fetch_the_rest(result, client)
    for at, result in enumerate(results):
        if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and len(parents) > 1:
            (results[at],) = await _browse([parents[at]], client)
    return results


def _children_of(node: ua.NodeId) -> ua.BrowseDescription:
    return ua.BrowseDescription(
        NodeId=node,
        BrowseDirection=ua.BrowseDirection.Forward,
        ReferenceTypeId=node_id(f"i={ua.ObjectIds.HierarchicalReferences}"),
        IncludeSubtypes=True,
        NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
        ResultMask=ua.UInt32(ua.BrowseResultMask.All),
    )


async def _fetch_the_rest(result: ua.BrowseResult, client: Client) -> None:
    """Follows the continuation points, since a server may hand out children in parts."""
    point, result.References = result.ContinuationPoint, list(result.References or ())
    while point and len(result.References) <= MAX_NODES_VISITED:
        request = ua.BrowseNextParameters(False, [point])
        (part,) = await client.uaclient.browse_next(request)
        result.References += part.References or ()
        point = part.ContinuationPoint


async def _describe(places: Sequence[_Place], client: Client) -> list[Variable]:
    nodes = [place.node for place in places]
    columns = [await client.uaclient.read_attributes(nodes, each) for each in _ATTRIBUTES]
    variables = []
    for place, value, data_type, access in zip(places, *columns, strict=True):
        kind, reading = _type_name(value, data_type), reading_of(value)[0]
        variables.append(
            Variable(place.persistent_id, place.path, kind, reading, allows_writing(access))
        )
    return variables


def _type_name(value: ua.DataValue, data_type: ua.DataValue) -> str:
    """Returns the data type's name. A vendor's own, such as TIME, goes by its type on the wire."""
    declared, held = data_type.Value and data_type.Value.Value, value.Value or ua.Variant()
    name = held.VariantType.name
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0:
        name = ua.ObjectIdNames.get(cast(int, declared.Identifier), name)
    return name + "[]" * isinstance(held.Value, list)
