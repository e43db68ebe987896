"""One simulated loop, scanned on a clock and seen through named tags."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hil_sim.field import Sensor, Valve
from hil_sim.pid_block import GenericIdealBlock
from hil_sim.plant import Plant
from hil_sim.spec import LoopSpec

TAGS = ("pv", "sp", "op", "gain", "integral", "derivative", "manual_op", "mode")
WRITABLE_TAGS = frozenset(TAGS) - {"pv", "op"}

_REST = 50.0
_PERCENT = (0.0, 100.0)


class Scan(NamedTuple):
    """One scan as the PLC saw it, in % of range. `true_pv` is free of sensor faults."""

    time_s: float
    true_pv: float
    pv: float
    sp: float
    op: float
    gain: float
    integral: float


class Plc:
    """Runs the scans that are due whenever it is looked at, so it needs no task of its own."""

    def __init__(
        self,
        spec: LoopSpec,
        clock: Callable[[], float],
        *,
        seed: int = 0,
        record: bool = False,
        pv_range: tuple[float, float] = _PERCENT,
        op_range: tuple[float, float] = _PERCENT,
    ) -> None:
        start = spec.controller
        self.scan_s = start.scan_s
        self.scans: list[Scan] = []
        self._record = record
        self._clock = clock
        # Half a scan off the beat, so that rounding never decides if a read falls before a scan.
        self._started_s = clock() - start.scan_s / 2
        self._scans_done = 0
        self._ranges = {"pv": pv_range, "sp": pv_range, "op": op_range, "manual_op": op_range}
        self._plant = Plant(spec.plant, start.scan_s)
        self._sensor = Sensor(spec.sensor, seed)
        self._valve = Valve(spec.valve, _REST)
        self._block = GenericIdealBlock(
            start.scan_s, spec.action == "reverse", start.kc, start.ti_s, start.td_s
        )
        self._loads = [(spec.load.at_s, spec.load.size)]
        self._true_pv = self._pv = _REST

    @property
    def time_s(self) -> float:
        return self._clock() - self._started_s

    def read(self, tags: Sequence[str]) -> list[float]:
        self.catch_up()
        return [self._value(tag) for tag in tags]

    def write(self, tag: str, value: float) -> None:
        if tag not in WRITABLE_TAGS:
            raise PermissionError(f"{tag} is not writable")
        if not math.isfinite(value):
            raise ValueError(f"{tag} takes no {value}")
        self.catch_up()
        low, high = self._ranges.get(tag, _PERCENT)
        setattr(self._block, tag, (value - low) * (100.0 / (high - low)))

    def add_load(self, size: float) -> None:
        """From now on, add a step to the plant's input."""
        self._loads.append((self.time_s, size))

    def catch_up(self) -> None:
        while self._scans_done * self.scan_s <= self.time_s:
            self._scan(self._scans_done * self.scan_s)
            self._scans_done += 1

    def _value(self, tag: str) -> float:
        if tag not in TAGS:
            raise KeyError(tag)
        value: float = self._pv if tag == "pv" else getattr(self._block, tag)
        low, high = self._ranges.get(tag, _PERCENT)
        return low + value * ((high - low) / 100.0)

    def _scan(self, time_s: float) -> None:
        block = self._block
        self._pv = self._sensor.measure(self._true_pv, time_s)
        position = self._valve.move(block.scan(self._pv))
        if self._record:
            self.scans.append(
                Scan(
                    time_s, self._true_pv, self._pv, block.sp, block.op, block.gain, block.integral
                )
            )
        load = sum(size for at_s, size in self._loads if at_s <= time_s)
        self._true_pv = _REST + self._plant.step(position - _REST + load)
