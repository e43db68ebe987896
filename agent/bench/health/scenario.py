"""Describes a loop in normal operation, and gives its linear response. All is in % of range."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.lti.settings import Settings
from agent.site.schema import LoopType
from hil_sim.blocks.generic_ideal import USUAL_FILTER_N
from hil_sim.spec import PlantSpec, SensorSpec, ValveSpec

Mask = NDArray[np.bool_]
Response = NDArray[np.complex128]

WARM_UP_ROWS = 100
"""These are simulated and not logged, so that no recording starts at rest."""


@dataclass(frozen=True)
class Logging:
    """Says how often the block scans, and how often and how long the historian logs."""

    scan_s: float
    scans_per_row: int
    rows: int

    @property
    def row_s(self) -> float:
        return self.scan_s * self.scans_per_row

    @property
    def duration_s(self) -> float:
        return self.rows * self.row_s

    @property
    def first_scan(self) -> int:
        return WARM_UP_ROWS * self.scans_per_row

    @property
    def scans(self) -> int:
        return (self.rows + WARM_UP_ROWS) * self.scans_per_row

    @property
    def time_s(self) -> Array:
        """The time of each scan. Logging starts at 0."""
        return (np.arange(self.scans, dtype=np.float64) - self.first_scan) * self.scan_s


@dataclass(frozen=True)
class DrawnProcess:
    """Describes a process with two time constants, or an integrator with one, and dead time."""

    gain: float
    """Per second, if it integrates. It is negative if PV falls as the valve opens."""
    lag_s: float | None
    """None for an integrator."""
    second_lag_s: float
    delay_s: float

    @property
    def spec(self) -> PlantSpec:
        first = (1.0, 0.0) if self.lag_s is None else (self.lag_s, 1.0)
        den = np.convolve(first, (self.second_lag_s, 1.0))
        return PlantSpec(num=(self.gain,), den=tuple(den.tolist()), delay_s=self.delay_s)

    def response(self, s: Response) -> Response:
        first = s if self.lag_s is None else self.lag_s * s + 1
        return abs(self.gain) * np.exp(-self.delay_s * s) / (first * (self.second_lag_s * s + 1))


@dataclass(frozen=True)
class LoopScenario:
    """Holds a loop, and what happens to it. Each array has a value for each scan."""

    type: LoopType
    logging: Logging
    process: DrawnProcess
    settings: Settings
    sensor: SensorSpec
    valve: ValveSpec
    noise_seed: int
    steady_op: float
    load: Array
    sp: Array
    manual_move: Array
    """NaN in auto. In manual, how far the operator has moved the output from where it was."""
    slip_jump: tuple[float, float] | None = None
    """The band and the jump of a sliding valve, which then takes the place of `valve`'s."""
    op_limits: tuple[float, float] = (0.0, 100.0)
    is_frozen: Mask | None = None
    is_bad: Mask | None = None
    spikes: Array | None = None
    slave: "LoopScenario | None" = None
    """The loop whose setpoint is this one's output, and whose PV drives this one's process."""

    @property
    def dead_time_s(self) -> float:
        """The effective dead time, with half of the second time constant and all smaller ones."""
        sensor, process = self.sensor, self.process
        sampling_s = (self.logging.scan_s + sensor.sample_s) / 2 + sensor.delay_s
        drive_s = self.slave.response_s if self.slave else self.valve.lag_s
        share = 1.0 if process.lag_s is None else 0.5
        return (
            process.delay_s + share * process.second_lag_s + sensor.filter_s + sampling_s + drive_s
        )

    @property
    def response_s(self) -> float:
        """The time in which the closed loop answers: the inverse of its crossover frequency."""
        frequencies = self.frequencies
        return float(1 / frequencies[np.argmax(np.abs(self.loop_gain(frequencies)) < 1)])

    @property
    def frequencies(self) -> Array:
        return np.geomspace(1e-4, 6.0, 1200) / self.dead_time_s

    def loop_gain(self, frequencies: Array) -> Response:
        """Returns the open loop's response at these frequencies, in rad/s."""
        s = np.asarray(1j * frequencies, dtype=np.complex128)
        scan_s, settings, sensor = self.logging.scan_s, self.settings, self.sensor
        # The block, the actuator and the filter all step by backward Euler.
        d = (1 - np.exp(-s * scan_s)) / scan_s
        derivative = settings.td_s * d / (1 + settings.td_s * d / USUAL_FILTER_N)
        controller = settings.kc * (1 + 1 / (settings.ti_s * d) + derivative)
        held_s = max(scan_s, sensor.sample_s) / 2 + sensor.delay_s
        measured = np.exp(-s * held_s) / (1 + sensor.filter_s * d)
        drive = 1 / (1 + self.valve.lag_s * d)
        if self.slave:
            inner = self.slave.loop_gain(frequencies)
            drive = inner / (1 + inner)
        return np.asarray(controller * drive * self.process.response(s) * measured)

    @property
    def ms(self) -> float:
        """The peak sensitivity, which means something only while the gain margin exceeds 1."""
        return float(1 / np.abs(1 + self.loop_gain(self.frequencies)).min())

    @property
    def gain_margin(self) -> float:
        """The factor on the gain at which the loop starts to oscillate, at its high frequency."""
        gains = self.loop_gain(self.frequencies)
        crosses = (gains.imag[:-1] < 0) & (gains.imag[1:] >= 0) & (gains.real[1:] < 0)
        return float(1 / np.abs(gains[1:][crosses]).max(initial=1e-9))

    def pv_per_load(self, period_s: float) -> float:
        """Returns the amplitude of PV under a sinusoidal load of amplitude 1."""
        frequency = np.array([2 * np.pi / period_s])
        open_loop = self.process.response(np.asarray(1j * frequency, dtype=np.complex128))
        return float(np.abs(open_loop / (1 + self.loop_gain(frequency)))[0])
