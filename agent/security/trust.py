"""Keeps the client certificates that may connect, and those that were turned away."""

import re
from contextlib import suppress
from pathlib import Path

import structlog
from cryptography import x509

from agent.security.certificates import (
    described,
    is_in_date,
    load_certificate,
    save_certificate,
    thumbprint,
)
from agent.security.files import version_of
from agent.site.toml_file import FileError

_MAX_REJECTED = 50
_MIN_DIGITS = 8

_log = structlog.get_logger()


def is_start_of_thumbprint(typed: str, certificate: x509.Certificate) -> bool:
    """Returns whether the text begins the thumbprint, in any of the forms that tools print."""
    digits = re.sub(r"[\s:]", "", typed).upper()
    return len(digits) >= _MIN_DIGITS and thumbprint(certificate).startswith(digits)


class CertificateFolder:
    """Holds a folder of certificates. A file that is added or removed counts at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._loaded: dict[Path, tuple[object, x509.Certificate | None]] = {}

    def certificates(self) -> dict[Path, x509.Certificate]:
        """Returns the certificates by their files, oldest first."""
        paths = (path for path in self.path.glob("*") if path.suffix != ".tmp")
        versions = {path: version for path in paths if (version := version_of(path))}
        self._loaded = {
            path: (versions[path], self._load(path, versions[path]))
            for path in sorted(versions, key=lambda path: versions[path][2])
        }
        return {path: each for path, (_, each) in self._loaded.items() if each}

    def holds(self, certificate: x509.Certificate) -> bool:
        """Returns whether the folder has it. For a known one, that takes one stat call."""
        for path, (version, each) in self._loaded.items():
            if each == certificate and version == version_of(path):
                return True
        return certificate in self.certificates().values()

    def matching(self, typed: str) -> set[x509.Certificate]:
        return {c for c in self.certificates().values() if is_start_of_thumbprint(typed, c)}

    def add(self, certificate: x509.Certificate) -> None:
        save_certificate(certificate, self.path / f"{thumbprint(certificate)}.der")

    def remove(self, certificate: x509.Certificate) -> None:
        for path in [path for path, each in self.certificates().items() if each == certificate]:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise FileError(path, [f"cannot be removed ({error.strerror})."]) from error

    def _load(self, path: Path, version: object) -> x509.Certificate | None:
        if path in self._loaded and self._loaded[path][0] == version:
            return self._loaded[path][1]
        try:
            return load_certificate(path)
        except FileError as error:
            _log.warning("A file is left out", cause=str(error))
            return None


class TrustList:
    """Decides which clients may connect."""

    def __init__(self, security_dir: Path) -> None:
        self.trusted = CertificateFolder(security_dir / "trusted")
        self.rejected = CertificateFolder(security_dir / "rejected")

    def admits(self, certificate: x509.Certificate) -> bool:
        """Returns whether the client may connect. A stranger is kept, to be trusted later."""
        if self.trusted.holds(certificate):
            return is_in_date(certificate)
        if not self.rejected.holds(certificate):
            _log.warning("An untrusted client was turned away", client=described(certificate))
            with suppress(FileError):
                for oldest in list(self.rejected.certificates().values())[: 1 - _MAX_REJECTED]:
                    self.rejected.remove(oldest)
                self.rejected.add(certificate)
        return False

    def trust(self, certificate: x509.Certificate) -> None:
        self.trusted.add(certificate)
        self.rejected.remove(certificate)
