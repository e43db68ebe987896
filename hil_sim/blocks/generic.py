"""Simulates the generic block in its series and parallel forms."""

from hil_sim.blocks.base import Ideal
from hil_sim.blocks.generic_ideal import GenericIdealBlock
from hil_sim.blocks.maths import from_parallel, from_series, to_parallel, to_series


class GenericSeriesBlock(GenericIdealBlock):
    """Computes Kc (1 + 1/(Ti s)) (1 + Td s)/(1 + Td s/N): PI action on a PV with a lead."""

    def ideal(self) -> Ideal:
        return from_series(self.gain, self.integral, self.derivative)

    @staticmethod
    def _from_ideal(settings: Ideal) -> tuple[float, float, float]:
        return to_series(settings)

    def _derivative_gain_and_lag_s(self) -> tuple[float, float]:
        kd_s, lag_s = super()._derivative_gain_and_lag_s()
        return kd_s - self.gain * lag_s, lag_s

    def _integral_step(self, p_term: float) -> float:
        return super()._integral_step(p_term + self._d_term)


class GenericParallelBlock(GenericIdealBlock):
    """Computes Kp + Ki/s + Kd s, with Ki in 1/s and Kd in s."""

    def ideal(self) -> Ideal:
        return from_parallel(self.gain, self.integral, self.derivative)

    @staticmethod
    def _from_ideal(settings: Ideal) -> tuple[float, float, float]:
        return to_parallel(settings)

    def _derivative_gain_and_lag_s(self) -> tuple[float, float]:
        kd_s = max(self.derivative, 0.0)
        return kd_s, kd_s / max(self.gain * self.derivative_filter, 1e-3)

    def _integral_step(self, p_term: float) -> float:
        under_way = self._moves_under_way() / self.gain if self.gain else 0.0
        return self.integral * (self._error - under_way) * self.scan_s
