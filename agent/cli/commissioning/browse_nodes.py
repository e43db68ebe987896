"""`browse` on OPC UA: the server's variables, with ids to paste into a site file."""

import json
from dataclasses import dataclass

from agent.cli import output
from agent.cli.commissioning.columns import print_columns
from agent.core.reasons import Reason, Stop
from drivers.opcua.browse import (
    MOST_NODES_VISITED,
    OBJECTS,
    Listing,
    NoSuchNodeError,
    Variable,
    list_variables,
)
from drivers.opcua.driver import OpcUaDriver
from drivers.opcua.nodes import is_node_id

_USUAL_DEPTH, _USUAL_COUNT = 8, 200
_WRITABLE = {True: "yes", False: "no", None: "?"}


@dataclass(frozen=True)
class NodeQuery:
    """Its fields are named as the options are."""

    filter: str | None = None
    node: str | None = None
    depth: int | None = None

    def matches(self, text: str) -> bool:
        return (self.filter or "").casefold() in text.casefold()


async def browse_nodes(
    driver: OpcUaDriver, query: NodeQuery, count: int | None, as_json: bool
) -> int:
    start, depth, count = query.node or OBJECTS, query.depth or _USUAL_DEPTH, count or _USUAL_COUNT
    if not is_node_id(start):
        remedy = 'Write it as "ns=2;s=NAME" or "nsu=URI;s=NAME", in quotes for the shell.'
        raise Stop(Reason.BAD_USAGE, f"--node {start} is no node id.", remedy)
    try:
        listing = await list_variables(driver, start, query.matches, depth=depth, count=count)
    except NoSuchNodeError as error:
        remedy = "Check --node, or leave it out to start at the top."
        raise Stop(Reason.BAD_USAGE, f"cannot browse {start}: {error}.", remedy) from error
    if as_json:
        tags = [_json_of(variable) for variable in listing.variables]
        bounds = {"has_more": listing.has_more, "goes_deeper": listing.goes_deeper}
        output.print_json({"format": 1, "tags": tags, **bounds})
    else:
        _show(listing, query, depth, count)
    return output.OK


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


def _show(listing: Listing, query: NodeQuery, depth: int, count: int) -> None:
    if listing.variables:
        rows = [_row(variable) for variable in listing.variables]
        print_columns(["Path", "Type", "Value", "Writable", "Node id"], rows)
    else:
        matching = f' with "{query.filter}" in its path or node id' if query.filter else ""
        output.say(f"Found no variable{matching}.")
    if listing.has_more and len(listing.variables) == count:
        output.say(f"There are more than {count}. Use --filter or --node, or raise --count.")
    elif listing.has_more:
        output.say(f"Stopped after {MOST_NODES_VISITED:,} nodes. Start further down with --node.")
    if listing.goes_deeper:
        output.say(f"The tree goes on below level {depth}. Raise --depth to see more.")


def _row(variable: Variable) -> list[str]:
    value, fault = variable.reading
    shown = "-" if fault else f"{value:.{7 if variable.type == 'Float' else 10}g}"
    writable = _WRITABLE[variable.writable]
    return [variable.path, variable.type, shown, writable, _as_toml(variable.node)]


def _as_toml(text: str) -> str:
    """Siemens puts double quotes in its ids, which read best inside single ones."""
    escaped = json.dumps(text, ensure_ascii=False)
    return f"'{text}'" if "\\" in escaped and "'" not in text and text.isprintable() else escaped
