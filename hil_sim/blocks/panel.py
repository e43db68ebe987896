"""Simulates what panel controllers share: a band, a manual reset, and integers on Modbus.

Traps: with Ti = 0, `bias` replaces the integral; writes wear the EEPROM. Assumed: the ideal form,
derivative on PV with a filter of Td/10, and bumpless transfer. A panel starts with writing enabled,
refuses values out of range, and has no register for a permissive.
"""

from collections.abc import Mapping
from typing import ClassVar

from hil_sim.blocks.base import MANUAL, Ideal, TagWiring
from hil_sim.blocks.vendor import REALS, USUAL_LAG_OF_TD, VendorBlock
from hil_sim.spec import ControllerSpec

Register = tuple[str, int]
"""A table ("holding", "coil" or "discrete") and an address as it is sent."""

INTEGERS = dict.fromkeys((*REALS, "bias", "action"), TagWiring.INT)
SETTING_RANGES = {"gain": (1.0, 9999.0), "integral": (0.0, 9999.0), "derivative": (0.0, 9999.0)}
UPSCALE = float(0x7FFF)


class PanelBlock(VendorBlock):
    """Computes a PID to one decimal, with the band in units of PV and times in whole seconds.

    No vendor gives the equation. It is taken as ideal, with the derivative on PV and the integral
    as a share of the output. With Ti = 0 the manual reset replaces that share.
    """

    OUTPUT_IS_IN_PERCENT = True
    COUNTS_PER_UNIT = 10.0
    REGISTERS: ClassVar[Mapping[Register, str]]
    WRITE_ONLY: ClassVar[frozenset[Register]] = frozenset()
    FUNCTIONS: ClassVar[frozenset[int]]
    MAX_WORDS_IN_A_READ: ClassVar[int]
    BAD_PV: ClassVar[float] = UPSCALE
    DEFAULT_BIAS: ClassVar[float] = 0.0
    _has_no_pv = False

    @classmethod
    def has_derivative_on_error(cls, start: ControllerSpec) -> bool:
        return False

    @property
    def manual_op_tracks(self) -> bool:
        return True

    def ideal(self) -> Ideal:
        held = self._held
        kc = 100 / (held["gain"] / 10) * self._pv_span.per_percent
        return Ideal(kc, held["integral"], held["derivative"])

    def read(self, tag: str) -> float:
        if tag == "working_sp":
            return self._on_the_wire("sp", self._path.working)
        return super().read(tag)

    def shown_pv(self, pv: float, fault_code: float | None) -> float:
        return super().shown_pv(pv, None if fault_code is None else self.BAD_PV)

    def put(self, tag: str, value: float) -> None:
        was_manual = self.mode == MANUAL
        super().put(tag, value)
        if self.mode == MANUAL and not was_manual:
            self._held["manual_op"] = self._on_the_wire("op", self.op)

    def is_stored(self, tag: str, value: float) -> bool:
        return True

    def scan(self, pv: float) -> float:
        self._has_no_pv = False
        return super().scan(pv)

    def scan_without_pv(self) -> None:
        self._has_no_pv = True
        super().scan_without_pv()

    def _other_tags_at_start(self) -> dict[str, float]:
        bias = self.DEFAULT_BIAS if self._start.ti_s else self._on_the_wire("op", self.op)
        return {"bias": bias, "action": float(self._sign < 0)}

    def _convert(self, settings: Ideal) -> dict[str, float]:
        band = 100 / settings.kc * self._pv_span.per_percent
        return {"gain": 10 * band, "integral": settings.ti_s, "derivative": settings.td_s}

    def _range_of(self, tag: str) -> tuple[float, float]:
        if tag == "sp":
            return self._on_the_wire("sp", 0.0), self._on_the_wire("sp", 100.0)
        return super()._range_of(tag)

    def _control(self) -> float:
        gain, ti_s, td_s = self._gain(), self._held["integral"], self._held["derivative"]
        self._differentiate(-self._pv, gain * td_s, USUAL_LAG_OF_TD * td_s, self._scan_s)
        p_term = gain * self._next_error()
        if not ti_s:
            self._i_term = self._held["bias"] / 10
        return self._integrate(p_term * self._scan_s / ti_s if ti_s else 0.0, p_term + self._d_term)

    def _follow(self) -> None:
        self._back_calculate(self._gain() * self._next_error(), -self._pv)

    def _gain(self) -> float:
        return self._sign * 100 / (self._held["gain"] / 10)

    def _next_error(self) -> float:
        return self._sp - self._pv


def holding(tags: Mapping[int, str]) -> dict[Register, str]:
    return {("holding", address): tag for address, tag in tags.items()}
