"""Runs a benchmark's cases on every core, and shows its figures."""

import functools
import multiprocessing
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from rich.progress import track

from agent.cli import output
from agent.cli.logs import configure_logging

T = TypeVar("T")
R = TypeVar("R")


def on_every_core(function: Callable[[T], R], cases: Sequence[T], title: str) -> Iterator[R]:
    progress = output.console(stderr=True)
    pool = ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"),
        initializer=functools.partial(configure_logging, quiet=True),
    )
    try:
        results, hidden = pool.map(function, cases), not progress.is_terminal
        yield from track(results, title, len(cases), console=progress, disable=hidden)
    finally:
        pool.shutdown(cancel_futures=True)


def show_figures(figures: Mapping[str, float | None]) -> None:
    table = output.plain_table("Figure", "Value")
    for name, value in figures.items():
        table.add_row(name, "none" if value is None else f"{value:.5g}")
    output.console().print(table)
