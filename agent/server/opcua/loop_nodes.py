"""Serves the loops' nodes without storing them. 5,000 loops would have half a million.

Loops with the same tags share one set of prototype nodes. A loop's node is made from its prototype
when a client browses it, and its value is worked out when a client reads it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, cast

from asyncua import ua
from asyncua.server.address_space import AddressSpace, AttributeValue, NodeData

from agent.server.opcua.lean_nodes import LeanNodes

NAMESPACE_INDEX = 2  # The first after the standard's and the server's own.
LOOPS = "Loops"
PROTOTYPE = "\0"
"""The name of the loop that prototypes are built for. No site file can have it."""

_PREFIX, _OF_THE_PROTOTYPE = f"{LOOPS}.", f"{LOOPS}.{PROTOTYPE}"
_MAX_DEPTH = 2
_Attribute = ua.AttributeIds

Prototypes = Mapping[str, NodeData]
"""By their path below the loop, which is empty for the loop's own node."""


class LoopPath(NamedTuple):
    """Names a node of a loop, such as ("TIC101", "Proposed.Kc")."""

    loop: str
    path: str


class LoopValues(Protocol):
    """Gives the values of the loops' variables."""

    def value_of(self, place: LoopPath) -> ua.DataValue | None:
        """Returns None for a variable that keeps its prototype's value."""

    def note_subscribed(self, place: LoopPath, is_subscribed: bool) -> None: ...


class LoopAddressSpace(AddressSpace):
    """Stores the standard's nodes and the service's own, and makes up those of the loops."""

    values: LoopValues

    def __init__(self) -> None:
        super().__init__()
        self._nodes = LeanNodes()
        self._loops: dict[str, tuple[Prototypes, str]] = {}
        self._subscribers: dict[LoopPath, dict[int, Callable[..., Any]]] = {}
        self._subscribed: dict[int, LoopPath] = {}

    def take_prototypes(self) -> Prototypes:
        """Removes the nodes that have been built for PROTOTYPE, and returns them."""
        ids = [each for each in self._nodes if _text_of(each).startswith(_OF_THE_PROTOTYPE)]
        return {_text_of(each)[len(_OF_THE_PROTOTYPE) + 1 :]: self._nodes.pop(each) for each in ids}

    def add_loop(self, name: str, description: str, prototypes: Prototypes) -> None:
        self._loops[name] = prototypes, description

    def places_of(self, node: ua.NodeId) -> Iterator[LoopPath]:
        """Yields what an id stands for. A loop's name may have dots, and so two could clash."""
        if not (text := _text_of(node)).startswith(_PREFIX):
            return
        loop, path = text.removeprefix(_PREFIX), ""
        for depth in range(_MAX_DEPTH + 1):
            if loop in self._loops and path in self._loops[loop][0] and bool(path) == bool(depth):
                yield LoopPath(loop, path)
            loop, _, last = loop.rpartition(".")
            path = f"{last}.{path}" if depth else last

    def place_of(self, node: ua.NodeId) -> LoopPath | None:
        return next(self.places_of(node), None)

    async def notify(self, place: LoopPath, value: ua.DataValue) -> None:
        for handle, callback in list(self._subscribers.get(place, {}).items()):
            await callback(handle, value)

    def __contains__(self, nodeid: ua.NodeId) -> bool:
        return nodeid in self._nodes or self.place_of(nodeid) is not None

    def __getitem__(self, nodeid: ua.NodeId) -> NodeData:
        if (node := self.get(nodeid)) is None:
            raise KeyError(nodeid)
        return node

    def get(self, nodeid: ua.NodeId) -> NodeData | None:
        if (place := self.place_of(nodeid)) is None:
            return self._nodes.get(nodeid)
        prototype, node = self._loops[place.loop][0][place.path], NodeData(nodeid)
        node.attributes = prototype.attributes | {
            attribute: AttributeValue(ua.DataValue(value))
            for attribute, value in self._own_attributes(nodeid, place).items()
        }
        node.references = [for_the_loop(each, place.loop) for each in prototype.references]
        return node

    def read_attribute_value(self, nodeid: ua.NodeId, attr: ua.AttributeIds) -> ua.DataValue:
        if (place := self.place_of(nodeid)) is None:
            return super().read_attribute_value(nodeid, attr)
        if attr == _Attribute.Value and (value := self.values.value_of(place)):
            return value
        if own := self._own_attributes(nodeid, place).get(attr):
            return ua.DataValue(own)
        held = self._loops[place.loop][0][place.path].attributes.get(attr)
        invalid = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadAttributeIdInvalid))
        return held.value if held and held.value else ua.DataValue(StatusCode=invalid)

    def add_datachange_callback(
        self, nodeid: ua.NodeId, attr: ua.AttributeIds, callback: Callable[..., Any]
    ) -> tuple[ua.StatusCode, int]:
        if (place := self.place_of(nodeid)) is None:
            return super().add_datachange_callback(nodeid, attr, callback)
        if attr not in self._loops[place.loop][0][place.path].attributes:
            return ua.StatusCode(ua.UInt32(ua.StatusCodes.BadAttributeIdInvalid)), 0
        handle = self._datachange_callback_counter = self._datachange_callback_counter + 1
        if attr == _Attribute.Value:  # No other ever changes.
            self._subscribed[handle] = place
            if place not in self._subscribers:
                self.values.note_subscribed(place, True)
            self._subscribers.setdefault(place, {})[handle] = callback
        return ua.StatusCode(), handle

    def delete_datachange_callback(self, handle: int) -> None:
        super().delete_datachange_callback(handle)
        if place := self._subscribed.pop(handle, None):
            del self._subscribers[place][handle]
            if not self._subscribers[place]:
                del self._subscribers[place]
                self.values.note_subscribed(place, False)

    def _own_attributes(self, node: ua.NodeId, place: LoopPath) -> dict[_Attribute, ua.Variant]:
        own = {_Attribute.NodeId: ua.Variant(node, ua.VariantType.NodeId)}
        if not place.path:
            own[_Attribute.BrowseName] = ua.Variant(ua.QualifiedName(place.loop, NAMESPACE_INDEX))
            own[_Attribute.DisplayName] = ua.Variant(ua.LocalizedText(place.loop))
            own[_Attribute.Description] = ua.Variant(ua.LocalizedText(self._loops[place.loop][1]))
        return own


def for_the_loop(reference: ua.ReferenceDescription, loop: str) -> ua.ReferenceDescription:
    """Returns a reference to a prototype as one to the loop's node, and any other as it is."""
    if not (target := _text_of(reference.NodeId)).startswith(_OF_THE_PROTOTYPE):
        return reference
    path = target.removeprefix(_OF_THE_PROTOTYPE)
    node = ua.NodeId(ua.String(f"{_PREFIX}{loop}{path}"), ua.Int16(NAMESPACE_INDEX))
    made = replace(reference, NodeId=cast(ua.ExpandedNodeId, node))
    if not path:
        made.BrowseName = ua.QualifiedName(loop, NAMESPACE_INDEX)
        made.DisplayName = ua.LocalizedText(loop)
    return made


def _text_of(node: ua.NodeId) -> str:
    is_ours = node.NamespaceIndex == NAMESPACE_INDEX and isinstance(node.Identifier, str)
    return str(node.Identifier) if is_ours else ""
