"""Runs a benchmark's cases on every core, and shows its figures."""

import functools
import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

import numpy as np
from rich.progress import track

from agent.cli import output
from agent.cli.logs import configure_logging
from agent.core.results import Result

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


def percentile(values: Iterable[float], percent: float) -> float | None:
    listed = list(values)
    return float(np.percentile(listed, percent)) if listed else None


def report(
    figures: Mapping[str, float | None], results: Mapping[str, Result], as_json: bool
) -> int:
    misses = {name: result.reason for name, result in results.items() if result.reason}
    if as_json:
        output.print_json({"format": 1, **figures, "no_proposal": misses})
        return output.OK
    show_figures(figures)
    for name, reason in misses.items():
        output.say(f"No proposal for {name}: {reason}")
    return output.OK


def show_figures(figures: Mapping[str, float | None]) -> None:
    table = output.plain_table("Figure", "Value")
    for name, value in figures.items():
        table.add_row(name, "none" if value is None else f"{value:.5g}")
    output.console().print(table)
