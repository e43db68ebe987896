"""Records a simulated loop, as an operator and a historian would."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from agent.simulation.plant_file import PlantFile
from agent.trends.trend import Trend
from hil_sim.plc import Plc

_STEADY_STATE, _STEP = 50.0, 5.0
_MANUAL = 0.0
# In periods at -150 degrees.
_BEFORE, _HOLD, _RELAY = 2.0, 6.0, 8.0


@dataclass
class Recorder:
    """Runs the loop, and logs every so many of its scans."""

    plant: PlantFile
    seed: int = 0
    every: int = 1
    rows: list[list[float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._now_s = 0.0
        self.plc = Plc(self.plant, lambda: self._now_s, seed=self.seed)

    def run(self, duration_s: float, until: Callable[[float], bool] = lambda pv: False) -> None:
        """Runs the loop for this long, or until PV meets the condition."""
        for _ in range(round(duration_s / self.plc.scan_s)):
            self._now_s += self.plc.scan_s
            self.rows.append([self._now_s, *self.plc.read(("pv", "op", "sp"))])
            if until(self.rows[-1][1]):
                return

    def to_manual(self) -> None:
        self.plc.operate("manual_op", _STEADY_STATE)
        self.plc.operate("mode", _MANUAL)

    def trend(self) -> Trend:
        time_s, pv, op, sp = np.array(self.rows[self.seed % self.every :: self.every]).T
        return Trend(time_s - time_s[0], pv, op, sp)


def setpoint_steps(recorder: Recorder, period_s: float, steps: int) -> None:
    recorder.run(_BEFORE * period_s)
    for step in range(steps):
        recorder.plc.operate("sp", _STEADY_STATE + _STEP * (1 - step % 2))
        recorder.run(_HOLD * period_s)


def output_steps(recorder: Recorder, period_s: float, steps: int) -> None:
    """Steps the output in manual, and turns back early if PV runs too far."""
    recorder.to_manual()
    recorder.run(_BEFORE * period_s)
    recorder.plc.operate("manual_op", _STEADY_STATE + _STEP)
    recorder.run(_HOLD * period_s, until=lambda pv: abs(pv - _STEADY_STATE) > 3 * _STEP)
    if steps > 1:
        recorder.plc.operate("manual_op", _STEADY_STATE)
        recorder.run(_HOLD * period_s, until=lambda pv: abs(pv - _STEADY_STATE) > 8 * _STEP)


def relay_cycles(recorder: Recorder, period_s: float, _: int) -> None:
    recorder.to_manual()
    recorder.run(_BEFORE * period_s)
    sign, band = recorder.plant.loop().action_sign, 3 * recorder.plant.sensor.noise
    direction, end = 1.0, len(recorder.rows) + round(_RELAY * period_s / recorder.plc.scan_s)
    while len(recorder.rows) < end:
        recorder.plc.operate("manual_op", _STEADY_STATE + direction * sign * _STEP)
        recorder.run(3 * period_s, until=functools.partial(_is_past, direction, band))
        direction = -direction


def _is_past(direction: float, band: float, pv: float) -> bool:
    return direction * (pv - _STEADY_STATE) > band


def running_relay(recorder: Recorder, period_s: float, _: int) -> None:
    """Records relay cycles, starting in mid-cycle."""
    relay_cycles(recorder, period_s, 0)
    del recorder.rows[: len(recorder.rows) // 2]
