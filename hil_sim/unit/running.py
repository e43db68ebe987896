"""Runs the unit: live on a caller's clock, or through its past for a historian's export."""

import math
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta

from hil_sim.blocks.base import AUTO, CASCADE, MANUAL
from hil_sim.cascade import CascadedPlc
from hil_sim.faults.inject import faulty_link
from hil_sim.faults.link import SimulatedLink
from hil_sim.plc import Plc
from hil_sim.unit.coupling import CoupledPlc
from hil_sim.unit.loops import unit_loops

PAST_S, ROW_S = 7200, 2
"""How much of the unit's past its historian has, and how often it logs."""

_SETTLING_S = 120

_MODE_NAMES: dict[float, str] = {MANUAL: "MAN", AUTO: "AUTO", CASCADE: "CAS"}


class SimulatedUnit:
    """Holds the unit's loops. They stand at the start of their past, until it is run through."""

    def __init__(self, seed: int = 0) -> None:
        self._clock: Callable[[], float] = lambda: 0.0
        plcs = _plcs(lambda: self._clock(), seed)
        self.links: dict[str, SimulatedLink] = {name: faulty_link(plcs[name]) for name in plcs}
        for name, loop in unit_loops().items():
            for at_s, sp in loop.past_setpoints:
                plcs[name].at(at_s, _setpoint_change(plcs[name], sp))

    def export_lines(self, end: datetime) -> Iterator[str]:
        """Runs through the past, and yields it as the lines of a CSV file that ends at `end`."""
        members = ("PV", "SP", "OP", "MODE")
        yield ",".join(["Timestamp", *(f"{n}.{m}" for n in self.links for m in members)]) + "\n"
        for time_s in range(ROW_S, PAST_S + 1, ROW_S):
            self._stop_the_clock_at(time_s)
            cells = (cell for link in self.links.values() for cell in _cells(link.plc))
            at = end - timedelta(seconds=PAST_S - time_s)
            yield f"{at.isoformat(sep=' ', timespec='seconds')},{','.join(cells)}\n"

    def go_live(self, clock: Callable[[], float]) -> None:
        """Runs through what is left of the past, and goes on from there by this clock."""
        self._stop_the_clock_at(PAST_S)
        for link in self.links.values():
            link.plc.catch_up()
        zero_s = clock() - self._clock()
        self._clock = lambda: clock() - zero_s

    def _stop_the_clock_at(self, time_s: float) -> None:
        self._clock = lambda: _SETTLING_S + time_s


def _plcs(clock: Callable[[], float], seed: int) -> dict[str, Plc]:
    loops, plcs = unit_loops(), dict[str, Plc]()
    seeds = {name: seed * len(loops) + number for number, name in enumerate(loops)}
    for name, loop in loops.items():
        if other := loop.master:
            slave = CascadedPlc(loop, clock, seed=seeds[name], pv_range=loop.pv_range)
            plcs[name], plcs[other] = (
                slave,
                CascadedPlc(
                    loops[other], clock, slave, seed=seeds[other], pv_range=loops[other].pv_range
                ),
            )
        elif other := loop.upset_by:
            first = CoupledPlc(
                loops[other], clock, seed=seeds[other], pv_range=loops[other].pv_range
            )
            plcs[other], plcs[name] = (
                first,
                CoupledPlc(loop, clock, first, seed=seeds[name], pv_range=loop.pv_range),
            )
    return {
        name: plcs.get(name) or Plc(loop, clock, seed=seeds[name], pv_range=loop.pv_range)
        for name, loop in loops.items()
    }


def _setpoint_change(plc: Plc, sp: float) -> Callable[[], None]:
    return lambda: plc.operate("sp", sp)


def _cells(plc: Plc) -> list[str]:
    numbers = ("Bad" if math.isnan(x) else f"{x:.6g}" for x in plc.read(("pv", "sp", "op")))
    return [*numbers, _MODE_NAMES[plc.block.mode]]
