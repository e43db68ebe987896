"""Finds the folder that every Bumpless process on this computer shares, whatever its account."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

HOST_DIR_VARIABLE = "BUMPLESS_HOST_DIR"


def host_folder() -> Path:
    """Returns the folder, having made it if it can. It outlasts a restart of the computer."""
    shared = os.environ.get("PROGRAMDATA", "C:/ProgramData") if os.name == "nt" else "/var/tmp"
    folder = Path(os.environ.get(HOST_DIR_VARIABLE) or Path(shared, "bumpless"))
    with suppress(OSError):
        folder.mkdir(parents=True)
        # Not sticky like its parent, where Linux lets no one open another account's lock.
        folder.chmod(0o777)
    return folder


def file_for(folder: Path, name: str, suffix: str) -> Path:
    """Returns the file that stands for a name, which may hold any characters."""
    return folder / f"bumpless-{hashlib.sha256(name.encode()).hexdigest()[:16]}{suffix}"


def address_of(location: str) -> str:
    """Returns a loop's location without what two site files may say differently of one place."""
    device, _, tag = location.partition(", gain at ")
    device = device.lower().rstrip("/").replace("localhost", "127.0.0.1")
    without_its_type = re.sub(r"^(register \d+) \(.*\)$", r"\1", tag)
    return f"{device}, gain at {without_its_type}"
