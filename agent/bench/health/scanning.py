"""Runs a scenario on the simulator's block, valve, process and sensor, and keeps every scan."""

import math
from dataclasses import dataclass

import numpy as np

from agent.bench.health.scenario import LoopScenario
from agent.lti.arrays import Array
from hil_sim.blocks.base import AUTO, MANUAL, STEADY_STATE
from hil_sim.blocks.generic_ideal import GenericIdealBlock
from hil_sim.plant.field import Actuator, Sensor, SlidingValve, Valve, flow_change
from hil_sim.plant.process import Plant


@dataclass(frozen=True)
class ScannedLoop:
    """Holds each scan of a scenario, with what no historian sees: true PV and valve position."""

    scenario: LoopScenario
    true_pv: Array
    pv: Array
    sp: Array
    op: Array
    position: Array

    def logged(self, values: Array) -> Array:
        """Returns the values of the scans that the historian logs."""
        logging = self.scenario.logging
        return values[logging.first_scan :: logging.scans_per_row]

    @property
    def error(self) -> Array:
        """The measured control error, as logged."""
        return self.logged(self.sp - self.pv)

    @property
    def true_error(self) -> Array:
        return self.logged(self.sp - self.true_pv)

    @property
    def noise_sd(self) -> float:
        """The deviation of the measurement from the true PV, with the sensor's resolution."""
        sensor = self.scenario.sensor
        return math.hypot(sensor.noise, sensor.quantum / math.sqrt(12))

    @property
    def share_saturated(self) -> float:
        low, high = self.scenario.op_limits
        op = self.logged(self.op)
        return float(np.mean((op <= low + 1e-9) | (op >= high - 1e-9)))


def scan_through(scenario: LoopScenario) -> list[ScannedLoop]:
    """Simulates a loop, and returns it, followed by its slave if it has one."""
    loop = _RunningLoop(scenario)
    slave = _RunningLoop(scenario.slave) if scenario.slave else None
    for scan, sp in enumerate(scenario.sp.tolist()):
        op = loop.control(scan, sp)
        if slave:
            before = slave.true_pv
            slave_op = slave.control(scan, STEADY_STATE + op - scenario.steady_op)
            slave.move(scan, slave.flow_at(slave_op))
            loop.move(scan, (before + slave.true_pv) / 2 - STEADY_STATE)
        else:
            loop.move(scan, loop.flow_at(op))
    return [each.scanned() for each in (loop, slave) if each]


class _RunningLoop:
    def __init__(self, scenario: LoopScenario) -> None:
        self._scenario, settings, steady_op = scenario, scenario.settings, scenario.steady_op
        self._scan_s = scan_s = scenario.logging.scan_s
        self._block = GenericIdealBlock(
            scan_s,
            scenario.process.gain > 0,
            settings.kc,
            settings.ti_s,
            settings.td_s,
            manual_op=steady_op,
            mode=MANUAL,
            op_limits=scenario.op_limits,
        )
        self._block.scan(STEADY_STATE)
        self._sensor = Sensor(scenario.sensor, scenario.noise_seed)
        self._actuator = Actuator(scenario.valve, steady_op, scan_s)
        self._valve = (
            SlidingValve(*scenario.slip_jump, steady_op)
            if scenario.slip_jump
            else Valve(scenario.valve, steady_op)
        )
        self._plant = Plant(scenario.process.spec, scan_s)
        self._load, self._manual_move = scenario.load.tolist(), scenario.manual_move.tolist()
        self._last_auto_op = self._position = steady_op
        self._scans: list[tuple[float, ...]] = []
        self.true_pv = STEADY_STATE

    def control(self, scan: int, sp: float) -> float:
        scenario, block, sensor = self._scenario, self._block, self._sensor
        if scenario.is_frozen is not None:
            sensor.frozen = bool(scenario.is_frozen[scan])
        if scenario.spikes is not None:
            sensor.spike = float(scenario.spikes[scan])
        pv, block.sp = sensor.measure(self.true_pv, scan * self._scan_s), sp
        if math.isnan(move := self._manual_move[scan]):
            block.mode, self._last_auto_op = AUTO, block.op
        else:
            block.mode, block.manual_op = MANUAL, self._last_auto_op + move
        if scenario.is_bad is not None and scenario.is_bad[scan]:
            pv = math.nan
        else:
            block.scan(pv)
        self._scans.append((self.true_pv, pv, sp, block.op, self._position))
        return block.op

    def flow_at(self, op: float) -> float:
        self._position = self._valve.move(self._actuator.move(op))
        return flow_change(self._scenario.valve, self._position - self._scenario.steady_op)

    def move(self, scan: int, flow: float) -> None:
        self.true_pv = STEADY_STATE + self._plant.step(flow + self._load[scan])

    def scanned(self) -> ScannedLoop:
        return ScannedLoop(self._scenario, *np.array(self._scans).T)
