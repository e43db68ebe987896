"""Converts between ideal-form settings and what one loop's tags hold."""

import functools
import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import astuple, replace

from agent.controller.forms import ideal_as_series, min_ti_over_td, series_as_ideal
from agent.controller.grid import Grid
from agent.controller.modes import Modes
from agent.controller.tags import AUTO, CASCADE, MANUAL, SETTING_TAGS, same, settings_in
from agent.controller.units import Units
from agent.core.abilities import Abilities, Ranges
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.site.profile_schema import Term
from agent.site.schema import Loop
from agent.site.wiring import RegisterTag

_DEFAULT_OP_NOISE_OF_SPAN = 0.01
# A setting that rounding would move by more than this share is rounded towards more damping.
_COARSE = 0.03
# Of a series block's N: about what its usual PID settings have in the ideal form.
_IDEAL_N_OF_SERIES = 0.7
_ANY = (0.0, math.inf)
# Raise it when the profile check gets stricter, so that no earlier confirmation counts.
_CHECK_VERSION = 2


class Profile:
    """Applies a profile to one loop: its form, units, ranges, registers and modes."""

    def __init__(self, loop: Loop, grids: Mapping[str, Grid] | None = None) -> None:
        """Takes as `grids` those of the integer tags that only the server could tell of."""
        self.loop, self.spec = loop, loop.profile
        self.tags = loop.tags.named()
        self.units = Units(loop)
        self.modes = Modes(self.spec, self.tags)
        self._terms: dict[str, Term] = {
            tag: getattr(self.spec, tag) for tag in ("gain", "integral", "derivative")
        }
        self.grids = {
            tag: Grid.of_counts(at.whole_range, at.scale, at.offset)
            for tag, at in self.tags.items()
            if isinstance(at, RegisterTag) and at.whole_range
        } | dict(grids or {})
        weight = 1.0 if "setpoint_weight" in self.tags else loop.setpoint_weight
        self.fixed_weight = 0.0 if loop.p_on == "pv" else weight
        """The share of a setpoint step that P acts on, where nothing can set that to 1."""

    def from_native(self, values: Values) -> Settings:
        units, gain = self.units, values["gain"]
        td_s = units.td_s(values["derivative"] * values.get("derivative_enable", 1.0), gain)
        has_filter = "derivative_filter" in values
        own = Settings(
            kc=units.kc(gain),
            ti_s=math.inf if self.integral_is_off(values) else units.ti_s(values["integral"], gain),
            td_s=td_s,
            n=units.n(values["derivative_filter"], td_s) if has_filter else self.spec.filter_n,
            b=values.get("setpoint_weight", self.fixed_weight),
            dead_time_s=values.get("dead_time", 0.0),
        )
        if self.spec.form != "series" or not own.ti_s or not own.n:
            return own
        return series_as_ideal(own, leads_the_setpoint=self.loop.derivative_on == "error")

    def to_native(self, settings: Settings, present: Values) -> dict[str, float]:
        """Returns the tags' values, rounded and never clipped. Unused tags stay as `present`."""
        own = settings
        if self.spec.form == "series":
            own = ideal_as_series(settings, self._series_n(present))
        gain = self._rounded("gain", self.units.gain(own.kc), damped=self.units.gain(own.kc / 2))
        native = settings_in(present) | {"gain": gain}
        native |= self._integral(own.ti_s, gain, present) | self._derivative(own, gain)
        options = {"setpoint_weight": own.b, "dead_time": own.dead_time_s}
        native |= {tag: self.grid(tag).nearest(value) for tag, value in options.items()}
        return {tag: native[tag] for tag in SETTING_TAGS if tag in self.tags and tag in native}

    def as_held(self, settings: Settings, present: Values) -> Settings:
        """Returns the settings as the block would hold them, after rounding."""
        held = self.from_native(self.to_native(settings, present))
        return settings if all(map(same, astuple(held), astuple(settings))) else held

    def integral_is_off(self, values: Values) -> bool:
        integral, term = values["integral"], self.spec.integral
        if term.off == "hold":
            return bool(values["integral_hold"])
        return integral == 0 or (term.off == "largest" and integral >= 0.999 * self.off_value)

    @property
    def off_value(self) -> float:
        term = self.spec.integral
        if term.off != "largest" or term.range is None:
            return 0.0
        return self.grid("integral").towards(min(term.range[1], self.grid("integral").high), 0.0)

    def is_p_only(self, values: Values) -> bool:
        has_derivative = values["derivative"] * values.get("derivative_enable", 1.0)
        return not has_derivative and self.integral_is_off(values)

    def _integral(self, ti_s: float, gain: float, present: Values) -> dict[str, float]:
        if math.isfinite(ti_s):
            damped = self.units.integral(2 * ti_s, gain)
            integral = self._rounded("integral", self.units.integral(ti_s, gain), damped)
            return {"integral": integral, "integral_hold": 0.0}
        if self.spec.integral.off == "hold":
            return {"integral_hold": 1.0}
        return {} if self.integral_is_off(present) else {"integral": self.off_value}

    def _derivative(self, own: Settings, gain: float) -> dict[str, float]:
        derivative = self.grid("derivative").nearest(self.units.derivative(own.td_s, gain))
        native = {"derivative_enable": float(derivative > 0)}
        if derivative or not self.spec.derivative.has_switch:
            native["derivative"] = derivative
        if derivative or self.spec.derivative.filter != "time":
            held = self.units.derivative_filter(own.n, own.td_s)
            native["derivative_filter"] = self.grid("derivative_filter").nearest(held)
        return native

    def _series_n(self, present: Values) -> float:
        if "derivative_filter" not in present or self.spec.derivative.filter == "time":
            return self.spec.filter_n
        return max(self.units.n(present["derivative_filter"], 0.0), 1.1)

    def _rounded(self, tag: str, value: float, damped: float) -> float:
        """Rounds to the tag's grid, but never to 0, which means something else."""
        grid, (low, high) = self.grid(tag), self.native_range(tag)
        rounded = grid.nearest(value, (low, high))
        if abs(rounded - value) > _COARSE * abs(value):
            safer = grid.towards(value, damped)
            rounded = safer if low <= safer <= high else rounded
        return rounded or value

    def grid(self, tag: str) -> Grid:
        grid, term = self.grids.get(tag, Grid()), self._terms.get(tag)
        if tag == "derivative_filter" and self.spec.derivative.filter == "time":
            term = self.spec.derivative
        if term and term.resolution and term.resolution > grid.step:
            return replace(grid, step=term.resolution, offset=0.0)
        return grid

    def resolution(self, tags: Iterable[str]) -> dict[str, float]:
        """Returns the step of each of these tags that holds only multiples of one."""
        return {tag: step for tag in tags if (step := self.grid(tag).step)}

    def native_range(self, tag: str) -> tuple[float, float]:
        """Returns what the block, the tag's type and the site file all allow, apart from off."""
        grid, term = self.grid(tag), self._terms.get(tag)
        if tag == "bias":  # It is the output at no error, and so has the output's limits.
            low, high = self.spec.bias.range or (-math.inf, math.inf)
            op_low, op_high = self.loop.limits.op
            return max(low, grid.low, op_low), min(high, grid.high, op_high)
        own, site = (term and term.range) or _ANY, getattr(self.loop.limits, tag, None) or _ANY
        if tag in self.spec.with_decimals:  # Its range is in counts, wherever the point is.
            own = (own[0] * grid.step, own[1] * grid.step) if grid.step else own
        low, high = max(own[0], site[0], grid.step if term else 0.0), min(own[1], site[1])
        if tag == "gain" and self.units.gain_sign < 0:
            return max(-high, grid.low), -low
        return low, min(high, grid.high)

    def can_hold(self, tag: str, value: float) -> bool:
        low, high = self.native_range(tag)
        if tag == "integral" and value == self.off_value:
            return self.spec.integral.off != "hold"
        if value == 0 and tag in self._terms:
            return tag == "derivative" or (tag == "integral" and self.spec.integral.zero_is_off)
        return low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high)

    @functools.cached_property
    def ranges(self) -> Ranges:
        """Returns the ideal-form ranges. A parallel block's times are checked afterwards."""
        units = self.units
        kc_range = _sorted(*(abs(units.kc(gain)) for gain in self.native_range("gain")))
        if self.spec.form == "parallel":
            return Ranges(kc_range)
        low, high = self.native_range("integral")
        high = min(high, self.off_value / 2 or math.inf)
        td_low, td_high = (units.td_s(each, 1.0) for each in self.native_range("derivative"))
        ratio = min_ti_over_td(self.spec.filter_n) if self.spec.form == "series" else 0.0
        ti_range = _sorted(units.ti_s(low, 1.0), units.ti_s(high, 1.0))
        return Ranges(kc_range, ti_range, (td_low, td_high), ratio)

    def abilities(self, present: Settings) -> Abilities:
        is_series = self.spec.form == "series"
        return Abilities(
            self.ranges,
            present.b if "setpoint_weight" in self.tags else None,
            present.n if "derivative_filter" in self.tags and not is_series else None,
            self.loop.sample_time_s,
            self.loop.limits.op_noise or _DEFAULT_OP_NOISE_OF_SPAN * self.loop.op_span,
            self.spec.filter_n * (_IDEAL_N_OF_SERIES if is_series else 1.0),
            self.fixed_weight,
            self.loop.derivative_on == "error",
            self.loop.pv_filter_s,
        )

    @property
    def digest(self) -> str:
        """Returns a hash of all that the meaning of a gain or an integral time depends on.

        A run stores it as proof that the block bore the profile out.
        """
        spec, loop = self.spec, self.loop
        scales = [getattr(self.tags[tag], "scale", 1.0) for tag in ("pv", "op", "gain", "integral")]
        facts = spec.form, spec.gain, spec.integral, loop.pv_range, loop.op_range, scales
        return hashlib.sha256(repr((_CHECK_VERSION, facts)).encode()).hexdigest()[:12]

    def p_term(self, values: Values) -> float:
        """Returns the P term. Where the setpoint has a weight, only its changes mean anything."""
        error = self.fixed_weight * values["sp"] - values["pv"]
        return self.loop.action_sign * self.units.kc(values["gain"]) * error

    def mode_name(self, values: Values) -> str:
        return self.modes.name_of(values["mode"])

    def in_auto(self, values: Values) -> bool:
        return values["mode"] == AUTO

    def in_manual(self, values: Values) -> bool:
        return values["mode"] == MANUAL

    def is_in_control(self, values: Values) -> bool:
        return values["mode"] in (AUTO, CASCADE)


def _sorted(one: float, other: float) -> tuple[float, float]:
    return min(one, other), max(one, other)
