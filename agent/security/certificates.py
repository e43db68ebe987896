"""Reads X.509 certificates and their keys, and creates this installation's own."""

import ipaddress
import socket
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from agent.core.remedies import Action
from agent.security.files import read_small, write_whole
from agent.site.toml_file import FileError, decoded
from drivers.opcua.security import KeyPair, first_certificate

CERTIFICATE_FILE, KEY_FILE = "certificate.der", "private-key.pem"
_KEY_BITS = 2048
_DER_SEQUENCE = b"\x30\x82"
# A PLC's clock may be in another time zone, or just wrong.
_VALID_BEFORE_NOW = timedelta(days=1)


def load_certificate(path: Path, remedy: str = "Check the name.") -> x509.Certificate:
    """Reads a certificate as DER or PEM, whatever its name. Of a chain it takes the first."""
    data = read_small(path, remedy)
    try:
        if data.startswith(_DER_SEQUENCE):
            return first_certificate(data)
        return x509.load_pem_x509_certificate(decoded(data).encode())
    except (ValueError, x509.InvalidVersion) as error:
        problem = "is no certificate. Export it as DER or PEM, without its private key."
        raise FileError(path, [problem]) from error


def load_key_pair(certificate_path: Path, key_path: Path, password: str | None) -> KeyPair:
    certificate, data = load_certificate(certificate_path), read_small(key_path)
    try:
        key = _private_key(data, password)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        problem = "is no private key in PEM or DER, or key_password is missing or wrong."
        raise FileError(key_path, [problem]) from None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise FileError(key_path, ["is no RSA key, which the security policies need."])
    if key.public_key() != certificate.public_key():
        raise FileError(key_path, [f"is not the key of {certificate_path}."])
    return KeyPair(certificate, key)


def own_key_pair(folder: Path) -> KeyPair:
    load_certificate(folder / CERTIFICATE_FILE, f"{Action('cert', ('SITE',))} creates it.")
    return load_key_pair(folder / CERTIFICATE_FILE, folder / KEY_FILE, None)


def new_key_pair(hosts: Iterable[str] = (), days: int = 365) -> KeyPair:
    """Creates a self-signed pair, as OPC UA asks of an application that is server and client."""
    key = rsa.generate_private_key(65537, _KEY_BITS)
    host, now = _ascii(socket.gethostname()), datetime.now(UTC)
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"Bumpless@{host}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Bumpless"),
        ]
    )
    names = [x509.UniformResourceIdentifier(f"urn:{host}:bumpless")]
    addresses = map(_address, dict.fromkeys([*hosts, host, "localhost", "127.0.0.1"]))
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    # To sign, to encipher and, being its own issuer, to sign certificates.
    usage = x509.KeyUsage(True, True, True, True, False, True, False, False, False)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(),
        now - _VALID_BEFORE_NOW, now + timedelta(days=days),
    )  # fmt: skip
    for extension, is_critical in (
        (x509.SubjectAlternativeName([*names, *addresses]), False),
        (x509.BasicConstraints(ca=False, path_length=None), True),
        (usage, True),
        (x509.ExtendedKeyUsage(purposes), False),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False),
    ):
        builder = builder.add_extension(extension, is_critical)
    return KeyPair(builder.sign(key, hashes.SHA256()), key)


def save_key_pair(pair: KeyPair, folder: Path) -> None:
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    write_whole(folder / KEY_FILE, pair.key.private_bytes(*form, serialization.NoEncryption()))
    save_certificate(pair.certificate, folder / CERTIFICATE_FILE)


def save_certificate(certificate: x509.Certificate, path: Path) -> None:
    is_pem = path.suffix.lower() == ".pem"
    encoding = serialization.Encoding.PEM if is_pem else serialization.Encoding.DER
    write_whole(path, certificate.public_bytes(encoding), public=True)


def thumbprint(certificate: x509.Certificate) -> str:
    """Returns the SHA-1 that OPC UA tools show. Trust compares whole certificates, not this."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def name_of(certificate: x509.Certificate) -> str:
    """Returns the common name, cut short and without control characters, as anyone can set it."""
    try:
        names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    except ValueError:
        names = []
    name = str(names[0].value) if names else "no name"
    return "".join(letter if letter.isprintable() else "?" for letter in name[:64])


def is_in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def described(certificate: x509.Certificate) -> str:
    dates = (f"{certificate.not_valid_before_utc:%F}", f"{certificate.not_valid_after_utc:%F}")
    validity = f"valid until {dates[1]}"
    if not is_in_date(certificate):
        validity = f"NOT VALID NOW, only from {dates[0]} to {dates[1]}"
    return f"{thumbprint(certificate)}  {name_of(certificate)}, {validity}"


def _private_key(data: bytes, password: str | None) -> object:
    """Loads a key, first without the password: one serves two keys, and one may need none."""
    is_der = data.startswith(_DER_SEQUENCE)
    load = serialization.load_der_private_key if is_der else serialization.load_pem_private_key
    data = data if is_der else decoded(data).encode()
    try:
        return load(data, None)
    except TypeError:
        return load(data, (password or "").encode())


def _address(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(_ascii(host))


def _ascii(host: str) -> str:
    return host.encode("idna").decode()
