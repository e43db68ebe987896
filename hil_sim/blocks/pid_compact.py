"""Simulates Siemens PID_Compact V3, of the S7-1200 and S7-1500.

Traps: Ti = 0 erases the integral; with b < 1 a new gain bumps in steady state; a mode needs an edge
that a scan sees; `load_staged` also loads stale weights, a stale cycle and a stale dead zone.
Assumed: values out of range are refused; outside the dead zone, its width is taken off the error;
with Ti = 0, the return to auto bumps.
"""

from hil_sim.blocks.base import AUTO, MANUAL, Ideal, Press, TagWiring
from hil_sim.blocks.maths import within
from hil_sim.blocks.vendor import REALS, VendorBlock

_MAX_TIME_S = 100_000.0
_PARAMETERS = {  # The default and the range of each member of CtrlParams.
    "gain": (1.0, (0.0, 3.4e38)),
    "integral": (20.0, (0.0, _MAX_TIME_S)),
    "derivative": (0.0, (0.0, _MAX_TIME_S)),
    "derivative_filter": (0.2, (0.0, 3.4e38)),
    "setpoint_weight": (1.0, (0.0, 1.0)),
    "derivative_weight": (1.0, (0.0, 1.0)),
    "cycle": (1.0, (1e-6, _MAX_TIME_S)),
    "dead_zone": (0.0, (0.0, 3.4e38)),
}
STAGED = {f"staged_{tag}": tag for tag in _PARAMETERS}
SINCE_V3 = ("dead_zone", "staged_dead_zone")
_INACTIVE, _AUTOMATIC, _MANUAL = 0.0, 3.0, 4.0


class PidCompactBlock(VendorBlock):
    """Computes y = Kp [(b w - x) + (w - x)/(Ti s) + Td s/(a Td s + 1) (c w - x)], in PV's units.

    With b under 1 the P term is not 0 in steady state, so a new gain bumps even with no error. Its
    own tuning (modes 1 and 2) is not simulated, and holds the output.
    """

    # In the order of their Modbus registers. V3's come last, so that V2's map fits as well.
    TAGS = (
        REALS
        | {tag: TagWiring.REAL for tag in (*_PARAMETERS, *STAGED) if tag not in SINCE_V3}
        | dict.fromkeys(("mode", "mode_request"), TagWiring.INT)
        | dict.fromkeys(
            ("mode_activate", "manual_enable", "load_staged", "permissive"), TagWiring.BOOL
        )
        | dict.fromkeys(SINCE_V3, TagWiring.REAL)
    )
    READ_ONLY = frozenset({"pv", "op", "mode"})
    ONLY_WHEN_INACTIVE = frozenset(_PARAMETERS)
    RANGES = (
        {tag: limits for tag, (_, limits) in _PARAMETERS.items()}
        | {staged: _PARAMETERS[tag][1] for staged, tag in STAGED.items()}
        | {"mode_request": (_INACTIVE, _MANUAL)}
    )
    _was_activating = _was_enabled = 0.0
    _scans_waited = 0

    @property
    def mode(self) -> float:
        return AUTO if self._held["mode"] == _AUTOMATIC else MANUAL

    @property
    def next_mode(self) -> float:
        return AUTO if self._next_state() == _AUTOMATIC else MANUAL

    @property
    def manual_op(self) -> float:
        if self._held["mode"] == _INACTIVE:
            return self._op_span.in_percent(0.0)
        return super().manual_op if self._held["mode"] in (_AUTOMATIC, _MANUAL) else self.op

    def ideal(self) -> Ideal:
        held = self._held
        return Ideal(held["gain"] / self._units_per_unit, held["integral"], held["derivative"])

    def plain(self) -> dict[str, float]:
        """Returns the generic tags. Mode counts as unchanged while it names the state."""
        held = self._held
        plain = {tag: value for tag, value in super().plain().items() if tag not in STAGED}
        del plain["permissive"]  # The PLC holds it, and not the block.
        if plain.pop("load_staged"):
            plain |= {tag: held[staged] for staged, tag in STAGED.items()}
        return plain | {"mode_request": float(held["mode_request"] != self._next_state())}

    def plain_tag(self, tag: str, value: float) -> str:
        return "mode" if tag == "mode_activate" and value else tag

    def presses(self, tag: str, value: float) -> list[Press]:
        """Returns an operator's writes, which go straight in and into any load under way."""
        presses = super().presses(tag, value)
        if tag in _PARAMETERS and self._held["load_staged"]:
            presses.append((f"staged_{tag}", presses[0][1]))
        return presses

    def _convert(self, settings: Ideal) -> dict[str, float]:
        return {
            "gain": settings.kc * self._units_per_unit,
            "integral": settings.ti_s or _MAX_TIME_S,
            "derivative": settings.td_s,
        }

    def _other_tags_at_start(self) -> dict[str, float]:
        start = self._start
        weight = float(start.p_on == "error")
        return {staged: _PARAMETERS[tag][0] for staged, tag in STAGED.items()} | {
            "derivative_filter": 1 / start.derivative_filter if start.derivative_filter else 0.2,
            "setpoint_weight": weight if start.setpoint_weight is None else start.setpoint_weight,
            "derivative_weight": float(self.has_derivative_on_error(start)),
            "cycle": start.scan_s,
        }

    def _begin_in(self, mode: float) -> None:
        super()._begin_in(mode)
        self._follow()

    def _presses_for_mode(self, mode: float) -> list[Press]:
        """Sets the mode as the commissioning editor does, with no edge of ModeActivate."""
        code = _MANUAL if mode == MANUAL else _AUTOMATIC
        return [("mode_request", code), ("mode", code)]

    def _next_state(self) -> float:
        held = self._held
        if held["manual_enable"]:
            return _MANUAL
        is_an_edge = self._was_enabled or (held["mode_activate"] and not self._was_activating)
        return held["mode_request"] if is_an_edge else held["mode"]

    def _take_requests(self) -> None:
        held = self._held
        held["mode"] = self._next_state()
        self._was_activating, self._was_enabled = held["mode_activate"], held["manual_enable"]
        if held["load_staged"]:
            held |= {tag: held[staged] for staged, tag in STAGED.items()} | {"load_staged": 0.0}

    def _control(self) -> float:
        held, scans = self._held, max(round(self._held["cycle"] / self._scan_s), 1)
        self._scans_waited = (self._scans_waited + 1) % scans
        if self._scans_waited:
            return self._output
        kp, td_s, cycle_s = self._sign * held["gain"], held["derivative"], scans * self._scan_s
        lag_s = held["derivative_filter"] * td_s
        self._differentiate(self._weighted("derivative_weight"), kp * td_s, lag_s, cycle_s)
        others = kp * self._weighted("setpoint_weight") + self._d_term
        if not held["integral"]:
            self._i_term = 0.0
            return others
        error = self._sp - self._pv_past_dead_zone
        return self._integrate(kp * error * cycle_s / held["integral"], others)

    def _follow(self) -> None:
        p_term = self._sign * self._held["gain"] * self._weighted("setpoint_weight")
        self._back_calculate(p_term, self._weighted("derivative_weight"))

    def _weighted(self, weight: str) -> float:
        return self._held[weight] * self._sp - self._pv_past_dead_zone

    @property
    def _pv_past_dead_zone(self) -> float:
        """Returns PV, which within the dead zone counts as the setpoint, whatever the weights."""
        width = self._held["dead_zone"]
        return self._pv + within(self._sp - self._pv, -width, width)
