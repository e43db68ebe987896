"""Loads the certificates and secrets that a connection's keys name."""

import os
from pathlib import Path

from agent.core.remedies import Action
from agent.security.certificates import load_certificate, load_key_pair, own_key_pair
from agent.security.files import read_small
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError, decoded
from agent.site.wiring import OpcUaConnection, Secret
from drivers.opcua.security import KeyPair, Password, Security


def security_for(site: SiteFile, name: str) -> Security | None:
    """Returns a connection's credentials, or None if it is not encrypted."""
    keys = site.site.connections[name]
    if not isinstance(keys, OpcUaConnection) or not keys.server_certificate:
        return None

    def key_pair(certificate: str | None, key: str | None) -> KeyPair | None:
        if not (certificate and key):
            return None
        password = _secret(site, f"connections.{name}.key_password", keys.key_password)
        return load_key_pair(site.resolve(certificate), site.resolve(key), password)

    remedy = f"{Action('pin', (str(site.path), name))} fetches it."
    pinned = load_certificate(site.resolve(keys.server_certificate), remedy)
    own = key_pair(keys.certificate, keys.private_key) or own_key_pair(site.security_dir)
    password = _secret(site, f"connections.{name}.password", keys.password)
    by_password = Password(keys.user, password) if keys.user and password else None
    login = by_password or key_pair(keys.user_certificate, keys.user_private_key)
    assert keys.security != "none"
    return Security(keys.security or "basic256sha256", own, pinned, login)


def secret_in(path: Path) -> str:
    """Reads a file's secret, without the line end that an editor adds."""
    secret = decoded(read_small(path)).strip("\n")
    if not secret or "\n" in secret or "\N{REPLACEMENT CHARACTER}" in secret:
        raise FileError(path, ["must hold the secret alone, on one line, in UTF-8."])
    return secret


def _secret(site: SiteFile, key: str, place: Secret | None) -> str | None:
    if place is None:
        return None
    if place.file:
        try:
            return secret_in(site.resolve(place.file))
        except FileError:
            problem = "its file cannot be read, or is not one line of UTF-8. Check the path"
    elif secret := os.environ.get(place.env or ""):
        return secret
    else:
        problem = "its environment variable is not set. Set it"
    raise FileError(site.path, [f"{key}: {problem}."])
