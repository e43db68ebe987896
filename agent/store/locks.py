"""One writer for each loop, across processes. The system frees the lock of a process that dies."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from agent.store.database import StoreError


class LoopBusyError(Exception):
    pass


@contextmanager
def loop_lock(state_dir: Path, loop: str) -> Iterator[None]:
    # A loop's name may hold characters that a file's name cannot.
    lock = FileLock(state_dir / f"{hashlib.sha256(loop.encode()).hexdigest()[:16]}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout as error:
        raise LoopBusyError(loop) from error
    except OSError as error:
        raise StoreError(f"{state_dir} cannot be used ({error})") from error
    try:
        yield
    finally:
        lock.release()
