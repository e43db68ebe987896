"""Simulates the generic ideal-form PID block, in % of range and seconds.

The generic blocks have no traps, and only they have the watchdog.
"""

import copy
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

from hil_sim.blocks.base import AUTO, MODES, PERCENT, Ideal, Press, Span, TagWiring
from hil_sim.blocks.maths import SetpointPath
from hil_sim.spec import ControllerSpec

OPTION_TAGS = ("setpoint_weight", "derivative_filter", "dead_time")
USUAL_FILTER_N = 10.0
_SETTINGS = ("gain", "integral", "derivative")
_MAX_DEAD_TIME_IN_SCANS = 20_000


@dataclass
class GenericIdealBlock:
    """Computes a position-form PID, with derivative on PV or error; with a dead time, a PPI.

    The integral is stored as a share of the output. So an integral time of 0 freezes it, and a
    gain change moves the P term alone. The setpoint weight acts on each change of the setpoint,
    so that changing the weight itself moves nothing.
    """

    TAGS: ClassVar[Mapping[str, TagWiring]] = (
        dict.fromkeys(("pv", "sp", "op", *_SETTINGS, "manual_op"), TagWiring.REAL)
        | dict.fromkeys(("mode", "permissive", "heartbeat", "arm"), TagWiring.WORD)
        | dict.fromkeys(OPTION_TAGS, TagWiring.REAL)
    )
    READ_ONLY: ClassVar[frozenset[str]] = frozenset({"pv", "op"})

    scan_s: float
    reverse: bool
    gain: float
    integral: float
    derivative: float
    setpoint_weight: float = 1.0
    derivative_filter: float = USUAL_FILTER_N
    dead_time: float = 0.0
    derivative_on_error: bool = False
    manual_op_tracks: bool = False
    tracks_in_manual: bool = True
    """If not, manual only selects another output, and the integral runs on behind it."""
    sp: float = 50.0
    op: float = 50.0
    manual_op: float = 50.0
    mode: float = AUTO
    op_limits: tuple[float, float] = (0.0, 100.0)
    override: float | None = None
    _spans: Mapping[str, Span] = field(default_factory=dict)
    _path: SetpointPath | None = None
    _error: float = 0.0
    _i_term: float = 50.0
    _d_term: float = 0.0
    _last_input: float | None = None
    _last_sp: float = 50.0
    _past_ops: deque[float] = field(
        default_factory=lambda: deque([50.0], maxlen=_MAX_DEAD_TIME_IN_SCANS)
    )

    @classmethod
    def of(
        cls,
        start: ControllerSpec,
        *,
        reverse: bool,
        pv_span: Span = PERCENT,
        op_span: Span = PERCENT,
    ) -> Self:
        weight = float(start.p_on == "error")
        path = SetpointPath(start.sp_filter_s, start.sp_ramp_per_s, 50.0, 50.0)
        return cls(
            start.scan_s,
            reverse,
            *cls._from_ideal(Ideal(start.kc, start.ti_s, start.td_s)),
            setpoint_weight=weight if start.setpoint_weight is None else start.setpoint_weight,
            derivative_filter=start.derivative_filter or USUAL_FILTER_N,
            dead_time=start.dead_time_s or 0.0,
            derivative_on_error=start.derivative_on == "error",
            manual_op_tracks=start.manual_op_tracks,
            tracks_in_manual=start.tracks_in_manual,
            mode=MODES[start.mode],
            _spans={"pv": pv_span, "sp": pv_span, "op": op_span, "manual_op": op_span},
            _path=path if path.filter_s or path.ramp_per_s else None,
        )

    @classmethod
    def has_derivative_on_error(cls, start: ControllerSpec) -> bool:
        return start.derivative_on == "error"

    @property
    def next_mode(self) -> float:
        return self.mode

    def ideal(self) -> Ideal:
        return Ideal(self.gain, self.integral, self.derivative)

    def native(self, settings: Ideal) -> dict[str, float]:
        return dict(zip(_SETTINGS, self._from_ideal(settings), strict=True))

    def plain(self) -> dict[str, float]:
        tags = ("sp", *_SETTINGS, "manual_op", "mode", *OPTION_TAGS)
        return {tag: float(getattr(self, tag)) for tag in tags}

    def read(self, tag: str) -> float:
        value: float = getattr(self, tag)
        return self._spans[tag].in_units(value) if tag in self._spans else float(value)

    def shown_pv(self, pv: float, fault_code: float | None) -> float:
        return self._spans["pv"].in_units(pv) if fault_code is None else fault_code

    def check(self, tag: str, value: float, *, is_remote: bool) -> None:
        """Accepts any number."""

    def put(self, tag: str, value: float) -> None:
        span = self._spans.get(tag, PERCENT)
        setattr(self, tag, int(value) if tag == "mode" else span.in_percent(value))

    def is_stored(self, tag: str, value: float) -> bool:
        return False

    def presses(self, tag: str, value: float) -> list[Press]:
        if tag not in _SETTINGS:
            return [(tag, self._spans.get(tag, PERCENT).in_units(value))]
        wanted = self.ideal()._replace(**{Ideal._fields[_SETTINGS.index(tag)]: value})
        return [(tag, self.native(wanted)[tag])]

    def scan(self, pv: float) -> float:
        sign, sp = 1.0 if self.reverse else -1.0, self.sp
        if self._path:
            self._path = self._path.towards(sp, self.scan_s)
            sp = self._path.working
        self._error = sign * (sp - pv)
        p_term = self.gain * self._error
        self._i_term -= self.gain * sign * (1 - self.setpoint_weight) * (sp - self._last_sp)
        self._last_sp = sp
        self._differentiate(sign * (pv - sp * self.derivative_on_error))
        if self.mode == AUTO and self.override is None:
            self._integrate(p_term)
            self.op = self._clamp(p_term + self._i_term + self._d_term)
        else:
            self.op = self._clamp(self.manual_op if self.override is None else self.override)
            if self.tracks_in_manual or self.override is not None:
                self._i_term = self.op - p_term - self._d_term
            else:
                self._integrate(p_term)
        if self.mode == AUTO and self.manual_op_tracks:
            self.manual_op = self.op
        self._past_ops.append(self.op)
        return self.op

    def scan_without_pv(self) -> None:
        """Holds the output and all states."""

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._past_ops = self._past_ops.copy()
        return twin

    @staticmethod
    def _from_ideal(settings: Ideal) -> tuple[float, float, float]:
        return settings

    def _differentiate(self, signal: float) -> None:
        change = 0.0 if self._last_input is None else signal - self._last_input
        self._last_input = signal
        kd_s, lag_s = self._derivative_gain_and_lag_s()
        self._d_term = (lag_s * self._d_term - kd_s * change) / (lag_s + self.scan_s)

    def _derivative_gain_and_lag_s(self) -> tuple[float, float]:
        td_s = max(self.derivative, 0.0)
        return self.gain * td_s, td_s / max(self.derivative_filter, 1e-3)

    def _integrate(self, p_term: float) -> None:
        """Integrates only as far as the output can follow, which prevents windup."""
        if self.integral <= 0:
            return
        output = p_term + self._i_term + self._d_term
        wanted = self._integral_step(p_term)
        low, high = self.op_limits
        self._i_term += min(max(wanted, min(low - output, 0.0)), max(high - output, 0.0))

    def _integral_step(self, p_term: float) -> float:
        return (p_term - self._moves_under_way()) * self.scan_s / self.integral

    def _moves_under_way(self) -> float:
        """Returns u(t) - u(t - L), to which the plant has yet to respond."""
        scans = min(max(round(self.dead_time / self.scan_s), 0), len(self._past_ops) - 1)
        return self._past_ops[-1] - self._past_ops[-1 - scans]

    def _clamp(self, percent: float) -> float:
        return min(max(percent, self.op_limits[0]), self.op_limits[1])
