"""Converts a block's gain and times from and to its vendor's units, one by one."""

import math

from agent.site.schema import Loop

_SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0}
_NO_FILTER_N = 100.0


class Units:
    """Converts without rounding. Kc is in output units per PV unit, and times are in seconds."""

    def __init__(self, loop: Loop) -> None:
        spec = self._spec = loop.profile
        self._pv_span, self._op_span = loop.pv_span, loop.op_span
        self.gain_sign = -1.0 if spec.gain.sign == f"negative-for-{loop.action}" else 1.0
        self._is_band, self._is_normalised = spec.gain.kind == "band", spec.gain.normalised
        self._is_parallel = spec.form == "parallel"
        self.integral_is_a_rate = "/" in spec.integral.unit
        self._integral_unit_s = _SECONDS[spec.integral.unit.rpartition("/")[2]]
        self._derivative_unit_s = _SECONDS[spec.derivative.unit]

    def kc(self, gain: float) -> float:
        gain *= self.gain_sign
        if self._is_band:
            return _over(self._op_span, gain * self._pv_span / 100 if self._is_normalised else gain)
        return gain * self._op_span / self._pv_span if self._is_normalised else gain

    def gain(self, kc: float) -> float:
        if self._is_band:
            band = _over(self._op_span, kc)
            return self.gain_sign * (100 * band / self._pv_span if self._is_normalised else band)
        return self.gain_sign * (kc * self._pv_span / self._op_span if self._is_normalised else kc)

    def ti_s(self, integral: float, gain: float) -> float:
        time = _over(1.0, integral) if self.integral_is_a_rate else integral
        return time * self._integral_unit_s * self._own_factor(gain)

    def integral(self, ti_s: float, gain: float) -> float:
        time = ti_s / self._integral_unit_s / self._own_factor(gain)
        return _over(1.0, time) if self.integral_is_a_rate else time

    def td_s(self, derivative: float, gain: float) -> float:
        return derivative and _over(derivative * self._derivative_unit_s, self._own_factor(gain))

    def derivative(self, td_s: float, gain: float) -> float:
        return td_s / self._derivative_unit_s * self._own_factor(gain)

    def n(self, held: float, td_s: float) -> float:
        match self._spec.derivative.filter:
            case "ratio":
                return min(_over(1.0, held), _NO_FILTER_N)
            case "time" if td_s:
                return min(_over(td_s, held * self._derivative_unit_s), _NO_FILTER_N)
            case "time":
                return self._spec.filter_n
        return held

    def derivative_filter(self, n: float, td_s: float) -> float:
        lag = td_s / n / self._derivative_unit_s
        return {"n": n, "ratio": 1 / n, "time": lag}[self._spec.derivative.filter]

    def _own_factor(self, gain: float) -> float:
        """Returns the gain for the parallel form, where it does not multiply the other terms."""
        return gain if self._is_parallel else 1.0


def _over(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf
