"""Runs `bumpless cert`, `trust`, `pin` and `user`."""

import asyncio
import getpass
import sys
from pathlib import Path

from agent.cli import output
from agent.core.reasons import Reason, Stop
from agent.security.certificates import described, thumbprint
from agent.security.credentials import secret_in
from agent.security.users import Role
from agent.service.administration import Administration, KnownClients
from agent.site.loader import SiteFile
from agent.store.audit import Actor


@output.with_clear_errors
def run_cert(path: Path, hosts: list[str], days: int, renew: bool) -> int:
    admin = _administration(SiteFile.load_without_loops(path))
    earlier = admin.own_certificate()
    if earlier and not renew:
        output.say(f"{admin.certificate_file} exists and is kept. --renew replaces it.")
        output.say(described(earlier))
        return output.BAD_INPUT if hosts else output.OK
    made = admin.create_certificate(hosts, days)
    output.say(f"Wrote {admin.certificate_file}\n{described(made)}")
    restart = "Restart the service, and have" if earlier else "Have"
    output.say(f"{restart} each HMI, and each PLC that encrypts, trust this certificate.")
    return output.OK


@output.with_clear_errors
def run_trust(path: Path, client: str | None, remove: bool) -> int:
    admin = _administration(SiteFile.load(path))
    if client is None:
        if remove:
            raise _bad_usage("--remove needs a client.", "Give its thumbprint.")
        _list_clients(path, admin.clients())
    elif remove:
        output.say(f"No longer trusted: {described(admin.distrust(client))}")
    else:
        output.say(f"Trusted: {described(admin.trust(client))}")
    return output.OK


@output.with_clear_errors
def run_pin(path: Path, connection: str, expected: str | None) -> int:
    admin = _administration(SiteFile.load_without_loops(path))
    try:
        offer = asyncio.run(admin.plc_certificate(connection))
    except Stop as stop:
        if stop.reason is not Reason.NO_LINK:
            raise
        output.fail(stop.reason, str(stop))
        return output.REFUSED
    output.say(f"{described(offer.certificate)}\nIt offers: {', '.join(offer.policies)}")
    if expected is None:
        output.say("Nothing is pinned yet. If the PLC's own tool shows that thumbprint, run:")
        output.say(f"bumpless pin {path} {connection} {thumbprint(offer.certificate)}")
        return output.OK
    admin.pin(offer, expected)
    output.say(f"Pinned in {offer.file}")
    return output.OK


@output.with_clear_errors
def run_user(
    path: Path, name: str | None, role_name: str | None, password_file: Path | None, remove: bool
) -> int:
    admin, role = _administration(SiteFile.load(path)), Role(role_name) if role_name else None
    if name is None:
        if role or password_file or remove:
            raise _bad_usage("no user is named.", "Give the name after the site file.")
        lines = [f"{each}: {its_role}" for each, its_role in admin.roles().items()]
        none_yet = f"No users yet. To add one: bumpless user {path} NAME --role operator"
        output.say("\n".join(lines) or none_yet)
    elif remove:
        output.say(admin.remove_user(name))
    elif role and not password_file and name in admin.roles():
        output.say(admin.set_role(name, role))
    else:
        output.say(admin.set_password(name, role, lambda: _password(password_file)))
    return output.OK


def _administration(site: SiteFile) -> Administration:
    return Administration(site, Actor.at_the_command_line())


def _password(file: Path | None) -> str:
    """Reads a password, but never from an argument, which other users and the shell can see."""
    if file and str(file) != "-":
        return secret_in(file)
    if file:
        return sys.stdin.readline().rstrip("\r\n")
    if not sys.stdin.isatty():
        remedy = "Give --password-file FILE, or - for standard input."
        raise _bad_usage("there is no terminal to ask for the password on.", remedy)
    if (password := getpass.getpass("Password: ")) != getpass.getpass("Again: "):
        raise _bad_usage("the two passwords differ.", "Try again.")
    return password


def _list_clients(path: Path, clients: KnownClients) -> None:
    for title, certificates in (("Trusted", clients.trusted), ("Turned away", clients.rejected)):
        lines = [f"  {described(each)}" for each in certificates]
        output.say("\n".join([f"{title}:", *(lines or ["  none"])]))
    output.say(f"To trust one whose thumbprint you know: bumpless trust {path} THUMBPRINT")


def _bad_usage(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, seen, remedy)
