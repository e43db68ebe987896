"""Draws faults from a seed. Their times count from a client's write, so they meet every phase."""

import math
import random
from typing import Any, NamedTuple

from hil_sim.spec import FaultKind, FaultSpec, LoopSpec

_FROM_THE_START = (FaultKind.CLAMP, FaultKind.CLAMP_ON_SCAN, FaultKind.ROUNDING)
_WEIGHTS = dict.fromkeys(FaultKind, 1.0) | {
    FaultKind.TAKEOVER: 5.0,
    FaultKind.LATE_WRITE: 2.0,
    FaultKind.LOAD: 2.0,
}


class Moment(NamedTuple):
    """Holds when a fault strikes: so many seconds after a client's write of this number."""

    after_write: int
    at_s: float


def draw_faults(
    draw: random.Random, spec: LoopSpec, usual_writes: int = 6, *, by_hand: bool = False
) -> list[FaultSpec]:
    """Draws one to three faults, often close together, where they are hardest to tell apart.

    `by_hand` aims more of them at the mode and the manual output.
    """
    kinds = draw.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=draw.choice((1, 1, 2, 2, 3)))
    faults, moment = [], draw_moment(draw, spec, usual_writes)
    for kind in dict.fromkeys(kinds):
        when = {} if kind in _FROM_THE_START else moment._asdict()
        keys = _keys(draw, kind, spec)
        if by_hand and "tag" in keys and draw.random() < 0.6:
            keys = _keys_by_hand(draw, kind)
        faults.append(FaultSpec(kind=kind, **when, **keys))
        near = Moment(moment.after_write, moment.at_s + _log_uniform(draw, 0.01, 20))
        moment = draw.choice((near, draw_moment(draw, spec, usual_writes)))
    return faults


def draw_moment(draw: random.Random, spec: LoopSpec, usual_writes: int) -> Moment:
    at_s = draw.choice((0.0, draw.uniform(0, 2), _log_uniform(draw, 1, 100)))
    after_write = int(draw.expovariate(1 / usual_writes))
    return Moment(after_write, at_s * spec.controller.scan_s)


def _keys(draw: random.Random, kind: FaultKind, spec: LoopSpec) -> dict[str, Any]:
    scan_s, sign = spec.controller.scan_s, draw.choice((1, -1))
    a_while_s, an_outage_s = scan_s * _log_uniform(draw, 1, 300), _log_uniform(draw, 0.2, 1500)
    keys: dict[FaultKind, dict[str, Any]] = {
        FaultKind.SPIKE: {
            "value": sign * draw.uniform(2, 30),
            "every_s": draw.choice((None, a_while_s)),
        },
        FaultKind.BAD_PV: {"value": draw.choice((None, float(0x8003))), "for_s": a_while_s},
        FaultKind.FROZEN_PV: {"for_s": a_while_s},
        FaultKind.LOAD: {"value": sign * _log_uniform(draw, 3, 200)},
        FaultKind.PLANT_GAIN: {"value": draw.choice((0.0, -1.0, draw.uniform(1.5, 5)))},
        FaultKind.OUTPUT_CLAMP: {"range": (draw.uniform(35, 49.5), draw.uniform(50.5, 65))},
        FaultKind.OVERRIDE: {"value": draw.uniform(30, 70), "for_s": a_while_s},
        FaultKind.NO_PERMISSIVE: {"for_s": a_while_s},
        FaultKind.RESTART: {"for_s": an_outage_s},
        FaultKind.COLD_RESTART: {"for_s": an_outage_s},
        FaultKind.BLANK: {"for_s": a_while_s},
        FaultKind.LINK_DOWN: {"for_s": an_outage_s},
        FaultKind.LINK_SILENT: {"for_s": an_outage_s},
        FaultKind.LINK_SLOW: {"value": _log_uniform(draw, 0.005, 3), "for_s": an_outage_s},
        FaultKind.LATE_WRITE: {"for_s": _log_uniform(draw, 0.5, 30)},
        FaultKind.REFUSED_WRITE: {"for_s": draw.choice((None, an_outage_s))},
    }
    if kind is FaultKind.TAKEOVER:
        return _takeover(draw, spec)
    if kind in (FaultKind.CLAMP, FaultKind.CLAMP_ON_SCAN):
        return _clamp(draw, spec)
    if kind is FaultKind.ROUNDING:
        return _rounding(draw, spec)
    return keys.get(kind, {})


def _keys_by_hand(draw: random.Random, kind: FaultKind) -> dict[str, Any]:
    if kind is FaultKind.ROUNDING:
        return {"tag": "manual_op", "value": draw.choice((0.1, 1.0))}
    if kind is not FaultKind.TAKEOVER:
        return {"tag": "manual_op", "range": (draw.uniform(40, 49), draw.uniform(51, 60))}
    if draw.random() < 0.5:
        return {"tag": "mode", "value": draw.choice((0.0, 1.0))}
    return {"tag": "manual_op", "value": draw.uniform(35, 65)}


def _takeover(draw: random.Random, spec: LoopSpec) -> dict[str, Any]:
    start = spec.controller
    values = {
        "mode": 0.0,
        "sp": draw.uniform(42, 58),
        "gain": start.kc * _log_uniform(draw, 0.3, 4),
        "integral": (start.ti_s or 100 * start.scan_s) * _log_uniform(draw, 0.5, 3),
        "derivative": start.scan_s * _log_uniform(draw, 0.2, 2),
        "manual_op": draw.uniform(20, 40),
    }
    (tag,) = draw.choices(list(values), (3, 3, 3, 2, 1, 1))
    return {"tag": tag, "value": values[tag]}


def _clamp(draw: random.Random, spec: LoopSpec) -> dict[str, Any]:
    """Draws a clamp that always contains the block's starting value, even once it is rounded."""
    start = spec.controller
    ranges = {
        "sp": (draw.uniform(46, 49.5), draw.uniform(50.5, 54)),
        "gain": (start.kc * draw.uniform(0.5, 0.9), start.kc * _log_uniform(draw, 1.1, 4)),
        "integral": (start.ti_s * draw.choice((0, draw.uniform(0.1, 0.9))), 1.1 * start.ti_s),
    }
    tag = draw.choice(list(ranges))
    return {"tag": tag, "range": ranges[tag]}


def _rounding(draw: random.Random, spec: LoopSpec) -> dict[str, Any]:
    """Draws a rounding to the second or third digit of the block's starting value."""
    starts = {"sp": 5.0, "gain": spec.controller.kc, "integral": spec.controller.ti_s or 1.0}
    tag = draw.choice(list(starts))
    return {"tag": tag, "value": 10.0 ** (math.floor(math.log10(starts[tag])) - draw.randint(1, 2))}


def _log_uniform(draw: random.Random, low: float, high: float) -> float:
    return math.exp(draw.uniform(math.log(low), math.log(high)))
