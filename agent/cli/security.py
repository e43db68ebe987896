"""`bumpless cert`, `trust`, `pin` and `user`. Each change goes on the audit trail."""

import asyncio
import getpass
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509

from agent.cli import output
from agent.core.reasons import Reason, Stop
from agent.runtime.messages import as_stop
from agent.security import certificates
from agent.security.certificates import CERTIFICATE_FILE, described, load_certificate, thumbprint
from agent.security.credentials import secret_in
from agent.security.trust import TrustList, is_start_of_thumbprint
from agent.security.users import Role, User, Users
from agent.site.loader import SiteFile
from agent.site.wiring import OpcUaConnection
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from drivers.base import LinkError
from drivers.opcua.security import offer_of

_ANY_ADDRESS = ("0.0.0.0", "::")


@output.with_clear_errors
def run_cert(path: Path, hosts: list[str], days: int, renew: bool) -> int:
    site = SiteFile.load_without_loops(path)
    folder = site.security_dir
    earlier = certificates.own_key_pair(folder) if (folder / CERTIFICATE_FILE).exists() else None
    if earlier and not renew:
        output.say(f"{folder / CERTIFICATE_FILE} exists and is kept. --renew replaces it.")
        output.say(described(earlier.certificate))
        return output.BAD_INPUT if hosts else output.OK
    own_host = urlsplit(site.site.server.endpoint).hostname or ""
    hosts = [host for host in (*hosts, own_host) if host not in _ANY_ADDRESS]
    try:
        made = certificates.new_key_pair(hosts, days)
    except ValueError as error:
        raise _bad_usage("--host takes a host name or an IP address.", "Check it.") from error
    if earlier:
        certificates.save_key_pair(earlier, folder / "replaced" / thumbprint(earlier.certificate))
    certificates.save_key_pair(made, folder)
    _record(site, "cert", described(made.certificate))
    output.say(f"Wrote {folder / CERTIFICATE_FILE}\n{described(made.certificate)}")
    restart = "Restart the service, and have" if earlier else "Have"
    output.say(f"{restart} each HMI, and each PLC that encrypts, trust this certificate.")
    return output.OK


@output.with_clear_errors
def run_trust(path: Path, client: str | None, remove: bool) -> int:
    site = SiteFile.load(path)
    trust = TrustList(site.security_dir)
    if client is None:
        if remove:
            raise _bad_usage("--remove needs a client.", "Give its thumbprint.")
        return _list_clients(path, trust)
    certificate = _client(path, trust, client)
    if not remove:
        trust.trust(certificate)
    elif trust.trusted.holds(certificate):
        trust.trusted.remove(certificate)
    else:
        raise _bad_usage("that client is not trusted.", f"`bumpless trust {path}` lists them.")
    _record(site, "distrust" if remove else "trust", described(certificate))
    output.say(f"{'No longer trusted' if remove else 'Trusted'}: {described(certificate)}")
    return output.OK


@output.with_clear_errors
def run_pin(path: Path, connection: str, expected: str | None) -> int:
    site = SiteFile.load_without_loops(path)
    keys = site.site.connections.get(connection)
    if not isinstance(keys, OpcUaConnection):
        raise _bad_usage(f"{path} has no OPC UA connection named {connection}.", "Check the name.")
    if keys.server_certificate is None:
        remedy = f'Add server_certificate = "{connection}.der" under [connections.{connection}].'
        raise _bad_usage("the connection names no file for the PLC's certificate.", remedy)
    try:
        offer = asyncio.run(offer_of(keys.endpoint, keys.timeout_s))
    except LinkError as error:
        output.fail(Reason.NO_LINK, f"{connection}: {as_stop(error)}")
        return output.REFUSED
    if offer.certificate is None or not offer.policies:
        remedy = "Switch on Basic256Sha256 or an AES policy there, with sign and encrypt."
        raise _bad_usage(f"{keys.endpoint} offers no current security policy.", remedy)
    output.say(f"{described(offer.certificate)}\nIt offers: {', '.join(offer.policies)}")
    if expected is None:
        output.say("Nothing is pinned yet. If the PLC's own tool shows that thumbprint, run:")
        output.say(f"bumpless pin {path} {connection} {thumbprint(offer.certificate)}")
        return output.OK
    if not is_start_of_thumbprint(expected, offer.certificate):
        remedy = "Give at least 8 digits. If they are right, this is not the PLC that you mean."
        raise _bad_usage("that is not the thumbprint that you gave.", remedy)
    certificates.save_certificate(offer.certificate, site.resolve(keys.server_certificate))
    _record(site, "pin", f"{connection}: {described(offer.certificate)}")
    output.say(f"Pinned in {site.resolve(keys.server_certificate)}")
    return output.OK


@output.with_clear_errors
def run_user(
    path: Path, name: str | None, role: str | None, password_file: Path | None, remove: bool
) -> int:
    site = SiteFile.load(path)
    users = Users(site.security_dir)
    if name is None:
        if role or password_file or remove:
            raise _bad_usage("no user is named.", "Give the name after the site file.")
        for each, user in users.by_name().items():
            output.say(f"{each}: {user.role}")
        if not users.by_name():
            output.say(f"No users yet. To add one: bumpless user {path} NAME --role operator")
        return output.OK
    known = users.by_name().get(name)
    if known is None and (remove or role is None):
        raise _bad_usage(f"there is no user {name}.", "To add one, give --role.")
    if remove:
        users.remove(name)
        told = f"{name} is removed."
    else:
        told = _save_user(users, name, known, Role(role) if role else None, password_file)
    _record(site, "user", told)
    output.say(told)
    return output.OK


def _save_user(
    users: Users, name: str, known: User | None, role: Role | None, password_file: Path | None
) -> str:
    if known and role and not password_file:
        users.save(name, known.model_copy(update={"role": role}))
        return f"{name} now has the {role} role, and the same password."
    role = role or (known.role if known else None)
    assert role
    users.save(name, User.with_password(role, _password(password_file)))
    return (
        f"{name} has the {role} role, and a new password." if known else f"Added {name} as {role}."
    )


def _password(file: Path | None) -> str:
    """Never from the command line, which other users and the shell's history can see."""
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


def _list_clients(path: Path, trust: TrustList) -> int:
    for title, folder in (("Trusted", trust.trusted), ("Turned away", trust.rejected)):
        lines = [f"  {described(each)}" for each in folder.certificates().values()]
        output.say("\n".join([f"{title}:", *(lines or ["  none"])]))
    output.say(f"To trust one whose thumbprint you know: bumpless trust {path} THUMBPRINT")
    return output.OK


def _client(path: Path, trust: TrustList, typed: str) -> x509.Certificate:
    found = trust.trusted.matching(typed) | trust.rejected.matching(typed)
    if len(found) == 1:
        return found.pop()
    if Path(typed).is_file():
        return load_certificate(Path(typed))
    seen = f"{typed} is no file, nor 8 or more digits of just one client's thumbprint."
    raise _bad_usage(seen, f"`bumpless trust {path}` lists them.")


def _record(site: SiteFile, action: str, detail: str) -> None:
    with closing(Database(site.state_dir)) as database:
        Audit(database).record(Actor.at_the_command_line(), action, "done", detail)


def _bad_usage(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, seen, remedy)
