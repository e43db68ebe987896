"""Simulates Siemens FB41 CONT_C, of the S7-300 and S7-400.

Units: a signed gain per unit of PV, and whole milliseconds. Traps: TI = 0 is the fastest integral;
`i_enable` off drops the integral; TD does nothing without `derivative_enable`, and TD = 0 is not
off. Assumed: the floors on the times.
"""

from hil_sim.blocks.base import AUTO, MANUAL, Ideal, Press, TagWiring
from hil_sim.blocks.vendor import REALS, USUAL_LAG_OF_TD, VendorBlock
from hil_sim.spec import ControllerSpec

_DEFAULT_TI_MS, _DEFAULT_TD_MS = 20_000.0, 10_000.0
_SWITCHES = ("mode", "integral_hold", "derivative_enable", "p_enable", "i_enable")
_SWITCH_OF = {"integral": "integral_hold", "derivative": "derivative_enable"}


class Fb41Block(VendorBlock):
    """Computes LMN = GAIN (e + e/(TI s) + TD s/(TM_LAG s + 1) e), with times in milliseconds.

    A time of 0 switches nothing off: as in a third party's port, each has a floor.
    """

    TAGS = (
        REALS
        | dict.fromkeys(("integral", "derivative", "derivative_filter"), TagWiring.DINT)
        | dict.fromkeys(_SWITCHES, TagWiring.BOOL)
    )

    @classmethod
    def has_derivative_on_error(cls, start: ControllerSpec) -> bool:
        return True

    @property
    def mode(self) -> float:
        return MANUAL if self._held["mode"] else AUTO

    def ideal(self) -> Ideal:
        held = self._held
        integrates = held["i_enable"] and not held["integral_hold"]
        return Ideal(
            self._sign * held["gain"] / self._units_per_unit,
            self._time_s("integral", self._scan_s / 2) if integrates else 0.0,
            self._time_s("derivative", self._scan_s) if held["derivative_enable"] else 0.0,
        )

    def presses(self, tag: str, value: float) -> list[Press]:
        presses = super().presses(tag, value)
        if switch := _SWITCH_OF.get(tag):
            wanted = self._convert(Ideal(1.0, value, value))[switch]
            presses += [(switch, wanted)] if wanted != self._held[switch] else []
        return presses

    def _convert(self, settings: Ideal) -> dict[str, float]:
        """Converts the settings.

        A term that is off keeps the default time that Siemens gives it.
        """
        return {
            "gain": self._sign * settings.kc * self._units_per_unit,
            "integral": 1000 * settings.ti_s or _DEFAULT_TI_MS,
            "derivative": 1000 * settings.td_s or _DEFAULT_TD_MS,
            "integral_hold": float(not settings.ti_s),
            "derivative_enable": float(settings.td_s > 0),
        }

    def _other_tags_at_start(self) -> dict[str, float]:
        start = self._start
        share = 1 / start.derivative_filter if start.derivative_filter else USUAL_LAG_OF_TD
        lag_ms = self._nearest("derivative_filter", 1000 * max(share * start.td_s, start.scan_s))
        return {"derivative_filter": lag_ms, "p_enable": 1.0, "i_enable": 1.0}

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("mode", float(mode == MANUAL))]

    def _control(self) -> float:
        gain, error, (_, ti_s, td_s) = self._held["gain"], self._sp - self._pv, self.ideal()
        lag_s = self._time_s("derivative_filter", self._scan_s / 2) if td_s else 0.0
        self._differentiate(error, gain * td_s, lag_s, self._scan_s)
        self._i_term *= self._held["i_enable"]
        step = gain * error * self._scan_s / ti_s if ti_s else 0.0
        return self._integrate(step, self._p_term() + self._d_term)

    def _follow(self) -> None:
        self._back_calculate(self._p_term(), self._sp - self._pv)

    def _p_term(self) -> float:
        return self._held["p_enable"] * self._held["gain"] * (self._sp - self._pv)

    def _time_s(self, tag: str, floor_s: float) -> float:
        return max(self._held[tag] / 1000, floor_s)
