"""Simulates what the vendors' blocks share: a table of tags, and the order of a scan."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

from hil_sim.blocks.base import (
    CASCADE,
    MANUAL,
    MODES,
    PERCENT,
    STEADY_STATE,
    Ideal,
    Press,
    Span,
    TagWiring,
)
from hil_sim.blocks.maths import SetpointPath, within
from hil_sim.spec import ControllerSpec

SETTINGS = ("gain", "integral", "derivative")
REALS = dict.fromkeys(("pv", "sp", "op", *SETTINGS, "manual_op"), TagWiring.REAL)
USUAL_LAG_OF_TD = 0.1
"""Where the vendor gives no figure for the derivative's filter."""
NO_INTEGRAL_S = 1e9

_WIRE_RANGES = {
    TagWiring.REAL: (-3.4e38, 3.4e38),
    TagWiring.DINT: (-(2**31), 2**31 - 1),
    TagWiring.INT: (-(2**15), 2**15 - 1),
    TagWiring.WORD: (0, 2**16 - 1),
    TagWiring.BOOL: (0, 1),
}
_MASTER_SWING_PERCENT = 0.2
_MASTER_PERIOD_IN_SCANS = 4000


class VendorBlock(ABC):
    """Runs a vendor's algorithm in the units of PV and the output, starting in steady state."""

    TAGS: ClassVar[Mapping[str, TagWiring]]
    READ_ONLY: ClassVar[frozenset[str]] = frozenset({"pv", "op"})
    MODE_REQUESTS: ClassVar[frozenset[str]] = frozenset()
    ONLY_WHEN_INACTIVE: ClassVar[frozenset[str]] = frozenset()
    """The vendor forbids writing these while the block runs, and nothing enforces it."""
    RANGES: ClassVar[Mapping[str, tuple[float, float]]] = {}
    HAS_ONE_OUTPUT_TAG: ClassVar[bool] = False
    """It shows the output, and in manual sets it."""
    OUTPUT_IS_IN_PERCENT: ClassVar[bool] = False
    COUNTS_PER_UNIT: ClassVar[float] = 1.0
    """Of PV, the setpoint and the output on the wire."""

    def __init__(self, start: ControllerSpec, reverse: bool, pv_span: Span, op_span: Span) -> None:
        if self.OUTPUT_IS_IN_PERCENT and op_span != PERCENT:
            raise ValueError(f"{start.block} has its output in %, so op_range must be (0, 100)")
        self.op = STEADY_STATE
        self.op_limits = (0.0, 100.0)
        self.override: float | None = None
        self.cascade_sp: float | None = None
        """A real master's output, in % of PV's range. Without one, a stand-in swings slowly."""
        self._start, self._scan_s = start, start.scan_s
        self._pv_span, self._op_span = pv_span, op_span
        self._sign = 1.0 if reverse else -1.0
        self._path = SetpointPath(
            start.sp_filter_s, start.sp_ramp_per_s, STEADY_STATE, STEADY_STATE
        )
        self._pv = self._sp = pv_span.in_units(STEADY_STATE)
        """As of the last scan. This setpoint is the working one."""
        self._i_term, self._d_term = self._output, 0.0
        self._last_d_input: float | None = None
        self._scans_in_cascade = 0
        self._held = dict.fromkeys(self.TAGS, 0.0) | self._other_tags_at_start()
        self._held |= self.native(Ideal(start.kc, start.ti_s, start.td_s))
        self._held["sp"] = self._on_the_wire("sp", STEADY_STATE)
        self._sign_of_gain = math.copysign(1.0, self._held["gain"])
        self._begin_in(MODES[start.mode])

    @classmethod
    def of(cls, start: ControllerSpec, *, reverse: bool, pv_span: Span, op_span: Span) -> Self:
        return cls(start, reverse, pv_span, op_span)

    @classmethod
    def has_derivative_on_error(cls, start: ControllerSpec) -> bool:
        return start.derivative_on == "error"

    @property
    def sp(self) -> float:
        return self.in_percent("sp", self._held["sp"])

    @property
    def manual_op(self) -> float:
        return self.in_percent("op", self._held["manual_op"])

    @property
    def manual_op_tracks(self) -> bool:
        return self._start.manual_op_tracks

    @property
    @abstractmethod
    def mode(self) -> float: ...

    @property
    def next_mode(self) -> float:
        return self.mode

    @abstractmethod
    def ideal(self) -> Ideal: ...

    def native(self, settings: Ideal) -> dict[str, float]:
        return {tag: self._nearest(tag, value) for tag, value in self._convert(settings).items()}

    def plain(self) -> dict[str, float]:
        left_out = self.READ_ONLY | self.MODE_REQUESTS | {"op"}
        return {tag: value for tag, value in self._held.items() if tag not in left_out} | {
            "sp": self.sp,
            "gain": self._sign_of_gain * self._held["gain"],
            "manual_op": self.manual_op,
            "mode": self.next_mode,
        }

    def plain_tag(self, tag: str, value: float) -> str:
        """Returns the generic tag that a write is meant to change."""
        return "mode" if tag in self.MODE_REQUESTS else "manual_op" if tag == "op" else tag

    def in_percent(self, tag: str, value: float) -> float:
        return self._span_of(tag).in_percent(value / self.COUNTS_PER_UNIT)

    def read(self, tag: str) -> float:
        return self._on_the_wire("op", self.op) if tag == "op" else self._held[tag]

    def shown_pv(self, pv: float, fault_code: float | None) -> float:
        return self._on_the_wire("pv", pv) if fault_code is None else fault_code

    def check(self, tag: str, value: float, *, is_remote: bool) -> None:
        low, high = self._range_of(tag)
        if not low <= self._rounded(tag, value) <= high:
            raise ValueError(f"{tag} takes {low:g} to {high:g}, and not {value:g}")

    def put(self, tag: str, value: float) -> None:
        self._held[tag] = self._rounded(tag, value)

    def is_stored(self, tag: str, value: float) -> bool:
        return False

    def presses(self, tag: str, value: float) -> list[Press]:
        if tag == "mode":
            return self._presses_for_mode(value)
        if tag not in SETTINGS:
            return [(tag, self._on_the_wire(tag, value))]
        wanted = self.ideal()._replace(**{Ideal._fields[SETTINGS.index(tag)]: value})
        return [(tag, self.native(wanted)[tag])]

    def scan(self, pv: float) -> float:
        self._run(pv, self.override)
        return self.op

    def scan_without_pv(self) -> None:
        """Holds the output, and still takes requests and a manual value."""
        is_held = self.override is None and self.next_mode != MANUAL
        self._run(self._pv_span.in_percent(self._pv), self.op if is_held else self.override)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._held = dict(self._held)
        return twin

    def _other_tags_at_start(self) -> dict[str, float]:
        return {}

    def _begin_in(self, mode: float) -> None:
        self._held["manual_op"] = self._on_the_wire("manual_op", STEADY_STATE)
        for tag, value in self._presses_for_mode(mode):
            self.put(tag, value)
        self._take_requests()

    @abstractmethod
    def _convert(self, settings: Ideal) -> dict[str, float]:
        """Converts the settings by the vendor's formula, before any rounding."""

    @abstractmethod
    def _presses_for_mode(self, mode: float) -> list[Press]: ...

    def _take_requests(self) -> None:  # noqa: B027 (most blocks have none)
        """Acts on pending requests, at the start of a scan."""

    @abstractmethod
    def _control(self) -> float:
        """Runs one scan in auto. Returns the output before its limits."""

    @abstractmethod
    def _follow(self) -> None:
        """Runs one scan that tracks an output which is set from outside."""

    def _run(self, pv: float, forced: float | None) -> None:
        self._pv = self._pv_span.in_units(pv)
        self._take_requests()
        self._move_the_setpoint(pv)
        if forced is None and self.mode != MANUAL:
            self.op = self._limited(self._op_span.in_percent(self._control()))
        else:
            self.op = self._limited(self.manual_op if forced is None else forced)
            self._follow()
        if self.mode != MANUAL and self.manual_op_tracks:
            self._held["manual_op"] = self._on_the_wire("manual_op", self.op)

    def _move_the_setpoint(self, pv: float) -> None:
        if self.mode == MANUAL and self._start.sp_tracks:
            self._held["sp"] = self._on_the_wire("sp", pv)
            self._path = self._path._replace(ramped=pv, working=pv)
        elif self.mode == CASCADE:
            sp = self.cascade_sp
            sp = self._path.ramped + self._master_move() if sp is None else sp
            self._held["sp"] = self._on_the_wire("sp", sp)
        self._path = self._path.towards(self.sp, self._scan_s)
        self._sp = self._pv_span.in_units(self._path.working)

    def _master_move(self) -> float:
        """Returns the master's move from the setpoint that it finds, so cascade has no bump."""
        self._scans_in_cascade += 1
        turn = 2 * math.pi / _MASTER_PERIOD_IN_SCANS
        return _MASTER_SWING_PERCENT * turn * math.cos(turn * self._scans_in_cascade)

    @property
    def _has_a_master(self) -> bool:
        return self._start.mode == "cascade" or self.cascade_sp is not None

    @property
    def _output(self) -> float:
        return self._op_span.in_units(self.op)

    @property
    def _units_per_unit(self) -> float:
        """Returns a gain of 1 % per %, in output units per unit of PV."""
        return self._op_span.per_percent / self._pv_span.per_percent

    def _limited(self, op: float) -> float:
        return within(op, *self.op_limits)

    def _differentiate(self, signal: float, kd_s: float, lag_s: float, step_s: float) -> None:
        change = 0.0 if self._last_d_input is None else signal - self._last_d_input
        self._last_d_input = signal
        self._d_term = (lag_s * self._d_term + kd_s * change) / (lag_s + step_s)

    def _integrate(self, step: float, other_terms: float) -> float:
        """Integrates only as far as the output can follow. Returns the sum of all terms."""
        output = other_terms + self._i_term
        low, high = (self._op_span.in_units(limit) for limit in self.op_limits)
        self._i_term += within(step, min(low - output, 0.0), max(high - output, 0.0))
        return other_terms + self._i_term

    def _back_calculate(self, other_terms: float, d_input: float) -> None:
        self._i_term, self._d_term, self._last_d_input = self._output - other_terms, 0.0, d_input

    def _on_the_wire(self, tag: str, percent: float) -> float:
        return self._rounded(tag, self._span_of(tag).in_units(percent) * self.COUNTS_PER_UNIT)

    def _span_of(self, tag: str) -> Span:
        return self._pv_span if tag in ("pv", "sp") else self._op_span

    def _rounded(self, tag: str, value: float) -> float:
        return float(value if self.TAGS[tag] is TagWiring.REAL else round(value))

    def _range_of(self, tag: str) -> tuple[float, float]:
        return self.RANGES.get(tag) or _WIRE_RANGES[self.TAGS[tag]]

    def _nearest(self, tag: str, value: float) -> float:
        """Returns the nearest value that the tag holds, but no 0 for a time that is not off."""
        nearest = self._rounded(tag, within(value, *self._range_of(tag)))
        return 1.0 if value > 0 and not nearest else nearest
