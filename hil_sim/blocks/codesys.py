"""Simulates the PID of the CODESYS library Util.

Units: a signed gain per unit of PV, and seconds. Traps: new settings read back at once, but wait
for a scan in manual; TN = 0 stops the block. Assumed: both traps, and a bumpless return to auto.
"""

from hil_sim.blocks.base import AUTO, MANUAL, Ideal, Press, TagWiring
from hil_sim.blocks.maths import four_sample_rate
from hil_sim.blocks.vendor import NO_INTEGRAL_S, REALS, SETTINGS, VendorBlock
from hil_sim.spec import ControllerSpec


class CodesysBlock(VendorBlock):
    """Computes Y = KP (e + 1/TN integral of e + TV de/dt), with e = SET_POINT - ACTUAL.

    The help can be read as saying that new parameters wait for a scan in manual, so here they do.
    It names no derivative filter, so the derivative is that of IEC 61131-3.
    """

    TAGS = REALS | {"mode": TagWiring.BOOL}
    _errors = (0.0, 0.0, 0.0, 0.0)
    _in_effect: tuple[float, ...]

    @classmethod
    def has_derivative_on_error(cls, start: ControllerSpec) -> bool:
        return True

    @property
    def mode(self) -> float:
        return MANUAL if self._held["mode"] else AUTO

    def ideal(self) -> Ideal:
        kp, tn_s, tv_s = self._in_effect
        return Ideal(self._sign * kp / self._units_per_unit, tn_s, tv_s)

    def plain(self) -> dict[str, float]:
        is_waiting = self.mode == AUTO and self._in_effect != self._settings()
        return super().plain() | {"settings_not_in_effect": float(is_waiting)}

    def _convert(self, settings: Ideal) -> dict[str, float]:
        return {
            "gain": self._sign * settings.kc * self._units_per_unit,
            "integral": settings.ti_s or NO_INTEGRAL_S,
            "derivative": settings.td_s,
        }

    def _begin_in(self, mode: float) -> None:
        super()._begin_in(mode)
        self._in_effect = self._settings()

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("mode", float(mode == MANUAL))]

    def _control(self) -> float:
        kp, tn_s, tv_s = self._in_effect
        if tn_s <= 0:
            return self._output  # Its look-alikes need TN > 0. Taken as OVERFLOW, which stops it.
        error = self._sp - self._pv
        self._errors = (error, *self._errors[:3])
        rate = four_sample_rate(self._errors, self._scan_s)
        return self._integrate(kp * error * self._scan_s / tn_s, kp * (error + tv_s * rate))

    def _follow(self) -> None:
        if self.mode == MANUAL:
            self._in_effect = self._settings()
        error = self._sp - self._pv
        self._errors = (error,) * 4
        self._back_calculate(self._in_effect[0] * error, error)

    def _settings(self) -> tuple[float, ...]:
        return tuple(self._held[tag] for tag in SETTINGS)
