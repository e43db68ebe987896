"""One writer for each loop, across processes. The system frees the lock of a process that dies."""

import hashlib
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


class LoopBusyError(Exception):
    pass


class GroupBusyError(Exception):
    pass


def host_lock_dir() -> Path | None:
    try:
        return Path(tempfile.gettempdir())
    except OSError:  # No folder can be written, as on a full disk.
        return None


@contextmanager
def loop_lock(folder: Path, loop: str) -> Iterator[bool]:
    """Yields False if the folder takes no lock file: a read-only disk must not block a restore."""
    # A loop's name may hold characters that a file's name cannot.
    name = f"bumpless-{hashlib.sha256(loop.encode()).hexdigest()[:16]}.lock"
    lock = FileLock(folder / name, mode=0o666)  # Whoever comes next may be another user.
    with suppress(OSError):
        try:
            lock.acquire(blocking=False)
        except Timeout as error:
            raise LoopBusyError(loop) from error
    try:
        yield lock.is_locked
    finally:
        lock.release()


@contextmanager
def group_locks(folder: Path, groups: Iterable[str]) -> Iterator[None]:
    with ExitStack() as locks:
        for group in groups:
            try:
                locks.enter_context(loop_lock(folder, f"group\0{group}"))
            except LoopBusyError as error:
                raise GroupBusyError(group) from error
        yield
