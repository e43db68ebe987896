"""Logs a simulated loop as a historian would: under a tag name, in units, rounded, with gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from agent.bench.health.healthy import one_of
from agent.bench.health.scanning import ScannedLoop
from agent.lti.arrays import Array
from agent.monitoring.recording import LoopFacts, LoopRecording
from agent.site.schema import LoopType

_START_S = 1_715_558_400.0


@dataclass(frozen=True)
class _Instrument:
    letter: str
    units: str
    ranges: tuple[tuple[float, float], ...]


_LEVEL = _Instrument("L", "%", ((0, 100), (0, 100), (0, 100)))
_INSTRUMENTS: dict[LoopType, _Instrument] = {
    "flow": _Instrument("F", "m3/h", ((0, 100), (0, 12), (0, 450), (0, 30_000))),
    "pressure": _Instrument("P", "kPa", ((0, 100), (0, 2500), (-5, 5), (800, 1200))),
    "temperature": _Instrument("T", "degC", ((0, 100), (0, 200), (250, 450), (-40, 60))),
    "composition": _Instrument("A", "%", ((0, 100), (0, 5), (90, 100))),
    "level": _LEVEL,
    "surge-level": _LEVEL,
}


def recorded(draw: Generator, loop: ScannedLoop, number: int) -> LoopRecording:
    """Returns the export of a loop. `number` makes its name unique."""
    scenario, logging = loop.scenario, loop.scenario.logging
    instrument = _INSTRUMENTS[scenario.type]
    low, high = one_of(draw, instrument.ranges)
    names = ("{}IC{}", "{}IC{}", "{}IC-{}", "{}C{}", "21{}IC{}", "U3_{}IC_{}", "Loop{1}")
    name = one_of(draw, names).format(instrument.letter, number)
    averages = draw.random() < 0.15
    decimals = one_of(draw, (3, 4, 6)) - round(np.log10(high - low) - 1)

    def rows_of(values: Array) -> Array:
        in_rows = values[logging.first_scan :].reshape(logging.rows, -1)
        return np.asarray(in_rows.mean(axis=1) if averages else in_rows[:, 0])

    def in_units(values: Array) -> Array:
        return np.round(low + rows_of(values) * (high - low) / 100, decimals)

    is_kept = np.ones(logging.rows, dtype=np.bool_)
    if draw.random() < 0.1:
        start = int(draw.integers(logging.rows))
        is_kept[start : start + int(draw.integers(2, logging.rows // 100))] = False
    has_sp, has_mode, has_facts = (draw.random(3) < (0.7, 0.5, 0.25)).tolist()
    facts = LoopFacts(
        scenario.type, instrument.units, pv_range=(low, high), op_limits=scenario.op_limits
    )
    return LoopRecording(
        name,
        (_START_S + loop.logged(logging.time_s))[is_kept],
        in_units(loop.pv)[is_kept],
        np.round(rows_of(loop.op), one_of(draw, (2, 3, 4)))[is_kept],
        in_units(loop.sp)[is_kept] if has_sp else None,
        np.isnan(loop.logged(scenario.manual_move))[is_kept] if has_mode else None,
        facts if has_facts else LoopFacts(),
    )
