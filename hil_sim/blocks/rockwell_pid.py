"""Simulates the PID instruction of Rockwell's Logix.

Traps: KI = 0 in auto drops the integral; the return to auto with KI = 0 rewrites `bias`;
`station_manual` wins. Assumed: both effects of KI = 0, and a derivative filter of Td/10.
"""

from hil_sim.blocks.base import AUTO, MANUAL, Press, TagWiring
from hil_sim.blocks.rockwell import LogixBlock
from hil_sim.blocks.vendor import REALS


class PidIndependentBlock(LogixBlock):
    """Computes CV = Kp E + Ki integral of E + Kd dE/dt + BIAS, with Ki in 1/s and Kd in s.

    The manual does not say what KI = 0 does in auto. It has the bias stand in for the integral
    after manual, which implies that the integral's sum is cleared.
    """

    TAGS = (
        REALS
        | {"bias": TagWiring.REAL}
        | dict.fromkeys(("mode", "equation", "station_manual"), TagWiring.BOOL)
    )
    IS_DEPENDENT = False
    INDEPENDENT_TIME_UNIT_S = 1.0
    _comes_from_manual = False

    @property
    def mode(self) -> float:
        return MANUAL if self._held["mode"] or self._held["station_manual"] else AUTO

    @property
    def manual_op(self) -> float:
        """Returns the manual output. The station's tieback wins, and stays where the output was."""
        return self.op if self._held["station_manual"] else super().manual_op

    def _other_tags_at_start(self) -> dict[str, float]:
        return super()._other_tags_at_start() | {"bias": 0.0 if self._start.ti_s else self.op}

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("mode", float(mode == MANUAL))]

    def _control(self) -> float:
        kp, ki_per_s, kd_s = self._gains()
        if not ki_per_s:
            self._held["bias"] += self._i_term * self._comes_from_manual
            self._i_term = 0.0
        self._comes_from_manual = False
        self._differentiate(self._d_input(), kd_s, self._lag_s(), self._scan_s)
        others = kp * self._error() + self._d_term + self._held["bias"]
        return self._integrate(ki_per_s * self._error() * self._scan_s, others)

    def _follow(self) -> None:
        others = self._gains()[0] * self._error() + self._held["bias"]
        self._back_calculate(others, self._d_input())
        self._comes_from_manual = self.mode == MANUAL


class PidDependentBlock(PidIndependentBlock):
    """Computes CV = Kc (E + 1/Ti integral of E + Td dE/dt) + BIAS, with both times in minutes."""

    IS_DEPENDENT = True
