"""Simulates what the PID and PIDE instructions of Rockwell's Logix share."""

from typing import ClassVar

from hil_sim.blocks.base import Ideal
from hil_sim.blocks.maths import from_parallel, to_parallel
from hil_sim.blocks.vendor import SETTINGS, USUAL_LAG_OF_TD, VendorBlock


class LogixBlock(VendorBlock):
    """Works on the error in % of span, and reads its three gains as the tag `equation` says."""

    OUTPUT_IS_IN_PERCENT = True
    IS_DEPENDENT: ClassVar[bool]
    INDEPENDENT_TIME_UNIT_S: ClassVar[float]

    @property
    def manual_op_tracks(self) -> bool:
        return True

    def ideal(self) -> Ideal:
        return from_parallel(*self._gains())

    def _other_tags_at_start(self) -> dict[str, float]:
        return {"equation": float(self.IS_DEPENDENT)}

    def _convert(self, settings: Ideal) -> dict[str, float]:
        if self._held["equation"]:
            values = settings.kc, settings.ti_s / 60, settings.td_s / 60
        else:
            (kp, ki_per_s, kd_s), unit_s = to_parallel(settings), self.INDEPENDENT_TIME_UNIT_S
            values = kp, ki_per_s * unit_s, kd_s / unit_s
        return dict(zip(SETTINGS, values, strict=True))

    def _gains(self) -> tuple[float, float, float]:
        """Returns Kp, Ki in 1/s and Kd in s. A negative value counts as 0."""
        gain, integral, derivative = (max(self._held[tag], 0.0) for tag in SETTINGS)
        if self._held["equation"]:
            return to_parallel(Ideal(gain, 60 * integral, 60 * derivative))
        unit_s = self.INDEPENDENT_TIME_UNIT_S
        return gain, integral / unit_s, derivative * unit_s

    def _lag_s(self) -> float:
        return USUAL_LAG_OF_TD * self.ideal().td_s

    def _error(self, *, with_setpoint: bool = True) -> float:
        return self._sign * (self._sp * with_setpoint - self._pv) / self._pv_span.per_percent

    def _d_input(self) -> float:
        return self._error(with_setpoint=self.has_derivative_on_error(self._start))
