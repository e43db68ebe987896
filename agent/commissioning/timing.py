"""Measures how long a reading takes, and how often PV has a new value.

A PV that changes less than twice in the watch gives no update rate. One that moves by single counts
gives only an upper bound.
"""

import asyncio
import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from agent.commissioning.hint import Hint
from agent.controller.block import Block
from drivers.base import Driver

Point = tuple[float, float]
"""A time in seconds, and a raw PV."""

_MAX_TIMED_READS, _MAX_TIMING_S = 5, 1.0
_MAX_WATCH_S, _ENOUGH_CHANGES = 5.0, 12
_MIN_PAUSE_S, _MAX_PAUSE_S = 0.01, 0.1
_MAX_SAMPLES_PER_UPDATE = 3.0


@dataclass(frozen=True)
class Latency:
    """Holds the time to read all of a loop's tags, once connected. Its fields are JSON keys."""

    least_s: float
    median_s: float
    most_s: float


@dataclass(frozen=True)
class PvUpdates:
    """Holds how often PV had a new value. Its fields are JSON keys."""

    watched_s: float
    changes: int
    period_s: float | None = None
    is_upper_bound: bool = False
    """PV may be updated more often than the readings, or its resolution, could show."""


async def time_reads(block: Block, loops: int = 1) -> Latency:
    """Times a few readings of the whole loop, in its share of the time of a connection's `loops`.

    It goes on past that share while the link seems too slow, since one reading may be unlucky.
    """
    now_s, took_s = asyncio.get_running_loop().time, list[float]()
    while len(took_s) < _MAX_TIMED_READS and sum(took_s) < _MAX_TIMING_S:
        asked_s = now_s()
        took_s.append((await block.read()).time_s - asked_s)
        if sum(took_s) > _MAX_TIMING_S / loops and min(took_s) <= block.loop.sample_time_s:
            break
    return Latency(min(took_s), statistics.median(took_s), max(took_s))


async def watch_pv(block: Block, driver: Driver[Any]) -> PvUpdates | None:
    """Reads PV alone, and faster than a test would. Returns None if it cannot be read."""
    pause_s = min(max(block.loop.sample_time_s / 2, _MIN_PAUSE_S), _MAX_PAUSE_S)
    now_s, points = asyncio.get_running_loop().time, list[Point]()
    end_s = now_s() + _MAX_WATCH_S
    while now_s() < end_s and len(_changes(points)) < _ENOUGH_CHANGES:
        (pv,) = await driver.read([block.addresses["pv"]])
        if pv.fault:
            return None
        points.append((now_s(), pv.value))
        await asyncio.sleep(pause_s)
    return updates_in(points)


def updates_in(points: Sequence[Point]) -> PvUpdates:
    """Estimates the update period from the shortest gaps between changes."""
    changes, watched_s = _changes(points), points[-1][0] - points[0][0]
    if len(changes) < 2:
        return PvUpdates(watched_s, len(changes))
    # An update may repeat the value before it, which lengthens some gaps and shortens none.
    gaps_s = sorted(_gaps_s(changes))
    short_s = gaps_s[len(gaps_s) // 4]
    period_s = statistics.mean(gap_s for gap_s in gaps_s if gap_s <= 1.5 * short_s)
    jumps = [abs(jump) for _, jump in changes]
    moves_by_single_counts = math.isclose(min(jumps), max(jumps), rel_tol=0.01)
    # On a connection that many loops share, the readings come in bursts.
    pauses_s = _gaps_s(points)
    outruns_the_readings = period_s < max(1.5 * statistics.median(pauses_s), *pauses_s)
    return PvUpdates(
        watched_s, len(changes), period_s, moves_by_single_counts or outruns_the_readings
    )


def _changes(points: Sequence[Point]) -> list[Point]:
    """Returns when PV changed, and by how much."""
    return [(at_s, pv - was) for (_, was), (at_s, pv) in itertools.pairwise(points) if pv != was]


def _gaps_s(points: Sequence[Point]) -> list[float]:
    return [later_s - earlier_s for (earlier_s, _), (later_s, _) in itertools.pairwise(points)]


def timing_hints(
    sample_time_s: float, latency: Latency | None, updates: PvUpdates | None
) -> Iterator[Hint]:
    """Yields a hint if the link, or PV's updates, are too slow for the sample time."""
    if latency and latency.least_s > sample_time_s:
        yield Hint(
            "slow-link",
            [],
            f"a reading takes {latency.median_s:.2g} s, longer than sample_time_s = "
            f"{sample_time_s:g}. Raise sample_time_s, or make the link faster.",
        )
    period_s = updates.period_s if updates and not updates.is_upper_bound else None
    if period_s and period_s >= _MAX_SAMPLES_PER_UPDATE * sample_time_s:
        yield Hint(
            "slow-pv",
            ["pv"],
            f"PV has a new value only every {period_s:.2g} s, so at sample_time_s = "
            f"{sample_time_s:g} most samples repeat the one before. Raise sample_time_s to about "
            f"{period_s:.2g}, or have the transmitter, the block or the server update faster.",
        )
