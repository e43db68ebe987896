"""Manages a site's certificate, trusted clients, pinned PLCs and users, on the audit trail."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.runtime.messages import as_stop
from agent.security import certificates
from agent.security.certificates import CERTIFICATE_FILE, described, load_certificate, thumbprint
from agent.security.trust import TrustList, is_start_of_thumbprint
from agent.security.users import Role, User, Users
from agent.site.loader import SiteFile
from agent.site.wiring import OpcUaConnection
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from drivers.base import LinkError
from drivers.opcua.security import offer_of

_ANY_ADDRESS = ("0.0.0.0", "::")


@dataclass(frozen=True)
class KnownClients:
    """Holds the certificates of the clients that may connect, and of those turned away."""

    trusted: list[x509.Certificate]
    rejected: list[x509.Certificate]


@dataclass(frozen=True)
class PlcCertificate:
    """Holds the certificate that a PLC offers, its policies, and the file that would pin it."""

    connection: str
    certificate: x509.Certificate
    policies: Sequence[str]
    file: Path


class Administration:
    """Reads and changes a site's security folder for one actor. It raises Stop for bad usage.

    It checks no role: a front end must first make sure that the actor may do this.
    """

    def __init__(self, site: SiteFile, actor: Actor) -> None:
        self.certificate_file = site.security_dir / CERTIFICATE_FILE
        self._site, self._actor = site, actor
        self._trust, self._users = TrustList(site.security_dir), Users(site.security_dir)
        self._lists_the_clients = f"{Action('trust', (str(site.path),))} lists them."

    def own_certificate(self) -> x509.Certificate | None:
        """Returns this installation's certificate, if it has one."""
        if not self.certificate_file.exists():
            return None
        return certificates.own_key_pair(self._site.security_dir).certificate

    def create_certificate(self, hosts: Sequence[str], days: int) -> x509.Certificate:
        """Creates this installation's certificate. An earlier one is kept under replaced/."""
        folder = self._site.security_dir
        own_host = urlsplit(self._site.site.server.endpoint).hostname or ""
        hosts = [host for host in (*hosts, own_host) if host not in _ANY_ADDRESS]
        try:
            made = certificates.new_key_pair(hosts, days)
        except ValueError as error:
            seen = f"{Option('host')} takes a host name or an IP address."
            raise _bad_usage(seen, "Check it.") from error
        if self.certificate_file.exists():
            old = certificates.own_key_pair(folder)
            certificates.save_key_pair(old, folder / "replaced" / thumbprint(old.certificate))
        certificates.save_key_pair(made, folder)
        self._record("cert", described(made.certificate))
        return made.certificate

    def clients(self) -> KnownClients:
        folders = self._trust.trusted, self._trust.rejected
        return KnownClients(*(list(folder.certificates().values()) for folder in folders))

    def trust(self, client: str) -> x509.Certificate:
        """Trusts a client, given its certificate's file or the start of its thumbprint."""
        certificate = self._client(client)
        self._trust.trust(certificate)
        self._record("trust", described(certificate))
        return certificate

    def distrust(self, client: str) -> x509.Certificate:
        certificate = self._client(client)
        if not self._trust.trusted.holds(certificate):
            raise _bad_usage("that client is not trusted.", self._lists_the_clients)
        self._trust.trusted.remove(certificate)
        self._record("distrust", described(certificate))
        return certificate

    async def plc_certificate(self, connection: str) -> PlcCertificate:
        """Fetches the certificate that a PLC offers. The reason is no-link without an answer."""
        site = self._site
        keys = site.site.connections.get(connection)
        if not isinstance(keys, OpcUaConnection):
            seen = f"{site.path} has no OPC UA connection named {connection}."
            raise _bad_usage(seen, "Check the name.")
        if keys.server_certificate is None:
            key = f'server_certificate = "{connection}.der"'
            seen = "the connection names no file for the PLC's certificate."
            raise _bad_usage(seen, f"Add {key} under [connections.{connection}].")
        try:
            offer = await offer_of(keys.endpoint, keys.timeout_s)
        except LinkError as error:
            stop = as_stop(error)
            raise Stop(Reason.NO_LINK, f"{connection}: {stop.seen}", stop.remedy) from error
        if offer.certificate is None or not offer.policies:
            remedy = "Switch on Basic256Sha256 or an AES policy there, with sign and encrypt."
            raise _bad_usage(f"{keys.endpoint} offers no current security policy.", remedy)
        file = site.resolve(keys.server_certificate)
        return PlcCertificate(connection, offer.certificate, offer.policies, file)

    def pin(self, offered: PlcCertificate, expected_thumbprint: str) -> None:
        """Saves a PLC's certificate as the only one to accept, if it has that thumbprint."""
        if not is_start_of_thumbprint(expected_thumbprint, offered.certificate):
            remedy = "Give at least 8 digits. If they are right, this is not the PLC that you mean."
            raise _bad_usage("that is not the thumbprint that you gave.", remedy)
        certificates.save_certificate(offered.certificate, offered.file)
        self._record("pin", f"{offered.connection}: {described(offered.certificate)}")

    def roles(self) -> dict[str, Role]:
        """Returns each user's role, by name."""
        return {name: user.role for name, user in self._users.by_name().items()}

    def remove_user(self, name: str) -> str:
        """Removes a user, and returns the line that the audit trail got."""
        self._user(name)
        self._users.remove(name)
        return self._record("user", f"{name} is removed.")

    def set_role(self, name: str, role: Role) -> str:
        """Changes a user's role alone, and returns the line that the audit trail got."""
        self._users.save(name, self._user(name).model_copy(update={"role": role}))
        return self._record("user", f"{name} now has the {role} role, and the same password.")

    def set_password(self, name: str, role: Role | None, password: Callable[[], str]) -> str:
        """Adds a user or changes a password, and returns the line that the audit trail got.

        A new user needs a role. The password is asked for only once that is settled.
        """
        is_new, role = name not in self._users.by_name(), role or self._user(name).role
        self._users.save(name, User.with_password(role, password()))
        changed = f"{name} has the {role} role, and a new password."
        return self._record("user", f"Added {name} as {role}." if is_new else changed)

    def _user(self, name: str) -> User:
        if user := self._users.by_name().get(name):
            return user
        raise _bad_usage(f"there is no user {name}.", f"To add one, give {Option('role')}.")

    def _client(self, typed: str) -> x509.Certificate:
        found = self._trust.trusted.matching(typed) | self._trust.rejected.matching(typed)
        if len(found) == 1:
            return found.pop()
        if Path(typed).is_file():
            return load_certificate(Path(typed))
        seen = f"{typed} is no file, nor 8 or more digits of just one client's thumbprint."
        raise _bad_usage(seen, self._lists_the_clients)

    def _record(self, action: str, detail: str) -> str:
        with closing(Database(self._site.state_dir)) as database:
            Audit(database).record(self._actor, action, "done", detail)
        return detail


def _bad_usage(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, seen, remedy)
