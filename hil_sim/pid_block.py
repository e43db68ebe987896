"""The generic ideal-form PID block, in its own units: % of range, and seconds."""

from dataclasses import dataclass

MANUAL, AUTO = 0, 1
_DERIVATIVE_FILTER_N = 10.0


@dataclass
class GenericIdealBlock:
    """Position form, derivative on PV.

    The integral is stored as a share of the output. So an integral time of 0 freezes it, and a
    gain change moves the P term alone.
    """

    scan_s: float
    reverse: bool
    gain: float
    integral: float
    derivative: float
    sp: float = 50.0
    op: float = 50.0
    manual_op: float = 50.0
    mode: float = AUTO
    op_limits: tuple[float, float] = (0.0, 100.0)
    override: float | None = None
    """An output that other logic forces, while the mode still shows auto."""
    _i_term: float = 50.0
    _d_term: float = 0.0
    _last_pv: float | None = None

    def scan(self, pv: float) -> float:
        sign = 1.0 if self.reverse else -1.0
        p_term = self.gain * sign * (self.sp - pv)
        self._differentiate(sign * pv)
        if self.mode == AUTO and self.override is None:
            self._integrate(p_term)
            self.op = self._clamp(p_term + self._i_term + self._d_term)
        else:
            self.op = self._clamp(self.manual_op if self.override is None else self.override)
            self._i_term = self.op - p_term - self._d_term
        return self.op

    def _differentiate(self, signed_pv: float) -> None:
        change = 0.0 if self._last_pv is None else signed_pv - self._last_pv
        self._last_pv = signed_pv
        td_s = max(self.derivative, 0.0)
        lag_s = td_s / _DERIVATIVE_FILTER_N
        self._d_term = (lag_s * self._d_term - self.gain * td_s * change) / (lag_s + self.scan_s)

    def _integrate(self, p_term: float) -> None:
        """Anti-windup: integrate only as far as the output can follow."""
        if self.integral <= 0:
            return
        output = p_term + self._i_term + self._d_term
        wanted = p_term * self.scan_s / self.integral
        low, high = self.op_limits
        self._i_term += min(max(wanted, min(low - output, 0.0)), max(high - output, 0.0))

    def _clamp(self, percent: float) -> float:
        return min(max(percent, self.op_limits[0]), self.op_limits[1])
