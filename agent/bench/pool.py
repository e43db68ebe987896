"""Runs a benchmark's cases on every core."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class BenchPool:
    """Maps a function over cases in worker processes, with the front end's logging and progress."""

    set_up_worker: Callable[[], None]
    """Runs first in each process, and so must be picklable."""
    with_progress: Callable[[Iterable[Any], str, int], Iterable[Any]]
    """Takes the results, a title and their count, and passes the results on."""

    def map(self, function: Callable[[T], R], cases: Sequence[T], title: str) -> Iterator[R]:
        """Yields the results in the order of the cases."""
        pool = ProcessPoolExecutor(
            mp_context=multiprocessing.get_context("spawn"), initializer=self.set_up_worker
        )
        try:
            yield from self.with_progress(pool.map(function, cases), title, len(cases))
        finally:
            pool.shutdown(cancel_futures=True)
