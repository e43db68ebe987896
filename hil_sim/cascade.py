"""Simulates a cascade: a master's output is its slave's setpoint, and the slave drives its plant.

A block with a cascade mode takes the master's output in that mode. For any other block, the PLC's
logic copies the output to the setpoint on every scan. The loops keep their own scan times.
"""

import math
from collections.abc import Callable

from hil_sim.blocks.base import CASCADE, MANUAL, PERCENT, STEADY_STATE
from hil_sim.blocks.maths import within
from hil_sim.blocks.vendor import VendorBlock
from hil_sim.plc import Plc
from hil_sim.spec import BLOCKS_WITH, LoopSpec, SlaveSpec

# Of two scans at the same moment, the master's comes first.
_JUST_BEFORE_S = 1e-7


class CascadedPlc(Plc):
    """Runs one loop of a cascade. An access to any of its loops runs the due scans of all."""

    def __init__(
        self,
        spec: LoopSpec,
        clock: Callable[[], float],
        slave: "CascadedPlc | None" = None,
        *,
        seed: int = 0,
        record: bool = False,
        pv_range: tuple[float, float] = PERCENT,
        op_range: tuple[float, float] = PERCENT,
    ) -> None:
        """Takes a `slave` that has not yet run. A loop that is to be a slave has a `SlaveSpec`."""
        self.slave = slave
        self.is_connected = isinstance(spec, SlaveSpec) and spec.connected
        """Whether a master's output reaches this block. It may be changed at any time."""
        self._master: CascadedPlc | None = None
        self._true_pvs: list[float] = []
        """Since the master's last scan."""
        self._slave_pv = STEADY_STATE
        self._was_tracking = False
        if slave:
            slave._master = self
            slave._begin_at(-spec.controller.running_for_s)
        super().__init__(
            spec, clock, seed=seed, record=record, pv_range=pv_range, op_range=op_range
        )
        if slave:
            self._started_s = slave._started_s

    def catch_up(self) -> None:
        if self._master:
            self._master.catch_up()
        elif not self._is_scanning:
            self._run_with_its_slaves(self.time_s)

    @property
    def _is_scanning(self) -> bool:
        return self._catching_up_s is not None or bool(self.slave and self.slave._is_scanning)

    def _begin_at(self, time_s: float) -> None:
        self._scans_done = math.ceil(time_s / self.scan_s)
        if self.slave:
            self.slave._begin_at(time_s)

    def _run_with_its_slaves(self, now_s: float) -> None:
        self._run_until(now_s)
        if self.slave:
            self.slave._run_with_its_slaves(now_s)

    def _scan(self, time_s: float) -> None:
        if self._master:
            self._take_the_setpoint(self._master.block.op)
        if self.slave:
            # What the slave has done to the plant is known only once the scan time has passed.
            self.slave._run_until(time_s - _JUST_BEFORE_S)
            self._move_the_process(self._mean_pv_of(self.slave) - STEADY_STATE, time_s)
            self._track(self.slave)
            self._control(time_s)
            mean_pv = self._true_pv
        else:
            before = self._true_pv
            super()._scan(time_s)
            mean_pv = (before + self._true_pv) / 2
        if self._master:
            self._true_pvs.append(mean_pv)

    def _mean_pv_of(self, slave: "CascadedPlc") -> float:
        if pvs := slave._true_pvs:
            self._slave_pv, slave._true_pvs = sum(pvs) / len(pvs), []
        return self._slave_pv

    @property
    def _link(self) -> SlaveSpec:
        assert isinstance(self.spec, SlaveSpec)
        return self.spec

    @property
    def _has_a_cascade_mode(self) -> bool:
        return self.spec.controller.block in BLOCKS_WITH["cascade"]

    def _take_the_setpoint(self, master_op: float) -> None:
        sp = within(STEADY_STATE + self._link.sp_per_op * (master_op - STEADY_STATE), *PERCENT)
        if self._has_a_cascade_mode:
            assert isinstance(self.block, VendorBlock)
            self.block.cascade_sp = sp if self.is_connected else self.block.sp
        elif self.is_connected and self.running:
            for tag, value in self.block.presses("sp", sp):
                self.block.put(tag, value)

    def _track(self, slave: "CascadedPlc") -> None:
        """Has the output track the setpoint of a slave that is out of cascade, if so wired."""
        mode, link = slave.block.mode, slave._link
        takes_it = mode == CASCADE if slave._has_a_cascade_mode else mode != MANUAL
        is_tracking = link.master_tracks and not (takes_it and slave.is_connected)
        if is_tracking or self._was_tracking:
            op = STEADY_STATE + (slave.block.sp - STEADY_STATE) / link.sp_per_op
            self.block.override = op if is_tracking else None
        self._was_tracking = is_tracking
