"""A block on a test bench, with no plant: the test sets PV."""

from hil_sim.blocks import BLOCKS
from hil_sim.blocks.base import MANUAL, PERCENT, Span
from hil_sim.plc import Plc
from hil_sim.spec import ControllerSpec, LoopSpec

SCAN_S = 0.1
START = {"scan_s": SCAN_S, "kc": 2.0, "ti_s": 120.0}


class Bench:
    """PV spans 400 units, so that a gain per unit is a quarter of that in % per %."""

    def __init__(self, name, *, reverse=True, **options):
        start = ControllerSpec(block=name, **START | options)
        self.block = BLOCKS[name].of(start, reverse=reverse, pv_span=Span(0, 400), op_span=PERCENT)
        self.scan()

    def __getitem__(self, tag):
        return self.block.read(tag)

    def write(self, **values):
        """As a client does, in the block's own units."""
        for tag, value in values.items():
            self.block.check(tag, value, is_remote=True)
            self.block.put(tag, value)
        return self

    def operate(self, tag, value):
        for press in self.block.presses(tag, value):
            self.block.put(*press)
        return self

    def go_manual(self):
        self.operate("manual_op", self.block.op).operate("mode", MANUAL).scan()
        return self

    def scan(self, pv=50.0, times=1):
        """PV and the output are in %."""
        return [self.block.scan(pv) for _ in range(times)][-1]


class SteppedPlc(Plc):
    """It records, and its clock moves only when told to. Its plant is too slow to matter."""

    def __init__(self, name, *faults, **options):
        self._now_s = 0.0
        spec = LoopSpec(
            plant={"num": [1.0], "den": [1e9, 1.0]},
            controller={"block": name, **START, **options},
            faults=faults,
        )
        super().__init__(spec, lambda: self._now_s, record=True)
        self.step()

    def step(self, scans=1):
        self._now_s += scans * SCAN_S
        self.catch_up()
