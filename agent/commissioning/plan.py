"""Says what a test of a loop would move, by how much, and for about how long."""

import math
from dataclasses import dataclass
from typing import Literal

from agent.core.features import AnyFeatures, ModelFeatures, RelayFeatures
from agent.core.request import Method
from agent.experiments.baseline import MIN_BASELINE_SAMPLES
from agent.experiments.headroom import usual_output_move
from agent.site.schema import Loop

# Of a quiet plant's test after its baseline, from short to long.
_DURATION_IN_PERIODS = (1.5, 6.0)
# A working loop's period, over its integral time: from a sluggish tuning to a long dead time.
_PERIOD_OF_TI = (0.4, 2.5)
_PERIOD_OF_PEAK_TIME = 2.0


@dataclass(frozen=True)
class Plan:
    """Holds the bounds of a loop's default test, and an estimate of its duration."""

    method: Method
    max_sp_move: float
    """0 for a test in manual."""
    max_op_move: float
    is_op_move_enforced: bool
    """False without limits.max_op_move, where noise can make the move wider."""
    duration_s: tuple[float, float] | None
    """From least to most, under a quiet load. None if nothing tells of the loop's pace."""
    duration_basis: Literal["earlier-run", "integral-time"] | None
    max_duration_s: float


def plan_of(loop: Loop, method: Method, ti_s: float, earlier: AnyFeatures | None) -> Plan:
    """Returns the plan. `earlier` is what the loop's last test measured."""
    limits = loop.limits
    periods_s: tuple[float, float] | None = None
    basis: Literal["earlier-run", "integral-time"] | None = None
    if earlier:
        periods_s, basis = (_period_s(earlier), _period_s(earlier)), "earlier-run"
    elif math.isfinite(ti_s):
        periods_s, basis = (_PERIOD_OF_TI[0] * ti_s, _PERIOD_OF_TI[1] * ti_s), "integral-time"
    return Plan(
        method,
        0.0 if method.drives_the_output else limits.max_step,
        usual_output_move(loop),
        limits.max_op_move is not None,
        periods_s and _duration_s(loop, periods_s),
        basis,
        limits.max_duration_s,
    )


def _period_s(features: AnyFeatures) -> float:
    if isinstance(features, RelayFeatures):
        return features.t150_s
    if isinstance(features, ModelFeatures):
        return features.period_s
    return _PERIOD_OF_PEAK_TIME * features.tp_s


def _duration_s(loop: Loop, periods_s: tuple[float, float]) -> tuple[float, float]:
    baseline_s = MIN_BASELINE_SAMPLES * loop.sample_time_s
    low_s, high_s = (
        min(baseline_s + count * period_s, loop.limits.max_duration_s)
        for count, period_s in zip(_DURATION_IN_PERIODS, periods_s, strict=True)
    )
    return low_s, high_s
