"""Sets the operator's OPC UA server up, and takes it down again."""

import asyncio
import importlib.metadata
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import structlog
from asyncua import ua

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.security.certificates import described, is_in_date, own_key_pair
from agent.security.trust import TrustList
from agent.security.users import Users
from agent.server.opcua.access import GuardedAccess, OpenAccess
from agent.server.opcua.address_space import build
from agent.server.opcua.controls import Controls
from agent.server.opcua.gate import GatedServer
from agent.server.opcua.publisher import Publisher
from agent.service.service import Service
from agent.site.loader import SiteFile
from agent.store.audit import Audit
from drivers.opcua.security import KeyPair

_POLICIES = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]
_PRODUCT_URI = "urn:bumpless:service"

_log = structlog.get_logger()


@asynccontextmanager
async def serve_opcua(site: SiteFile, service: Service) -> AsyncIterator[None]:
    server = await _new_server(site, Audit(service.shared.database))
    await build(server, service)
    publisher = await Publisher.of(server, service)
    try:
        await server.listen(Controls(service, publisher))
    except OSError as error:
        seen = f"{site.site.server.endpoint} cannot be opened ({error.strerror or error})."
        remedy = "Stop what is using it, or change endpoint under [server]."
        raise Stop(Reason.BAD_USAGE, seen, remedy) from error
    publishing = asyncio.ensure_future(publisher.run())
    try:
        yield
    finally:
        await publisher.catch_up()
        if server.iserver.subscription_service.subscriptions:
            await asyncio.sleep(1.0)  # For the last events to go out.
        publishing.cancel()
        await server.stop()


async def _new_server(site: SiteFile, audit: Audit) -> GatedServer:
    if site.site.server.insecure:
        server, uri = GatedServer(OpenAccess()), None
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
    else:
        own = own_key_pair(site.security_dir)
        server, uri = _secure_server(site, own, audit), own.application_uri
    await server.init()
    await server.set_application_uri(uri or f"urn:{socket.gethostname()}:bumpless")
    server.set_endpoint(site.site.server.endpoint)
    server.set_server_name("Bumpless")
    server.product_uri, server.application_type = _PRODUCT_URI, ua.ApplicationType.Server
    version = importlib.metadata.version("bumpless")
    await server.set_build_info(
        _PRODUCT_URI, "Bumpless", "Bumpless", version, "", datetime.now(UTC)
    )
    return server


def _secure_server(site: SiteFile, own: KeyPair, audit: Audit) -> GatedServer:
    trust, users = TrustList(site.security_dir), Users(site.security_dir)
    if not is_in_date(own.certificate):
        renew = Action("cert", options=(Option("renew"),))
        _log.warning(f"Renew with {renew}", certificate=described(own.certificate))
    if not users.by_name():
        _log.warning(f"No one can log in yet. {Action('user')} adds a user")
    if not trust.trusted.certificates():
        _log.warning(f"No client is trusted yet. Let one try, then run {Action('trust')}")
    server = GatedServer(GuardedAccess(trust, users, audit))
    server.iserver.certificate, server.iserver.private_key = own.certificate, own.key
    server.set_security_policy(_POLICIES)
    server.set_identity_tokens([ua.UserNameIdentityToken])
    return server
