"""Simulates the PIDE instruction of Rockwell's Logix.

Traps: requests are cleared by the block, and ignored under `program_control`; without integral, a
limit shifts the bias. Assumed: SPOper and CVOper follow when not in charge, and a derivative filter
of Td/10.
"""

from hil_sim.blocks.base import AUTO, CASCADE, MANUAL, Press, TagWiring
from hil_sim.blocks.rockwell import LogixBlock
from hil_sim.blocks.vendor import REALS

# In the order in which they beat one another.
_REQUESTS: dict[float, str] = {
    MANUAL: "manual_request",
    AUTO: "auto_request",
    CASCADE: "cascade_request",
}
_STATES: dict[float, str] = {MANUAL: "in_manual", AUTO: "mode", CASCADE: "in_cascade"}


class PideIndependentBlock(LogixBlock):
    """Computes CV += Kp dE + Ki E dt + Kd d2E/dt, with Ki in 1/min and Kd in minutes.

    Under program control the operator's requests and values count for nothing.
    """

    TAGS = REALS | dict.fromkeys(
        (*_STATES.values(), *_REQUESTS.values(), "program_control", "equation"), TagWiring.BOOL
    )
    READ_ONLY = frozenset({"pv", "op", *_STATES.values()})
    MODE_REQUESTS = frozenset(_REQUESTS.values())
    IS_DEPENDENT = False
    INDEPENDENT_TIME_UNIT_S = 60.0
    _last_p_input = _last_d_change = 0.0

    @property
    def mode(self) -> float:
        held = self._held
        return AUTO if held["mode"] else CASCADE if held["in_cascade"] else MANUAL

    @property
    def next_mode(self) -> float:
        asked = [mode for mode, tag in _REQUESTS.items() if self._held[tag]]
        lacks_a_master = asked == [CASCADE] and not self._has_a_master
        if not asked or self._held["program_control"] or lacks_a_master:
            return self.mode
        return asked[0]

    def check(self, tag: str, value: float, *, is_remote: bool) -> None:
        if tag == "program_control" and is_remote:
            raise PermissionError(f"{tag} is not writable")
        super().check(tag, value, is_remote=is_remote)

    def _begin_in(self, mode: float) -> None:
        super()._begin_in(mode)
        self._follow()

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [(_REQUESTS[mode], 1.0)]

    def _take_requests(self) -> None:
        held, next_mode = self._held, self.next_mode
        held |= {tag: float(mode == next_mode) for mode, tag in _STATES.items()}
        held |= dict.fromkeys(_REQUESTS.values(), 0.0)
        if held["program_control"]:
            held |= {"sp": self._on_the_wire("sp", self._path.ramped), "manual_op": self.op}

    def _control(self) -> float:
        (kp, ki_per_s, kd_s), lag_s = self._gains(), self._lag_s()
        p_change = self._p_input() - self._last_p_input
        d_change = self._d_input() - (self._last_d_input or 0.0)
        bend = d_change - self._last_d_change
        self._d_term = (lag_s * self._d_term + kd_s * bend) / (lag_s + self._scan_s)
        self._remember(d_change)
        return self.op + kp * p_change + ki_per_s * self._error() * self._scan_s + self._d_term

    def _follow(self) -> None:
        self._d_term = 0.0
        self._remember(0.0)

    def _remember(self, d_change: float) -> None:
        self._last_p_input, self._last_d_input = self._p_input(), self._d_input()
        self._last_d_change = d_change

    def _p_input(self) -> float:
        return self._error(with_setpoint=self._start.p_on == "error")


class PideDependentBlock(PideIndependentBlock):
    """Computes CV += Kc (dE + E dt/Ti + Td d2E/dt), with both times in minutes."""

    IS_DEPENDENT = True
