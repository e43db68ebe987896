"""Declares the options of `bumpless browse`."""

from enum import StrEnum
from typing import Annotated

import typer


class RegisterTableName(StrEnum):
    """Lists the Modbus tables, as choices for typer."""

    HOLDING = "holding"
    INPUT = "input"
    COIL = "coil"
    DISCRETE = "discrete"


AnyConnection = Annotated[
    str | None,
    typer.Argument(metavar="[CONNECTION]", help="The connection, if the file has several."),
]
CountOption = Annotated[
    int | None,
    typer.Option(min=1, max=10_000, help="How many to list. Default: 200 nodes, or 20 registers."),
]
FilterOption = Annotated[
    str | None,
    typer.Option(
        "--filter", metavar="TEXT", help="OPC UA: only nodes with this in their path or id."
    ),
]
NodeOption = Annotated[
    str | None, typer.Option(metavar="ID", help="OPC UA: only what lies below this node.")
]
DepthOption = Annotated[
    int | None, typer.Option(min=1, max=50, help="OPC UA: the levels to go down. Default: 8.")
]
RegisterOption = Annotated[
    str | None,
    typer.Option(
        metavar="N", help="Modbus: the first register, from 0 as on the wire: 4096 or 0x1000."
    ),
]
AddressOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="Modbus: the first register, as manuals print it: 40001."),
]
TableOption = Annotated[
    RegisterTableName | None,
    typer.Option(case_sensitive=False, help="Modbus: the table to read. Default: holding."),
]
DeviceIdOption = Annotated[
    int | None, typer.Option(min=0, max=255, help="Modbus: the device. Default: the connection's.")
]
