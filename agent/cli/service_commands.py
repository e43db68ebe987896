"""Declares the commands that run the service, secure it, and read its audit trail."""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import AnyLoop, JsonFlag, SiteArgument

service_commands = typer.Typer()


class RoleName(StrEnum):
    """Lists the roles as choices for typer, without loading the password hasher."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"


@service_commands.command()
def serve(site: SiteArgument) -> None:
    """Run the service, with the operator's OPC UA server. Ctrl-C restores and stops."""
    from agent.cli.serve import run_serve

    raise typer.Exit(run_serve(site))


@service_commands.command()
def cert(
    site: SiteArgument,
    host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Another name or address that clients use. Repeatable."),
    ] = None,
    days: Annotated[
        int, typer.Option(min=1, max=36_500, help="How many days the certificate is valid.")
    ] = 1825,
    renew: Annotated[
        bool, typer.Option("--renew", help="Replace the present certificate.")
    ] = False,
) -> None:
    """Create this installation's certificate, or show it."""
    from agent.cli.security import run_cert

    raise typer.Exit(run_cert(site, host or [], days, renew))


@service_commands.command()
def trust(
    site: SiteArgument,
    client: Annotated[
        str | None,
        typer.Argument(
            metavar="[CLIENT]", help="The client's certificate file, or its thumbprint."
        ),
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Stop trusting the client.")] = False,
) -> None:
    """Trust an OPC UA client, or list the clients."""
    from agent.cli.security import run_trust

    raise typer.Exit(run_trust(site, client, remove))


@service_commands.command()
def user(
    site: SiteArgument,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The user's login name.")
    ] = None,
    role: Annotated[
        RoleName | None,
        typer.Option(case_sensitive=False, help="The role: viewer, operator or engineer."),
    ] = None,
    password_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Read the password from this file; - is standard input."),
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Remove the user.")] = False,
) -> None:
    """Add a user, change a role or a password, or list the users."""
    from agent.cli.security import run_user

    raise typer.Exit(run_user(site, name, role and role.value, password_file, remove))


@service_commands.command()
def pin(
    site: SiteArgument,
    connection: Annotated[
        str, typer.Argument(metavar="CONNECTION", help="The connection's name in the site file.")
    ],
    thumbprint: Annotated[
        str | None,
        typer.Argument(
            metavar="[THUMBPRINT]", help="Pin the certificate, if it has this thumbprint."
        ),
    ] = None,
) -> None:
    """Show a PLC's certificate, and pin it."""
    from agent.cli.security import run_pin

    raise typer.Exit(run_pin(site, connection, thumbprint))


@service_commands.command()
def audit(
    site: SiteArgument,
    loop: AnyLoop = None,
    since: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d", "%Y-%m-%dT%H:%M"],
            help="The first date to list, in this computer's time zone.",
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """List who asked for what, and every value written. Oldest first."""
    from agent.cli.audit import show_audit

    raise typer.Exit(show_audit(site, loop, since, as_json=json))
