"""Predicts what the P-only test would measure on a model, for a unit setpoint step."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.lti.margins import ultimate_point
from agent.lti.model import Model
from agent.lti.time_response import DiscreteModel
from agent.signals.peaks import estimated_final, overshoot_of

_STEPS_PER_PERIOD = 60
_PERIODS = 8


@dataclass(frozen=True)
class StepPrediction:
    """Holds a P-only step's overshoot, peak time and final value `b`, and its extremes."""

    overshoot: float
    tp_s: float
    b: float
    pv_extremes: tuple[float, float]
    op_extremes: tuple[float, float]


class StepPredictor:
    """Predicts P-only setpoint steps on one model, at any gain.

    The final value comes from peak and undershoot, as in the test. A short test says little about
    the process gain, and this way its error does not matter.
    """

    def __init__(self, model: Model, ultimate_gain: float, period_s: float) -> None:
        self.ultimate_gain = ultimate_gain
        self._step_s = period_s / _STEPS_PER_PERIOD
        self._model = DiscreteModel(model, self._step_s)

    @classmethod
    def of(cls, model: Model) -> "StepPredictor | None":
        """Returns a predictor, or None unless the model has a positive gain and a finite Ku."""
        ultimate = ultimate_point(model) if model.num[-1] > 0 else None
        return None if ultimate is None else cls(model, *ultimate)

    def step(self, kc: float) -> StepPrediction:
        pv = self._response(kc)
        # Looking only as far as the first swing keeps a growing oscillation's later peaks out.
        top = int(np.argmax(pv[: self._first_swing_end(pv)]))
        peak = float(pv[top])
        final = estimated_final(peak, float(pv[top : round(2.3 * top) + 1].min()))
        op = kc * (1 - pv)
        return StepPrediction(
            overshoot=overshoot_of(peak, final),
            tp_s=(_end_of_flat_top(pv, top) + 0.5) * self._step_s,
            b=final,
            pv_extremes=(min(float(pv.min()), 0.0), max(float(pv.max()), 0.0)),
            op_extremes=(min(float(op.min()), 0.0), max(float(op.max()), kc)),
        )

    def gain_for(self, overshoot: float) -> float:
        """Returns the highest stable gain with this overshoot, or else the nearest to it."""
        kc = best_kc = self.ultimate_gain
        min_overshoot = math.inf
        for _ in range(20):
            higher, kc = kc, kc / 1.25
            found = self.step(kc).overshoot
            if found <= overshoot:
                return self._bisect(kc, higher, overshoot)
            # Lowering the gain for next to no improvement would only bury the test in noise.
            if found < min_overshoot - 0.01:
                min_overshoot, best_kc = found, kc
        return best_kc

    def _bisect(self, low: float, high: float, overshoot: float) -> float:
        for _ in range(6):
            middle = (low + high) / 2
            low, high = (middle, high) if self.step(middle).overshoot < overshoot else (low, middle)
        return (low + high) / 2

    def _response(self, kc: float) -> Array:
        step = np.ones(_STEPS_PER_PERIOD * _PERIODS)
        pv = self._model.p_only_response(kc, step)
        return np.clip(np.nan_to_num(pv, nan=1e6), -1e6, 1e6).astype(np.float64)

    @staticmethod
    def _first_swing_end(pv: Array) -> int:
        highest = np.maximum.accumulate(pv)
        fallen = (highest > 0.2 * pv[: 2 * _STEPS_PER_PERIOD].max()) & (pv < 0.7 * highest)
        return max(int(np.argmax(fallen)), 1) if fallen.any() else len(pv)


def _end_of_flat_top(pv: Array, top: int) -> int:
    """Returns the index of the peak as the test finds it: for a plateau, that is its end."""
    on_top = pv >= 0.98 * pv[top]
    start, end = int(np.argmax(on_top)), top + int(np.argmin(on_top[top:]))
    return end if end - start > 0.35 * end else top
