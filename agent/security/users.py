"""Keeps the service's users, each with a role and the hash of a password."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Literal

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from filelock import FileLock
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from agent.core.reasons import Reason, Stop
from agent.security.files import read_small, version_of, write_whole
from agent.site.toml_file import FileError, decoded

_MIN_PASSWORD_LENGTH, _MAX_NAME_LENGTH = 8, 64
# Argon2id, small enough in memory for a box that is sampling at the same time.
_HASHER = PasswordHasher(time_cost=3, memory_cost=12_288, parallelism=1)


class Role(StrEnum):
    """Names what a user may do. Each role includes those before it."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"

    def includes(self, other: "Role") -> bool:
        return list(Role).index(self) >= list(Role).index(other)


class User(BaseModel):
    """Holds a user's role, and the Argon2id hash of the password."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    role: Role
    password_hash: str = Field(repr=False)

    @classmethod
    def with_password(cls, role: Role, password: str) -> "User":
        if len(password) < _MIN_PASSWORD_LENGTH:
            seen = f"the password has fewer than {_MIN_PASSWORD_LENGTH} characters."
            raise Stop(Reason.BAD_USAGE, seen, "Choose a longer one.")
        return cls(role=role, password_hash=_HASHER.hash(password))


class _UsersFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal[1] = 1
    users: dict[str, User] = {}


class Users:
    """Reads and edits users.json. A change to the file counts at once."""

    def __init__(self, security_dir: Path) -> None:
        self.path = security_dir / "users.json"
        self._version: object = None
        self._users: dict[str, User] = {}

    def by_name(self) -> dict[str, User]:
        if (version := version_of(self.path)) != self._version:
            self._users, self._version = self._read() if version else {}, version
        return self._users

    def save(self, name: str, user: User) -> None:
        if not (0 < len(name) <= _MAX_NAME_LENGTH and name.isprintable() and name == name.strip()):
            remedy = f"Use up to {_MAX_NAME_LENGTH} characters, with no space at either end."
            raise Stop(Reason.BAD_USAGE, f"{name!r} will not do as a name.", remedy)
        with self._editing() as users:
            users[name] = user

    def remove(self, name: str) -> None:
        with self._editing() as users:
            users.pop(name, None)

    @contextmanager
    def _editing(self) -> Iterator[dict[str, User]]:
        try:
            with FileLock(self.path.with_suffix(".lock"), timeout=10):
                users = dict(self.by_name())
                yield users
                write_whole(self.path, _UsersFile(users=users).model_dump_json(indent=2).encode())
        except OSError as error:
            raise FileError(self.path, [f"cannot be locked ({error})."]) from error

    def _read(self) -> dict[str, User]:
        data = read_small(self.path, "Run this as the user that runs the service.")
        try:
            return _UsersFile.model_validate_json(decoded(data)).users
        except ValidationError:  # Its text would show the hashes.
            problem = (
                "is damaged, or from a newer Bumpless. Restore it, or remove it and start anew."
            )
            raise FileError(self.path, [problem]) from None


def is_password_of(user: User | None, password: str) -> bool:
    """Checks a password, and takes as long for a user who does not exist."""
    if user is None:
        _HASHER.hash(secrets.token_hex())
        return False
    try:
        return _HASHER.verify(user.password_hash, password)
    except (VerificationError, InvalidHashError):
        return False
