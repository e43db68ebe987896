"""Runs the maths in processes of low priority. In a thread it would hold up all sampling."""

import functools
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ParamSpec, TypeVar

import psutil

T = TypeVar("T")
P = ParamSpec("P")

_FITS = ("agent.experiments.methods", "agent.runtime.jobs.retune")


class WorkerPool(Executor):
    """Runs fits in worker processes, and replaces the workers if one dies.

    Only the tests whose fits were running then stop.
    Fits wait in a queue of threads, and not in the pool's. In Python 3.11, a pool that breaks
    while it holds a cancelled fit never answers those behind it.
    """

    def __init__(self, processes: int, modules: Sequence[str] = _FITS, nice: int = 5) -> None:
        """Takes the modules that a worker imports at once, and how far its priority is lowered."""
        self._preparation = modules, nice
        self._must_give_way: Callable[[], bool] = lambda: False
        self._processes = processes
        self._pool = self._new_pool()
        self._queue = ThreadPoolExecutor(processes, "fits")
        self._handing_over = threading.Lock()

    def give_way_when(self, is_heavy: Callable[[], bool]) -> None:
        """Runs fits at idle priority for as long as the sampling load `is_heavy`."""
        self._must_give_way = is_heavy

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        work = functools.partial(fn, *args, **kwargs)
        if self._must_give_way():
            work = functools.partial(_when_a_core_is_free, work)
        return self._queue.submit(lambda: self._hand_over(work).result())

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        self._queue.shutdown(wait, cancel_futures=cancel_futures)
        self._pool.shutdown(wait)

    def kill(self) -> None:
        """Ends the workers without waiting for their work, which may hang on a disk."""
        self._queue.shutdown(wait=False, cancel_futures=True)
        for process in list((self._pool._processes or {}).values()):
            process.kill()
        self._pool.shutdown(wait=False)

    def _hand_over(self, work: Callable[[], T]) -> Future[T]:
        with self._handing_over, _signals_blocked():
            try:
                return self._pool.submit(work)
            except BrokenProcessPool:
                self._pool.shutdown(wait=False)
                self._pool = self._new_pool()
                return self._pool.submit(work)

    def _new_pool(self) -> ProcessPoolExecutor:
        spawn = multiprocessing.get_context("spawn")
        with _signals_blocked():  # This starts multiprocessing's resource tracker.
            pool = ProcessPoolExecutor(self._processes, spawn, _prepare, self._preparation)
        with _signals_blocked():  # Anew, since starting the tracker unblocks SIGINT.
            for _ in range(self._processes):
                pool.submit(int)  # Starts a process now, rather than in the middle of a test.
        return pool


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """Makes the processes that this thread starts deaf to signals, from their first instruction.

    Ctrl-Z goes to the whole process group, and the service could never end while it waited for a
    suspended worker. SIGTERM is left, since a broken pool ends its workers with it.
    """
    if sys.platform == "win32":
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - {signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _prepare(modules: Sequence[str], nice: int) -> None:
    if sys.platform == "win32":
        for number in (signal.SIGINT, signal.SIGBREAK):
            signal.signal(number, signal.SIG_IGN)
    else:
        os.setpgid(0, 0)  # A SIGTERM for the service's group must not fail a fit.
    # A warning on a stalled terminal would hold up the fit. Errors come back with its result.
    with Path(os.devnull).open("wb") as nowhere:
        for descriptor in (1, 2):
            os.dup2(nowhere.fileno(), descriptor)
    threading.Thread(target=_end_with_the_service, daemon=True).start()
    for module in modules:
        importlib.import_module(module)
    with suppress(psutil.Error):
        if sys.platform == "win32":
            psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
        else:
            psutil.Process().nice(psutil.Process().nice() + nice)


def _when_a_core_is_free(work: Callable[[], T]) -> T:
    """Runs the work in Linux's idle class, which alone gives up its core to sampling at once.

    On a busy computer that class starves, and a thread cannot leave it: hence a thread of its own.
    """
    with ThreadPoolExecutor(1, initializer=_join_the_idle_class) as thread:
        return thread.submit(work).result()


def _join_the_idle_class() -> None:
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _end_with_the_service() -> None:
    """Ends this worker with its parent, which it would outlive if that were killed."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
