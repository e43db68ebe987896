"""Runs `bumpless browse`, and prints the nodes or the registers that it found."""

import asyncio
import json
from pathlib import Path

from agent.cli import output
from agent.cli.columns import print_columns
from agent.commissioning.browse import browse
from agent.commissioning.browse_nodes import NodeListing, NodeQuery
from agent.commissioning.browse_registers import (
    WORD_ORDERS,
    RegisterListing,
    RegisterQuery,
    RegisterReading,
)
from agent.commissioning.plausibility import is_everyday_number
from agent.core.reasons import Reason, Stop
from agent.site.loader import SiteFile
from drivers.modbus.registers import BIT_TABLES
from drivers.opcua.browse import MAX_NODES_VISITED, Variable

_WRITABLE = {True: "yes", False: "no", None: "?"}
_LEGEND = (
    "The last four columns are the float32 that starts at that register, in each word_order; "
    "a dot is one of no everyday size.\n"
    "In the site file, give a tag either its register or its address."
)


@output.with_clear_errors
def run_browse(
    path: Path,
    connection: str | None,
    nodes: NodeQuery,
    registers: RegisterQuery,
    count: int | None,
    *,
    as_json: bool,
) -> int:
    site = SiteFile.load_without_loops(path)
    try:
        listing = asyncio.run(browse(site, connection, nodes, registers, count))
    except Stop as stop:
        if stop.reason is Reason.BAD_USAGE:
            raise
        output.fail(stop.reason, str(stop), as_json)
        return output.REFUSED
    if as_json:
        output.print_json(listing.as_json())
    elif isinstance(listing, NodeListing):
        _show_nodes(listing)
    else:
        _show_registers(listing)
    return output.OK


def _show_nodes(listing: NodeListing) -> None:
    depth, count = listing.depth, listing.count
    if listing.variables:
        rows = [_row(variable) for variable in listing.variables]
        print_columns(["Path", "Type", "Value", "Writable", "Node id"], rows)
    else:
        matching = f' with "{listing.filter}" in its path or node id' if listing.filter else ""
        output.say(f"Found no variable{matching}.")
    if listing.has_more and len(listing.variables) == count:
        output.say(f"There are more than {count}. Use --filter or --node, or raise --count.")
    elif listing.has_more:
        output.say(f"Stopped after {MAX_NODES_VISITED:,} nodes. Start further down with --node.")
    if listing.goes_deeper:
        output.say(f"The tree goes on below level {depth}. Raise --depth to see more.")


def _row(variable: Variable) -> list[str]:
    value, fault = variable.reading
    shown = "-" if fault else f"{value:.{7 if variable.type == 'Float' else 10}g}"
    writable = _WRITABLE[variable.writable]
    return [variable.path, variable.type, shown, writable, _as_toml(variable.node)]


def _as_toml(text: str) -> str:
    """Quotes a node id for TOML. Siemens' ids hold double quotes, so they get single ones."""
    escaped = json.dumps(text, ensure_ascii=False)
    return f"'{text}'" if "\\" in escaped and "'" not in text and text.isprintable() else escaped


def _show_registers(listing: RegisterListing) -> None:
    table, words = listing.table, listing.readings
    output.say(f"The {table} table of {listing.device}", "bold")
    headers = ["bit"] if table in BIT_TABLES else ["hex", "uint16", "int16", *WORD_ORDERS]
    rows = [[*_place(word), *_cells(word, len(headers))] for word in words]
    print_columns(["register", "address", *headers], rows)
    if faults := [word.reading.fault for word in words if word.reading.fault]:
        output.say(f"A dash marks one that {faults[0]}.")
    if table not in BIT_TABLES:
        output.say(_LEGEND)


def _place(word: RegisterReading) -> list[str]:
    return [str(word.register.address), str(word.printed_address or "")]


def _cells(word: RegisterReading, count: int) -> list[str]:
    if word.reading.fault:
        return ["-"] + [""] * (count - 1)
    value = int(word.reading.value)
    if word.register.table in BIT_TABLES:
        return [str(value)]
    floats = ["" if word.following.fault else _float(word.as_float(order)) for order in WORD_ORDERS]
    return [f"{value:04X}", str(value), str(word.signed), *floats]


def _float(value: float | None) -> str:
    return f"{value:.6g}" if value is not None and is_everyday_number(value) else "."
