"""Allows one writer for each loop, across processes. The system frees a dead process's lock."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from agent.store.host_folder import file_for


class LoopBusyError(Exception):
    """Reports that another process holds a loop's lock."""


class GroupBusyError(Exception):
    """Reports that another loop of a group is being moved."""


@contextmanager
def loop_lock(folder: Path, loop: str) -> Iterator[bool]:
    """Yields False if the folder takes no lock file: a read-only disk must not block a restore."""
    # Whoever comes next may be another user.
    lock = FileLock(file_for(folder, loop, ".lock"), mode=0o666)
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
