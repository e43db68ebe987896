"""Lists an OPC UA server's variables, with ids to paste into a site file."""

from dataclasses import dataclass

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from drivers.opcua.browse import OBJECTS, NoSuchNodeError, Variable, list_variables
from drivers.opcua.driver import OpcUaDriver
from drivers.opcua.nodes import is_node_id

_DEFAULT_DEPTH, _DEFAULT_COUNT = 8, 200


@dataclass(frozen=True)
class NodeQuery:
    """Selects the nodes to list. Its fields are named as the options are."""

    filter: str | None = None
    node: str | None = None
    depth: int | None = None

    def matches(self, text: str) -> bool:
        return (self.filter or "").casefold() in text.casefold()


@dataclass(frozen=True)
class NodeListing:
    """Holds the variables that were found, and the bounds that the walk had."""

    variables: list[Variable]
    has_more: bool
    """The count, or the bound on the nodes visited, ended the walk."""
    goes_deeper: bool
    filter: str | None
    depth: int
    count: int

    def as_json(self) -> dict[str, object]:
        tags = [_json_of(variable) for variable in self.variables]
        bounds = {"has_more": self.has_more, "goes_deeper": self.goes_deeper}
        return {"format": 1, "tags": tags, **bounds}


async def browse_nodes(driver: OpcUaDriver, query: NodeQuery, count: int | None) -> NodeListing:
    """Returns the variables below the query's node, nearest first."""
    start, depth = query.node or OBJECTS, query.depth or _DEFAULT_DEPTH
    count = count or _DEFAULT_COUNT
    if not is_node_id(start):
        remedy = 'Write it as "ns=2;s=NAME" or "nsu=URI;s=NAME", in quotes for the shell.'
        raise Stop(Reason.BAD_USAGE, f"{Option('node', start)} is no node id.", remedy)
    try:
        found = await list_variables(driver, start, query.matches, depth=depth, count=count)
    except NoSuchNodeError as error:
        remedy = f"Check {Option('node')}, or leave it out to start at the top."
        raise Stop(Reason.BAD_USAGE, f"cannot browse {start}: {error}.", remedy) from error
    return NodeListing(
        found.variables, found.has_more, found.goes_deeper, query.filter, depth, count
    )


def _json_of(variable: Variable) -> dict[str, object]:
    value, fault = variable.reading
    return {
        "node": variable.node,
        "path": variable.path,
        "type": variable.type,
        "value": None if fault else value,
        "fault": fault,
        "writable": variable.writable,
    }
