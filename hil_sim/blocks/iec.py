"""Simulates the example PID of IEC 61131-3, as OpenPLC ships it.

Units: a signed gain per unit of PV, and seconds. Traps: the manual output is KP times X0; in auto,
KP rescales the whole output and TR the bias; TR = 0 sends the output to a limit; it winds up.
Assumed: a limiter follows the block.
"""

import math

from hil_sim.blocks.base import AUTO, MANUAL, Ideal, Press, TagWiring
from hil_sim.blocks.maths import four_sample_rate
from hil_sim.blocks.vendor import NO_INTEGRAL_S, REALS, VendorBlock
from hil_sim.spec import ControllerSpec


class IecBlock(VendorBlock):
    """Computes XOUT = KP (e + I/TR + TD de/dt), with e = PV - SP and I the raw integral of e.

    The block has no limits and winds up. `op` is XOUT after a limiter in the program.
    """

    TAGS = REALS | {"mode": TagWiring.BOOL}
    _errors = (0.0, 0.0, 0.0, 0.0)
    _error_sum = 0.0

    @classmethod
    def has_derivative_on_error(cls, start: ControllerSpec) -> bool:
        return True

    @property
    def mode(self) -> float:
        return AUTO if self._held["mode"] else MANUAL

    @property
    def manual_op(self) -> float:
        return self._op_span.in_percent(self._held["gain"] * self._held["manual_op"])

    def ideal(self) -> Ideal:
        kc = -self._sign * self._held["gain"] / self._units_per_unit
        return Ideal(kc, self._held["integral"], self._held["derivative"])

    def presses(self, tag: str, value: float) -> list[Press]:
        """Returns an operator's writes.

        In manual, a new KP comes with the X0 to hold the output.
        """
        presses = super().presses(tag, value)
        if tag == "gain" and self.mode == MANUAL and (kp := presses[0][1]):
            presses.append(("manual_op", self._op_span.in_units(self.manual_op) / kp))
        return presses

    def _convert(self, settings: Ideal) -> dict[str, float]:
        return {
            "gain": -self._sign * settings.kc * self._units_per_unit,
            "integral": settings.ti_s or NO_INTEGRAL_S,
            "derivative": settings.td_s,
        }

    def _begin_in(self, mode: float) -> None:
        super()._begin_in(mode)
        self._follow()

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("mode", float(mode != MANUAL))]

    def _on_the_wire(self, tag: str, percent: float) -> float:
        value = super()._on_the_wire(tag, percent)
        return self._per_gain(value) if tag == "manual_op" else value

    def _control(self) -> float:
        kp, tr_s, td_s = self._held["gain"], self._held["integral"], self._held["derivative"]
        error = self._pv - self._sp
        self._errors = (error, *self._errors[:3])
        self._error_sum += error * self._scan_s
        if not tr_s:
            return math.copysign(math.inf, kp * self._error_sum)
        rate = four_sample_rate(self._errors, self._scan_s)
        return kp * (error + self._error_sum / tr_s + td_s * rate)

    def _follow(self) -> None:
        error = self._pv - self._sp
        x0 = self._held["manual_op"] if self.mode == MANUAL else self._per_gain(self._output)
        self._errors, self._error_sum = (error,) * 4, self._held["integral"] * (x0 - error)
        if not self._held["integral"]:
            self.op = self.op_limits[0]  # 0/0, which the limiter makes its low limit.

    def _per_gain(self, output: float) -> float:
        return output / self._held["gain"] if self._held["gain"] else 0.0
