"""Sets up encryption and login toward an OPC UA server whose certificate is pinned."""

from dataclasses import dataclass, field

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from drivers.base import LinkError, Policy, UnpinnedServerError

_POLICIES: dict[Policy, type[security_policies.SecurityPolicy]] = {
    "basic256sha256": security_policies.SecurityPolicyBasic256Sha256,
    "aes128-sha256-rsaoaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "aes256-sha256-rsapss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}
_ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignature")
_CERTIFICATE_REFUSALS = ("BadCertificate", "BadSecurityChecksFailed")


@dataclass(frozen=True)
class KeyPair:
    """Holds a certificate and its private key."""

    certificate: x509.Certificate
    key: RSAPrivateKey = field(repr=False)

    @property
    def application_uri(self) -> str | None:
        try:
            names = self.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        except x509.ExtensionNotFound:
            return None
        return next(iter(names.value.get_values_for_type(x509.UniformResourceIdentifier)), None)


@dataclass(frozen=True)
class Password:
    """Holds a user's login."""

    user: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Security:
    """Holds all that a client needs for a signed and encrypted session."""

    policy: Policy
    own: KeyPair
    server_certificate: x509.Certificate
    login: Password | KeyPair | None = None

    def apply_to(self, client: Client) -> None:
        """Configures a client directly, since `set_security` would parse the key each time."""
        own, login = self.own, self.login
        client.application_uri = own.application_uri or client.application_uri
        policy = _POLICIES[self.policy](
            self.server_certificate, own.certificate, own.key, _ENCRYPTED
        )
        client.security_policy = policy  # type: ignore[assignment]
        client.uaclient.set_security(policy)
        if isinstance(login, Password):
            client.set_user(login.user)
            client.set_password(login.password)
        elif login:
            client.user_certificate, client.user_private_key = login.certificate, login.key


@dataclass(frozen=True)
class Offer:
    """Holds the certificate and the security that a server offers to anyone who asks."""

    certificate: x509.Certificate | None
    policies: tuple[Policy, ...]
    """Those with which it both signs and encrypts."""
    is_open: bool


async def offer_of(endpoint: str, timeout_s: float) -> Offer:
    client = Client(endpoint, timeout_s)
    try:
        offered = await client.connect_and_get_server_endpoints()
        chain = next((each.ServerCertificate for each in offered if each.ServerCertificate), None)
        certificate = first_certificate(chain) if chain else None
    except Exception as error:  # asyncua raises many kinds, bare Exception among them.
        raise LinkError(f"no answer from {endpoint} ({str(error) or 'not in time'})") from error
    finally:
        client.disconnect_socket()
    uris = {each.SecurityPolicyUri for each in offered if each.SecurityMode == _ENCRYPTED}
    policies = tuple(name for name, policy in _POLICIES.items() if policy.URI in uris)
    is_open = any(each.SecurityMode == ua.MessageSecurityMode.None_ for each in offered)
    return Offer(certificate, policies, is_open)


def first_certificate(chain: bytes) -> x509.Certificate:
    """Returns the leaf of a DER chain, whose header gives its length."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


def refusal_in(error: Exception) -> str | None:
    """Returns the cause and its remedy, if the server said why it gives no session."""
    name = type(error).__name__
    if name.startswith(_LOGIN_REFUSALS):
        return f"it refused the login with {name}; check the user and their password or certificate"
    if name.startswith(_CERTIFICATE_REFUSALS):
        return f"it refused our certificate with {name}; add that to its trust list"
    return None


def mismatch(offer: Offer, security: Security | None) -> LinkError | None:
    """Returns the error if the offer does not suit the security.

    A wrong pinned certificate otherwise shows only as a time-out.
    """
    if security is None:
        cause = "it insists on encryption, so its certificate must be pinned"
        return None if offer.is_open else UnpinnedServerError(cause)
    if security.policy not in offer.policies:
        offered = ", ".join(offer.policies) or "none"
        return LinkError(f"it does not offer {security.policy}, but {offered}")
    if offer.certificate != security.server_certificate:
        return UnpinnedServerError(
            "its certificate is not the pinned one; if it was renewed, pin it again"
        )
    return None
