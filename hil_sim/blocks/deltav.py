"""Simulates the PID function block of Emerson's DeltaV.

Traps: cascade is asked for as 48 and shown as 32; OUT is writable only in MAN; RESET = 0 leaves
integral action alone. Assumed: the last of these, and no faster reset beyond the ARW limits.
"""

from hil_sim.blocks.base import AUTO, CASCADE, MANUAL, Ideal, Press, TagWiring
from hil_sim.blocks.maths import from_series, to_series
from hil_sim.blocks.vendor import NO_INTEGRAL_S, REALS, SETTINGS, VendorBlock

_ALPHA = 0.125
_OOS, _MAN, _AUTO, _CAS = 1.0, 8.0, 16.0, 32.0
_TARGETS: dict[float, float] = {MANUAL: _MAN, AUTO: _AUTO, CASCADE: _CAS + _AUTO}
_OUT = ("op", "manual_op")


class DeltaVBlock(VendorBlock):
    """Computes the standard form, in % of the scales of PV and OUT, and seconds.

    RESET = 0 is documented only for Emerson's fieldbus block, where it leaves integral action
    alone. Here GAIN is then its rate per second.
    """

    TAGS = REALS | dict.fromkeys(("mode", "mode_request"), TagWiring.WORD)
    READ_ONLY = frozenset({"pv", "mode"})
    MODE_REQUESTS = frozenset({"mode_request"})
    RANGES = dict.fromkeys(SETTINGS, (0.0, 3.4e38))
    HAS_ONE_OUTPUT_TAG = True
    _last_sp: float | None = None

    @property
    def mode(self) -> float:
        return _mode_of(self._held["mode"])

    @property
    def next_mode(self) -> float:
        return _mode_of(self._held["mode_request"])

    @property
    def manual_op_tracks(self) -> bool:
        return True

    def ideal(self) -> Ideal:
        return Ideal(*(self._held[tag] for tag in SETTINGS))

    def read(self, tag: str) -> float:
        is_set_by_hand = self.mode == MANUAL and self.override is None
        if tag in _OUT and is_set_by_hand:
            return self._on_the_wire("op", self._limited(self.manual_op))
        return super().read("op" if tag in _OUT else tag)

    def check(self, tag: str, value: float, *, is_remote: bool) -> None:
        if tag in _OUT and self._held["mode"] != _MAN:
            raise PermissionError("OUT is writable only in MAN")
        if tag == "sp" and self.mode == CASCADE:
            raise PermissionError("SP is not writable in CAS")
        if tag == "mode_request" and value not in self._permitted():
            raise ValueError(f"{value:g} is not a permitted mode")
        super().check(tag, value, is_remote=is_remote)

    def put(self, tag: str, value: float) -> None:
        super().put("manual_op" if tag in _OUT else tag, value)

    def _permitted(self) -> list[float]:
        return [_OOS, _MAN, _AUTO] + [_TARGETS[CASCADE]] * self._has_a_master

    def _convert(self, settings: Ideal) -> dict[str, float]:
        values = settings.kc, settings.ti_s or NO_INTEGRAL_S, settings.td_s
        return dict(zip(SETTINGS, values, strict=True))

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("mode_request", _TARGETS[mode])]

    def _take_requests(self) -> None:
        self._held["mode"] = min(self._held["mode_request"], _CAS)

    def _control(self) -> float:
        gain, reset_s, error = self._gain(), self._held["integral"], self._sp - self._pv
        lag_s = _ALPHA * self._held["derivative"]
        self._differentiate(self._d_input(), gain * self._lead_s(), lag_s, self._scan_s)
        if self._start.p_on == "pv" and self._last_sp is not None:
            self._i_term -= gain * (self._sp - self._last_sp)
        self._last_sp = self._sp
        if not reset_s:
            return self._integrate(gain * error * self._scan_s, 0.0)
        step = self._integrand(gain * error) * self._scan_s / reset_s
        return self._integrate(step, gain * error + self._d_term)

    def _follow(self) -> None:
        p_term = self._gain() * (self._sp - self._pv) * bool(self._held["integral"])
        self._back_calculate(p_term, self._d_input())
        self._last_sp = self._sp

    def _gain(self) -> float:
        return self._sign * self._held["gain"] * self._units_per_unit

    def _d_input(self) -> float:
        return self._sp * self.has_derivative_on_error(self._start) - self._pv

    def _lead_s(self) -> float:
        return self._held["derivative"]

    def _integrand(self, p_term: float) -> float:
        return p_term


class DeltaVSeriesBlock(DeltaVBlock):
    """Computes the series form, GAIN (1 + 1/(RESET s)) (1 + RATE s)/(1 + ALPHA RATE s)."""

    def ideal(self) -> Ideal:
        return from_series(*super().ideal())

    def ideal_with_its_filter(self) -> Ideal:
        """Returns the exact ideal equivalent, whose derivative alone has the filter ALPHA RATE."""
        gain, reset_s, rate_s = super().ideal()
        if not reset_s:
            return self.ideal()
        ti_s = reset_s + self._lead_s()
        return Ideal(gain * ti_s / reset_s, ti_s, reset_s * rate_s / ti_s - _ALPHA * rate_s)

    def _convert(self, settings: Ideal) -> dict[str, float]:
        return super()._convert(Ideal(*to_series(settings)))

    def _lead_s(self) -> float:
        return (1 - _ALPHA) * self._held["derivative"]

    def _integrand(self, p_term: float) -> float:
        return p_term + self._d_term


def _mode_of(code: float) -> float:
    return CASCADE if code >= _CAS else AUTO if code == _AUTO else MANUAL
