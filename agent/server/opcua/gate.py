"""Puts our own checks before every request that asyncua's server handles.

asyncua 2.1 cannot be made safe through its settings. It opens an unencrypted channel to anyone,
for discovery, and then allows a session on it. It validates the certificate that a client names,
and not the channel's. It hands a live session to a new channel before it has checked the login, by
a token that can be guessed. And it lets anyone register servers. A test holds each of these shut.
"""

import asyncio
import math
from typing import Any, cast

from asyncua import Server, ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.permission_rules import USER_TYPES, User, UserRole
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.internal_server import InternalServer
from asyncua.server.uaprocessor import UaProcessor
from asyncua.server.user_managers import UserManager
from asyncua.ua.ua_binary import struct_from_binary

from agent.server.opcua.access import Login, OpenAccess, Peer
from agent.server.opcua.address_space import standard
from agent.server.opcua.controls import Controls
from agent.server.opcua.loop_nodes import LoopAddressSpace
from agent.server.opcua.session import Session
from agent.server.opcua.subscriptions import Subscriptions
from drivers.opcua.security import first_certificate

_Ids, _Codes = ua.ObjectIds, ua.StatusCodes
_FOR_ANYONE = {
    standard(_Ids.GetEndpointsRequest_Encoding_DefaultBinary),
    standard(_Ids.FindServersRequest_Encoding_DefaultBinary),
    standard(_Ids.CloseSecureChannelRequest_Encoding_DefaultBinary),
    standard(_Ids.CloseSessionRequest_Encoding_DefaultBinary),
}
_CREATE_SESSION = standard(_Ids.CreateSessionRequest_Encoding_DefaultBinary)
_ACTIVATE_SESSION = standard(_Ids.ActivateSessionRequest_Encoding_DefaultBinary)
_FOR_USERS = set(map(standard, USER_TYPES))

_CHUNK_BYTES, _MAX_MESSAGE_BYTES = 65_535, 2**21
MAX_CONNECTIONS = 100
MAX_LOGIN_S = 30.0


class _AlreadyChecked(UserManager):
    def get_user(self, *_: Any, **__: Any) -> User:
        return User(UserRole.User)


class _InternalServer(InternalServer):
    access: OpenAccess
    controls: Controls
    subscriptions: Subscriptions

    def __init__(self) -> None:
        super().__init__(_AlreadyChecked())
        # asyncua has no way to be given an address space, and its services already hold this one.
        self.aspace.__class__ = LoopAddressSpace
        LoopAddressSpace.__init__(cast(LoopAddressSpace, self.aspace))

    def create_session(
        self, name: str, user: User | None = None, external: bool = False
    ) -> Session:
        session = Session(self, self.aspace, self.subscription_service, name, User(), external)
        session.controls = self.controls
        session.restrict_subscriptions(self.subscriptions)
        return session


class _Gate(UaProcessor):
    """Checks the requests of one connection."""

    _policy: object = None
    _peer: Peer | None = None
    _login: Login | None = None

    async def _process_message(
        self, typeid: ua.NodeId, requesthdr: ua.RequestHeader, seqhdr: Any, body: Buffer
    ) -> Any:
        await asyncio.sleep(0)  # A client's queue of requests must not keep sampling waiting.
        access = cast(_InternalServer, self.iserver).access
        if typeid not in _FOR_ANYONE:
            access.check_channel(self._remote_peer())
            if typeid == _ACTIVATE_SESSION:
                return await self._activate(access, typeid, requesthdr, seqhdr, body)
            if typeid == _CREATE_SESSION:
                await self._leave_session()
            elif typeid not in _FOR_USERS:
                raise ServiceError(_Codes.BadServiceUnsupported)
            elif self._login is None:
                raise ServiceError(_Codes.BadSessionNotActivated)
            else:
                cast(Session, self.session).caller = access.caller(self._login)
        return await super()._process_message(typeid, requesthdr, seqhdr, body)

    async def _activate(
        self,
        access: OpenAccess,
        typeid: ua.NodeId,
        head: ua.RequestHeader,
        seqhdr: Any,
        body: Buffer,
    ) -> Any:
        session = self.session or self.iserver.lookup_external_session(head.AuthenticationToken)
        if not isinstance(session, Session):
            raise ServiceError(_Codes.BadSessionIdInvalid)
        self._login = None
        login = await access.log_in(self._remote_peer(), self._credentials(session, body))
        if session is not self.session and not login.matches(session.login):
            raise ServiceError(_Codes.BadSessionIdInvalid)
        keep_open = await super()._process_message(typeid, head, seqhdr, body)
        self._login = session.login = login
        return keep_open

    async def _leave_session(self) -> None:
        """Closes the connection's earlier session, which asyncua would leak."""
        self._login = None
        if self.session:
            await self.close()

    def _credentials(self, session: Session, body: Buffer) -> tuple[str, str] | None:
        token = struct_from_binary(ua.ActivateSessionParameters, body.copy()).UserIdentityToken
        if not isinstance(token, ua.UserNameIdentityToken):
            return None
        try:
            name, password = self.iserver.decrypt_user_token(session, token)
        except Exception:
            return token.UserName or "", ""  # It fails just as a wrong password does.
        return name or "", password or ""

    def _remote_peer(self) -> Peer:
        policy = self._connection.security_policy
        is_encrypted = policy.Mode == ua.MessageSecurityMode.SignAndEncrypt
        if not (is_encrypted and self._connection.is_open() and policy.peer_certificate):
            return Peer(self.name[0], None)
        if self._peer is None or self._policy is not policy:
            certificate = first_certificate(policy.peer_certificate)
            self._peer, self._policy = Peer(self.name[0], certificate), policy
        return self._peer


class _Protocol(OPCUAProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if len(self.clients) >= MAX_CONNECTIONS:
            self._drop_oldest_idle()
        super().connection_made(transport)
        if self.processor:
            self.processor = _Gate(self.iserver, transport, self.limits)
            self.processor.set_policies(self.policies)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        # asyncua would go on buffering for whatever size a header claims.
        if len(self._buffer) > 2 * _CHUNK_BYTES and self.transport:
            self.transport.abort()

    def pause_writing(self) -> None:
        """Takes no more requests from a client that leaves its answers unread."""
        if self.transport:
            self.transport.pause_reading()

    def resume_writing(self) -> None:
        if self.transport:
            self.transport.resume_reading()

    def _drop_oldest_idle(self) -> None:
        """Drops the oldest connection with no login, so that idle ones cannot keep an HMI out."""
        for client in self.clients:
            session = client.processor.session if client.processor else None
            if client.transport and not (session and session.is_activated()):
                self.clients.remove(client)
                client.transport.abort()
                return


class _Listener(BinaryServer):
    def _make_protocol(self) -> OPCUAProtocol:
        return _Protocol(
            self.iserver, self._policies, self.clients, self.closing_tasks, self.limits
        )


class GatedServer(Server):
    """Runs asyncua's server with every request checked, and its connections limited."""

    def __init__(self, access: OpenAccess) -> None:
        self._inner = _InternalServer()
        self._inner.access, self._inner.max_connections = access, MAX_CONNECTIONS
        self._inner.max_pending_activation_seconds = MAX_LOGIN_S
        self._inner.subscriptions = Subscriptions(self._inner.subscription_service)
        super().__init__(self._inner)
        chunks = math.ceil(_MAX_MESSAGE_BYTES / _CHUNK_BYTES)
        self.limits = TransportLimits(_CHUNK_BYTES, _CHUNK_BYTES, chunks, _MAX_MESSAGE_BYTES)

    async def listen(self, controls: Controls) -> None:
        """Starts the server, in place of `start`. Raises OSError if the port cannot be opened."""
        self._inner.controls = controls
        await self._setup_server_nodes()
        host, port = self.endpoint.hostname, self.endpoint.port
        assert host and port
        listener = _Listener(self.iserver, host, port, self.limits)
        listener.set_policies(self._policies)
        await listener.start()
        self.bserver = listener
        await self.iserver.start()
