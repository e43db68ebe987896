"""Bounds the work of a simulation. docs/reference/simulator.md states the limits."""

from collections.abc import Iterator

import numpy as np

from agent.site.cross_checks import sample_time_problems
from agent.site.validation import Problem
from hil_sim.spec import LoopSpec, SlaveSpec, ValveSpec

_MAX_TEST_SCANS = 2_000_000
_MAX_DEAD_TIME_SCANS = 100_000
_MAX_ORDER = 50
_MAX_FAULT_STRIKES = 100_000
# Of a pole times the scan time. Beyond these, one scan of the plant overflows.
_MAX_POLE_PER_SCAN = 1e9
_MAX_UNSTABLE_POLE_PER_SCAN = 10.0


def simulation_problems(spec: LoopSpec, max_duration_s: float) -> Iterator[Problem]:
    """Yields what would make a simulation of a valid file endless, huge or meaningless."""
    scan_s = spec.controller.scan_s
    if too_fast := list(sample_time_problems("controller.scan_s", scan_s)):
        yield from too_fast
        return
    for key, time_s, max_scans in (
        ("limits.max_duration_s", max_duration_s, _MAX_TEST_SCANS),
        ("controller.running_for_s", spec.controller.running_for_s, _MAX_TEST_SCANS),
        ("sensor.delay_s", spec.sensor.delay_s, _MAX_DEAD_TIME_SCANS),
        ("plant.delay_s", spec.plant.delay_s, _MAX_DEAD_TIME_SCANS),
        ("controller.dead_time_s", spec.controller.dead_time_s or 0.0, _MAX_DEAD_TIME_SCANS),
    ):
        if time_s > max_scans * scan_s:
            seen = f"{time_s:g} s is over the limit of {max_scans:,} scans"
            yield key, f"{seen}. Lower it to {max_scans * scan_s:g}, or raise scan_s"
    if problem := _pole_problem(spec.plant.den, scan_s):
        yield "plant.den", problem
    strikes = sum(max_duration_s / fault.every_s for fault in spec.faults if fault.every_s)
    if strikes > _MAX_FAULT_STRIKES:
        seen = f"would strike {strikes:,.0f} times in max_duration_s"
        yield "faults", f"{seen}, and the limit is {_MAX_FAULT_STRIKES:,}. Raise every_s"


def slave_problems(master: LoopSpec, slave: SlaveSpec, max_duration_s: float) -> Iterator[Problem]:
    """Yields the same for a cascade's slave, and the keys that mean nothing in a cascade."""
    if master.valve != ValveSpec():
        yield "valve", "belongs to the slave, in a cascade. Rename it to [slave.valve]"
    if slave.controller.running_for_s:
        yield "slave.controller.running_for_s", "is set for both loops by the master. Move it there"
    start = slave.controller.model_copy(update={"running_for_s": master.controller.running_for_s})
    as_it_runs = slave.model_copy(update={"controller": start})
    for key, text in simulation_problems(as_it_runs, max_duration_s):
        is_the_masters = key in ("limits.max_duration_s", "controller.running_for_s")
        yield (key, f"for the slave, {text}") if is_the_masters else (f"slave.{key}", text)


def _pole_problem(den: tuple[float, ...], scan_s: float) -> str | None:
    if (order := len(den) - 1) > _MAX_ORDER:
        return f"is of order {order}, and the limit is {_MAX_ORDER}. Put the small lags in delay_s"
    poles_per_scan = np.roots(den) * scan_s
    if np.any(np.abs(poles_per_scan) > _MAX_POLE_PER_SCAN):
        limit = f"{1 / _MAX_POLE_PER_SCAN:g} scans"
        return f"has a time constant under the limit of {limit}. Leave that lag out"
    if np.any(poles_per_scan.real > _MAX_UNSTABLE_POLE_PER_SCAN):
        limit = f"{1 / _MAX_UNSTABLE_POLE_PER_SCAN:g} scans"
        return f"has an unstable time constant under the limit of {limit}. Check its signs"
    return None
