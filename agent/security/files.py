"""Reads and writes the files of the security folder, so that none is ever seen half written."""

import os
import tempfile
from pathlib import Path

from agent.site.toml_file import FileError

_MAX_BYTES = 1_000_000


def read_small(path: Path, remedy: str = "Check the name.") -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise FileError(path, [f"cannot be read ({error.strerror}). {remedy}"]) from error
    if len(data) > _MAX_BYTES:
        raise FileError(path, ["is over 1 MB. Check the name."])
    return data


def write_whole(path: Path, data: bytes, *, public: bool = False) -> None:
    """Replaces a file in one step. Unless it is `public`, only its owner can read it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(dir=path.parent, suffix=".tmp")
        draft = Path(name)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(handle)
            if public:
                draft.chmod(0o644)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Run this as the user that runs the service."
        raise FileError(path, [f"cannot be written ({error.strerror}). {remedy}"]) from error


def version_of(path: Path) -> tuple[int, ...] | None:
    """Returns a value that changes when the file does, or None if there is no file."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_ctime_ns, found.st_mtime_ns, found.st_size
