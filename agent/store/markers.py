"""Marks each open journal entry in the host's shared folder too, under the loop's address.

A process with another state_dir, or one whose journal is lost, learns from a marker that the values
which it finds are a test's. Any account can write there, so a marker only ever causes a refusal.
"""

import json
import os
import secrets
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, TypeAdapter

from agent.store.host_folder import address_of, file_for

_MAX_BYTES = 2_000_000
# Another account could leave a link or a pipe under a marker's name.
_CAREFULLY = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
_WRITE = TypeAdapter(tuple[str, float])


class Marker(BaseModel):
    """Holds a marker file: its first line, and each further line as one of `writes`."""

    run: str
    loop: str
    state_dir: str
    originals: dict[str, float]
    writes: list[tuple[str, float]] = []


class Markers:
    """Writes and reads markers. It never raises, and without a folder it does nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def put(
        self, location: str, run: str, loop: str, state_dir: Path, originals: Mapping[str, float]
    ) -> None:
        if path := self._path(location):
            head = {"run": run, "loop": loop, "state_dir": str(state_dir), "originals": originals}
            draft = path.with_suffix(f".{secrets.token_hex(4)}")
            with suppress(OSError):
                try:
                    with draft.open("x") as file:
                        file.write(f"{json.dumps(head)}\n")
                        if sys.platform != "win32":  # Not by name, which may be a link by now.
                            os.fchmod(file.fileno(), 0o644)
                    draft.replace(path)
                finally:
                    draft.unlink(missing_ok=True)

    def add_write(self, location: str, tag: str, value: float) -> None:
        if path := self._path(location):
            with suppress(OSError), open(path, "a", opener=_existing) as file:
                file.write(f"{json.dumps([tag, value])}\n")

    def read(self, location: str) -> Marker | None:
        if (path := self._path(location)) is None:
            return None
        try:
            with open(path, "rb", opener=_existing) as file:
                # What follows the last line end was cut short.
                head, *writes, _ = (file.read(_MAX_BYTES) or b"").split(b"\n")
            written = [_WRITE.validate_json(line) for line in writes]
            return Marker.model_validate_json(head).model_copy(update={"writes": written})
        except (OSError, ValueError):
            return None

    def remove(self, location: str, run: str) -> None:
        """Removes a run's marker, but not that of a later run on the same loop."""
        path, marker = self._path(location), self.read(location)
        if path and marker and marker.run == run:
            with suppress(OSError):
                path.unlink()

    def _path(self, location: str) -> Path | None:
        return file_for(self._folder, address_of(location), ".open") if self._folder else None


def _existing(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_CREAT | _CAREFULLY)
