"""Sums up a loop's samples, in sums that add from hours to days, and gives indices from them."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.monitoring.findings import HealthStatus
from agent.store.history import NORMAL, OP, PV, SP, TIME, IndexRow, Rows

HOUR_S, DAY_S = 3600, 86_400

# Of the usual time between samples. A longer one is a gap, and counts for nothing.
_GAP_RATIO = 5.0
# Of the output's range.
_AT_A_LIMIT = 0.001


class Sums(NamedTuple):
    """Holds integrals over time. Those from `saturated_s` on are over the normal mode alone."""

    recorded_s: float = 0.0
    good_s: float = 0.0
    normal_s: float = 0.0
    saturated_s: float = 0.0
    pv: float = 0.0
    pv_squared: float = 0.0
    error: float = 0.0
    error_squared: float = 0.0
    op: float = 0.0
    op_travel: float = 0.0

    @classmethod
    def of(cls, rows: Rows, op_limits: tuple[float, float] | None) -> "Sums":
        """Sums the samples after the first, each over the time since the one before."""
        if len(rows) < 3:
            return cls()
        steps_s = np.diff(rows[:, TIME])
        steps_s[steps_s > _GAP_RATIO * np.sort(steps_s)[(len(steps_s) - 1) // 2]] = 0.0
        is_good = np.isfinite(rows.sum(axis=1))
        is_normal = is_good & (rows[:, NORMAL] > 0)
        weights_s, normal = steps_s[is_normal[1:]], rows[1:][is_normal[1:]]
        pv, op, error = normal[:, PV], normal[:, OP], normal[:, SP] - normal[:, PV]
        saturated_s = 0.0
        if op_limits:
            low, high = op_limits
            saturated_s = weights_s @ (
                np.minimum(op - low, high - op) <= _AT_A_LIMIT * (high - low)
            )
        moves = np.diff(rows[:, OP])[is_normal[1:] & is_normal[:-1] & (steps_s > 0)]
        sums = (
            steps_s.sum(),
            steps_s @ is_good[1:],
            weights_s.sum(),
            saturated_s,
            *(weights_s @ each for each in (pv, pv**2, error, error**2, op)),
            np.abs(moves).sum(),
        )
        return cls(*map(float, sums))

    def plus(self, other: Iterable[float]) -> "Sums":
        return Sums(*map(operator.add, self, other))

    def metrics(self) -> dict[str, float]:
        """Returns the indices, named as an assessment names them. Some may be missing."""
        metrics = {"duration_s": self.recorded_s}
        if self.recorded_s:
            metrics["share_bad"] = max(1 - self.good_s / self.recorded_s, 0.0)
        if self.good_s:
            metrics["share_normal_mode"] = self.normal_s / self.good_s
        if time_s := self.normal_s:
            metrics |= {
                "share_saturated": self.saturated_s / time_s,
                "pv_mean": self.pv / time_s,
                "pv_sd": _sd(self.pv / time_s, self.pv_squared / time_s),
                "error_sd": _sd(self.error / time_s, self.error_squared / time_s),
                "op_mean": self.op / time_s,
                "op_travel_per_h": self.op_travel * HOUR_S / time_s,
            }
        return metrics


@dataclass(frozen=True)
class PeriodIndices:
    """Holds a loop's indices over an hour, or over a day from midnight UTC."""

    start_s: float
    """Since 1970."""
    metrics: dict[str, float]
    status: HealthStatus
    """At the hour's end. A day has the worst of its hours."""
    findings: tuple[str, ...]
    """The kinds of the findings behind it."""

    @classmethod
    def of(cls, row: IndexRow) -> "PeriodIndices":
        metrics = Sums(*row.sums).metrics()
        return cls(float(row.start_s), metrics, HealthStatus(row.status), tuple(row.findings))

    def as_json(self) -> dict[str, object]:
        return {
            "start_s": self.start_s,
            "status": self.status.value,
            "findings": list(self.findings),
            "metrics": self.metrics,
        }


def _sd(mean: float, mean_square: float) -> float:
    return math.sqrt(max(mean_square - mean**2, 0.0))
