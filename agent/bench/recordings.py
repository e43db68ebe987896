"""Records a simulated loop, as an operator and a historian would."""

import functools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from agent.simulation.plant_file import PlantFile
from agent.trends.trend import Trend
from hil_sim.plant.process import Plant
from hil_sim.plc import Plc
from hil_sim.spec import PlantSpec

_STEADY_STATE, _STEP = 50.0, 5.0
_MANUAL, _AUTO = 0.0, 1.0
# In periods at -150 degrees.
_BEFORE, _HOLD, _RELAY, _FAR_APART = 2.0, 6.0, 8.0, 45.0


@dataclass
class Recorder:
    """Runs the loop, and logs every so many of its scans."""

    plant: PlantFile
    seed: int = 0
    every: int = 1
    rows: list[list[float]] = field(default_factory=list)
    op_before: float | None = None
    """What the user would give as the output before the first row."""
    logs_the_mode: bool = False
    load: list[float] = field(default_factory=list)
    """A measured load at each row, if one is logged."""

    def __post_init__(self) -> None:
        self._now_s = 0.0
        self.plc = Plc(self.plant, lambda: self._now_s, seed=self.seed)

    def run(self, duration_s: float, until: Callable[[float], bool] = lambda pv: False) -> None:
        """Runs the loop for this long, or until PV meets the condition."""
        for _ in range(round(duration_s / self.plc.scan_s)):
            self._now_s += self.plc.scan_s
            self.rows.append([self._now_s, *self.plc.read(("pv", "op", "sp", "mode"))])
            if until(self.rows[-1][1]):
                return

    def to_manual(self) -> None:
        self.plc.operate("manual_op", _STEADY_STATE)
        self.plc.operate("mode", _MANUAL)

    def trend(self) -> Trend:
        logged = slice(self.seed % self.every, None, self.every)
        time_s, pv, op, sp, mode = np.array(self.rows[logged]).T
        return Trend(
            time_s - time_s[0],
            pv,
            op,
            sp,
            is_auto=mode != _MANUAL if self.logs_the_mode else None,
            disturbance=np.array(self.load[logged]) if self.load else None,
            op_before=self.op_before,
        )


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


def step_in_the_first_row(recorder: Recorder, period_s: float, steps: int) -> None:
    """Records output steps from the very row of the first."""
    output_steps(recorder, period_s, steps)
    del recorder.rows[: round(_BEFORE * period_s / recorder.plc.scan_s)]
    recorder.op_before = _STEADY_STATE


def pulse_at_the_start(recorder: Recorder, period_s: float, _: int) -> None:
    """Records one row at rest, and then a pulse of the output that is over before PV has risen."""
    recorder.to_manual()
    recorder.run(2 * recorder.plc.scan_s)
    del recorder.rows[:-1]
    recorder.plc.operate("manual_op", _STEADY_STATE + 2 * _STEP)
    recorder.run(period_s / 4)
    recorder.plc.operate("manual_op", _STEADY_STATE)
    recorder.run(_HOLD * period_s)


def switch_to_auto(recorder: Recorder, period_s: float, _: int) -> None:
    """Switches to auto with PV two steps from its setpoint. Every other seed logs the mode."""
    recorder.to_manual()
    recorder.plc.operate("sp", _STEADY_STATE + 2 * _STEP)
    recorder.run(_BEFORE * period_s)
    recorder.plc.operate("mode", _AUTO)
    recorder.run(_HOLD * period_s)
    recorder.logs_the_mode = bool(recorder.seed % 2)


def start_up(recorder: Recorder, period_s: float, steps: int) -> None:
    """Records a loop from the row in which it starts for a new setpoint.

    With two steps the setpoint then steps back, and nobody gives the output before the first row.
    """
    setpoint_steps(recorder, period_s, steps)
    del recorder.rows[: round(_BEFORE * period_s / recorder.plc.scan_s)]
    recorder.op_before = _STEADY_STATE if steps == 1 else None


def slow_master(recorder: Recorder, period_s: float, _: int) -> None:
    """Records a slave whose setpoint is about one cycle of a wave far slower than the loop."""
    draw, scan_s = random.Random(recorder.seed), recorder.plc.scan_s
    phase, turn = draw.uniform(0, 2 * math.pi), draw.uniform(0.7, 1.5) * 2 * math.pi
    for angle in np.linspace(0, turn, round(_FAR_APART * period_s / scan_s)).tolist():
        wave = math.sin(phase + angle) - math.sin(phase)
        recorder.plc.operate("sp", _STEADY_STATE + _STEP / 2 * wave)
        recorder.run(scan_s)


def steps_far_apart(recorder: Recorder, period_s: float, steps: int) -> None:
    """Records setpoint changes of several sizes, with long normal operation between them."""
    draw, setpoint = random.Random(recorder.seed), _STEADY_STATE
    recorder.run(_HOLD * period_s)
    for _ in range(steps):
        setpoint += math.copysign(_STEP * draw.uniform(0.7, 1.3), _STEADY_STATE - setpoint)
        recorder.plc.operate("sp", setpoint)
        recorder.run(_FAR_APART * period_s)


def steps_under_a_measured_load(
    recorder: Recorder, period_s: float, steps: int, path: PlantSpec | None = None
) -> None:
    """Records setpoint steps while a logged load changes about once a period.

    The load reaches PV by its own `path`, and moves it by as much as the steps do.
    """
    draw, scan_s = random.Random(recorder.seed), recorder.plc.scan_s
    lag_s, delay_s = period_s * draw.uniform(0.1, 1), period_s * draw.uniform(0, 0.5)
    path = path or PlantSpec(num=(draw.choice((-1.0, 1.0)),), den=(lag_s, 1.0), delay_s=delay_s)
    process, load, effect = Plant(path, scan_s), 0.0, 0.0
    for periods in np.arange(-_BEFORE, steps * _HOLD, scan_s / period_s).tolist():
        if draw.random() < scan_s / period_s:
            load = draw.gauss(0, _STEP / 2)
        setpoint = _STEADY_STATE + _STEP * (1 - periods // _HOLD % 2)
        # To a block that acts on the error, more PV is the same as less setpoint.
        recorder.plc.operate("sp", setpoint - effect)
        recorder.run(scan_s)
        recorder.rows[-1][1] += effect
        recorder.rows[-1][3] = setpoint
        recorder.load.append(load)
        effect = process.step(load)
