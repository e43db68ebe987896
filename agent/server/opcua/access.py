"""Decides which clients and users may connect.

Every request is checked, so a user or client that is removed loses access at once.
"""

from dataclasses import dataclass

import structlog
from asyncua import ua
from asyncua.common.utils import ServiceError
from cryptography import x509

from agent.security.certificates import name_of, thumbprint
from agent.security.logins import Logins
from agent.security.trust import TrustList
from agent.security.users import Role, User, Users
from agent.server.opcua.controls import Caller
from agent.site.toml_file import FileError
from agent.store.audit import Actor, Audit

_log = structlog.get_logger()


@dataclass(frozen=True)
class Peer:
    """Describes the far end of a secure channel. Only an encrypted one has a certificate."""

    address: str
    certificate: x509.Certificate | None

    def __str__(self) -> str:
        if self.certificate is None:
            return f"OPC UA from {self.address}"
        client = f"{name_of(self.certificate)}, {thumbprint(self.certificate)[:8]}"
        return f"OPC UA from {self.address} ({client})"


@dataclass(frozen=True)
class Login:
    """Holds the user and the client that activated a session."""

    actor: Actor
    certificate: x509.Certificate | None = None
    user: User | None = None

    def matches(self, other: "Login | None") -> bool:
        """Returns whether the other is the same user at the same client."""
        if other is None:
            return False
        return (other.actor.who, other.certificate) == (self.actor.who, self.certificate)


class OpenAccess:
    """Admits anyone as an engineer, for `insecure = true` on loopback.

    In a subclass, each method raises ServiceError to refuse.
    """

    def check_channel(self, peer: Peer) -> None:
        """Accepts any channel."""

    async def log_in(self, peer: Peer, credentials: tuple[str, str] | None) -> Login:
        return Login(Actor("anonymous", str(peer)))

    def caller(self, login: Login) -> Caller:
        return Caller(login.actor, Role.ENGINEER)


class GuardedAccess(OpenAccess):
    """Admits only a user with the right password, on a trusted client's encrypted channel."""

    def __init__(self, trust: TrustList, users: Users, audit: Audit) -> None:
        self._trust, self._users, self._audit = trust, users, audit
        self._logins = Logins(users)

    def check_channel(self, peer: Peer) -> None:
        if peer.certificate is None:
            raise ServiceError(ua.StatusCodes.BadSecurityModeRejected)
        if not self._trust.admits(peer.certificate):
            is_known = self._trust.trusted.holds(peer.certificate)
            codes = ua.StatusCodes
            raise ServiceError(
                codes.BadCertificateTimeInvalid if is_known else codes.BadCertificateUntrusted
            )

    async def log_in(self, peer: Peer, credentials: tuple[str, str] | None) -> Login:
        if credentials is None:
            raise ServiceError(ua.StatusCodes.BadIdentityTokenRejected)
        assert peer.certificate
        name, password = credentials
        is_a_user = name in self._known_users()
        user = await self._logins.check(thumbprint(peer.certificate), name, password)
        # A name that is no user's may be a password, typed into the wrong box.
        actor = Actor(name if is_a_user else "(no such user)", str(peer))
        self._audit.record(actor, "login", "done" if user else "failed", user.role if user else "")
        if user is None:
            _log.warning("A login failed", user=actor.who, via=actor.via)
            raise ServiceError(ua.StatusCodes.BadUserAccessDenied)
        return Login(actor, peer.certificate, user)

    def caller(self, login: Login) -> Caller:
        user = self._known_users().get(login.actor.who)
        if user is None or login.user is None or user.password_hash != login.user.password_hash:
            raise ServiceError(ua.StatusCodes.BadUserAccessDenied)
        return Caller(login.actor, user.role)

    def _known_users(self) -> dict[str, User]:
        try:
            return self._users.by_name()
        except FileError as error:
            _log.error("No one can log in", cause=str(error))
            raise ServiceError(ua.StatusCodes.BadUserAccessDenied) from error
