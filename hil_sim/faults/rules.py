"""Turns a fault's values, which are those of the generic ideal block, into the block's own."""

import math
from collections.abc import Callable

from hil_sim.blocks.base import Press, TagWiring
from hil_sim.blocks.maths import within
from hil_sim.plc import Plc, Rule
from hil_sim.spec import FaultKind, FaultSpec

# In place of a limit of 0, which for a time would mean off.
_NEXT_TO_NOTHING = 1e-9


def presses_for(plc: Plc, tag: str, value: float) -> list[Press]:
    span = {"sp": plc.pv_span, "manual_op": plc.op_span}.get(tag)
    return plc.block.presses(tag, span.in_percent(value) if span else value)


def rules_of(plc: Plc, fault: FaultSpec) -> list[Rule]:
    """Returns a fault's rule for its tag, and for the tag's staged copy if it has one."""
    rule = rounding(plc, fault) if fault.kind is FaultKind.ROUNDING else _clamp(plc, fault)
    return [(tag, rule) for tag in (fault.tag, f"staged_{fault.tag}") if tag and tag in plc.wires]


def rounding(plc: Plc, fault: FaultSpec) -> Callable[[float], float]:
    """Returns a rounding that is as coarse in the block's units, to the nearest power of ten."""
    assert fault.tag and fault.value
    step = fault.value * 10.0 ** round(math.log10(_native_per_unit(plc, fault.tag)))
    step = step if plc.wires[fault.tag] is TagWiring.REAL else max(round(step), 1)
    return lambda value: round(value / step) * step


def is_inside(plc: Plc, fault: FaultSpec, native: float) -> bool:
    low, high = _native_range(plc, fault)
    return low < native < high


def _clamp(plc: Plc, fault: FaultSpec) -> Callable[[float], float]:
    """Returns a clamp. A manual output's limits hold for the output, whatever scales its tag."""
    if fault.tag == "manual_op":
        return lambda value: within(value, *_native_range(plc, fault))
    low, high = _native_range(plc, fault)
    return lambda value: within(value, low, high)


def _native_range(plc: Plc, fault: FaultSpec) -> tuple[float, float]:
    assert fault.tag and fault.range
    low, high = (_native(plc, fault.tag, end or _NEXT_TO_NOTHING) for end in fault.range)
    if not fault.range[0] and 0 < low <= high:
        return 0.0, high if fault.range[1] else 0.0
    return min(low, high), max(low, high)


def _native_per_unit(plc: Plc, tag: str) -> float:
    start = plc.spec.controller
    starts = {"gain": start.kc, "integral": start.ti_s, "derivative": start.td_s}
    if tag in starts:
        return abs(_native(plc, tag, starts[tag] or 1.0)) / (starts[tag] or 1.0)
    return abs(_native(plc, tag, 1.0) - _native(plc, tag, 0.0))


def _native(plc: Plc, tag: str, value: float) -> float:
    return presses_for(plc, tag, value)[0][1]
