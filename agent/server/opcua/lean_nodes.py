"""Lets nodes share their equal attributes, of which asyncua would keep 10 kB for each node."""

from asyncua import ua
from asyncua.server.address_space import AttributeValue, NodeData

# No other is ever written once its node exists.
_OWN = {ua.AttributeIds.NodeId, ua.AttributeIds.Value, ua.AttributeIds.EventNotifier}


class LeanNodes(dict[ua.NodeId, NodeData]):
    """Stores an address space's nodes, with one copy of each constant attribute."""

    def __init__(self) -> None:
        super().__init__()
        self._known: dict[object, AttributeValue] = {}

    def __setitem__(self, node_id: ua.NodeId, node: NodeData) -> None:
        for attribute, held in node.attributes.items():
            if attribute not in _OWN and held.value and held.value.Value:
                value = held.value.Value.Value
                key = attribute, value if isinstance(value, int) else repr(value)
                node.attributes[attribute] = self._known.setdefault(key, held)
        super().__setitem__(node_id, node)
