"""Simulates one loop, scanned on a clock and seen through named tags."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence

from hil_sim.blocks import BLOCKS, wires_of
from hil_sim.blocks.base import PERCENT, Ideal, Press, SimulatedBlock, Span, TagWiring
from hil_sim.blocks.generic_ideal import OPTION_TAGS as OPTION_TAGS
from hil_sim.blocks.generic_ideal import GenericIdealBlock
from hil_sim.blocks.watchdog import BITS, WatchdogBlock
from hil_sim.bumps import BumpMeter
from hil_sim.plant.field import Actuator, Sensor, Valve, flow_change
from hil_sim.plant.process import Plant
from hil_sim.plant.wander import WanderingLoad
from hil_sim.record import CLIENT, Bump, By, Scan, Shown, Written
from hil_sim.spec import FaultKind, LoopSpec
from hil_sim.traffic_log import traffic_log_of

TAGS = tuple(GenericIdealBlock.TAGS)
"""Those of the generic blocks."""
WORD_TAGS = tuple(tag for tag in TAGS if GenericIdealBlock.TAGS[tag] is TagWiring.WORD)
WATCHDOG_TAGS = ("heartbeat", "arm")

_STEADY_STATE = 50.0

Rule = tuple[str, Callable[[float], float]]
"""A tag, and what the block makes of its value."""


class Plc:
    """Runs a PID block on its plant, and can record every scan, read and write.

    The scans that are due run on each access, so it needs no task of its own.
    """

    def __init__(
        self,
        spec: LoopSpec,
        clock: Callable[[], float],
        *,
        seed: int = 0,
        record: bool = False,
        pv_range: tuple[float, float] = PERCENT,
        op_range: tuple[float, float] = PERCENT,
    ) -> None:
        self.spec = spec
        self.scan_s = spec.controller.scan_s
        self.scans: list[Scan] = []
        self.traffic: list[Written | Shown] = []
        self.bumps: list[Bump] = []
        """Recorded for each scan before which the client changed a setting, bias or mode."""
        self.out_of_range: list[Written] = []
        """The writes that the block refused for their value."""
        self.eeprom_writes = 0
        self.pv_span, self.op_span = Span(*pv_range), Span(*op_range)
        self.wires = wires_of(spec)
        self.tags = tuple(self.wires)
        self.sensor = Sensor(spec.sensor, seed)
        self.block = self._new_block()
        self.writable_tags = frozenset(self.tags) - self.block.READ_ONLY
        self.watchdog = WatchdogBlock(spec.controller.watchdog_s)
        self.faults_met: list[tuple[float, FaultKind]] = []
        self.running = True
        self.restarted_s = -math.inf
        self.permissive = 1.0
        self.plant_gain = 1.0
        self.pv_code: float | None = None
        """Shown in place of PV, while the block holds its output."""
        self.rules_on_write: list[Rule] = []
        self.rules_on_scan: list[Rule] = []
        self._record = False
        self._clock = clock
        # Half a scan off the beat, so that rounding never decides if a read falls before a scan.
        self._started_s = clock() - self.scan_s / 2
        self._scans_done = 0
        self._catching_up_s: float | None = None
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._meter: BumpMeter | None = None
        self._plant = Plant(spec.plant, self.scan_s)
        self._actuator = Actuator(spec.valve, _STEADY_STATE, self.scan_s)
        self._valve = Valve(spec.valve, _STEADY_STATE)
        self._wander = [
            WanderingLoad(each, self.scan_s, f"wander {index}, seed {seed}")
            for index, each in enumerate(spec.wander)
        ]
        self._old_op: float | None = None
        """What the output's tag shows, if that is one scan old."""
        self._load = 0.0
        self._true_pv = self._pv = self._pv_last_used = self._pv_on_course = _STEADY_STATE
        for scan in range(-round(spec.controller.running_for_s / self.scan_s), 0):
            self._scan(scan * self.scan_s)
        self._record = record
        self.traffic_log = traffic_log_of(self.block)
        self.at(spec.load.at_s, lambda: self.add_load(spec.load.size))

    @property
    def time_s(self) -> float:
        if self._catching_up_s is not None:
            return self._catching_up_s
        return self._clock() - self._started_s

    def read(self, tags: Sequence[str]) -> list[float]:
        self.catch_up()
        old_op = self._old_op
        return [old_op if tag == "op" and old_op is not None else self._value(tag) for tag in tags]

    def write(self, tag: str, value: float, by: By = By.OPERATOR) -> None:
        if tag not in self.writable_tags:
            raise PermissionError(f"{tag} is not writable")
        if not math.isfinite(value):
            raise ValueError(f"{tag} takes no {value}")
        self.catch_up()
        if not self._owner_of(tag):
            try:
                self.block.check(tag, value, is_remote=by in CLIENT)
            except ValueError:
                self.out_of_range += [Written(self.time_s, by, tag, value)] * self._record
                raise
            self.eeprom_writes += by in CLIENT and self.block.is_stored(tag, value)
        self._set(tag, value, by)
        self._apply(self.rules_on_write)

    def operate(self, tag: str, value: float) -> None:
        """Sets, as an operator would on this block, what the generic ideal block has in a tag."""
        self.catch_up()
        self.press(self.block.presses(tag, value))

    def press(self, presses: Sequence[Press]) -> None:
        """Makes an operator's writes at the block's own faceplate, which all land at once."""
        writes = [Written(self.time_s, By.OPERATOR, *press) for press in presses]
        for write in writes:
            self._put(write)
        for write in writes:
            self.note(write)
        self._apply(self.rules_on_write)

    def settings(self) -> Ideal:
        """Returns the settings in effect, with the gain in output units per unit of PV."""
        self.catch_up()
        kc, ti_s, td_s = self.block.ideal()
        return Ideal(kc * self.op_span.per_percent / self.pv_span.per_percent, ti_s, td_s)

    def note(self, write: Written) -> None:
        if self._record:
            self.traffic.append(write)
            self.traffic_log.note_write(self.block, write)

    def show(self, values: dict[str, float]) -> Callable[[], None]:
        """Returns what to call if this reading reaches the client."""
        shown = Shown(self.time_s, values)
        view = self.traffic_log.view(self.block, shown) if self._record else None

        def note_it() -> None:
            self.traffic += [shown] * self._record
            self.traffic_log.entries += [view] if view else []

        return note_it

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time_s, next(self._order), action))

    def add_load(self, size: float) -> None:
        """Adds a step to the plant's input, from this moment on."""
        self.catch_up()
        self._load += size

    def start(self, *, cold: bool) -> None:
        """Restarts the PLC: cold with the program's own values, or warm with those it had."""
        self.running, self.restarted_s = True, self.time_s
        self.watchdog.restart()
        if cold:
            self.block, self.watchdog = self._new_block(), WatchdogBlock(self.watchdog.timeout_s)
            self._meter = None
            if self._record:
                self._note_a_cold_start()

    def catch_up(self) -> None:
        if self._catching_up_s is None:
            self._run_until(self.time_s)

    def _run_until(self, now_s: float) -> None:
        while True:
            scan_s = self._scans_done * self.scan_s
            if self._agenda and self._agenda[0][0] <= min(scan_s, now_s):
                self._catching_up_s, _, action = heapq.heappop(self._agenda)
                action()
            elif scan_s <= now_s:
                self._catching_up_s = scan_s
                self._scan(scan_s)
                self._scans_done += 1
            else:
                self._catching_up_s = None
                return

    def _new_block(self) -> SimulatedBlock:
        start, reverse = self.spec.controller, self.spec.action == "reverse"
        return BLOCKS[start.block].of(
            start, reverse=reverse, pv_span=self.pv_span, op_span=self.op_span
        )

    def _note_a_cold_start(self) -> None:
        tags = (tag for tag in self.traffic_log.start if tag in self.wires)
        self.traffic += [Written(self.time_s, By.RESTART, tag, self._value(tag)) for tag in tags]
        self.traffic_log.note_restart(self.block, self.time_s)

    def _owner_of(self, tag: str) -> object:
        """Returns the object that holds a tag, or None for a tag of the block."""
        if tag in WATCHDOG_TAGS:
            return self.watchdog
        return self if tag == "permissive" else None

    def _value(self, tag: str) -> float:
        if tag not in self.wires:
            raise KeyError(tag)
        if tag == "pv":
            return self.block.shown_pv(self._pv, self.pv_code)
        owner = self._owner_of(tag)
        return float(getattr(owner, tag)) if owner else self.block.read(tag)

    def _set(self, tag: str, value: float, by: By) -> None:
        write = Written(self.time_s, by, tag, value)
        self._put(write)
        self.note(write)

    def _put(self, write: Written) -> None:
        if owner := self._owner_of(write.tag):
            setattr(owner, write.tag, int(write.value))
            return
        if self._record:
            self._meter = self._meter or BumpMeter(self.block)
            self._meter.writes.append(write)
        self.block.put(write.tag, write.value)

    def _apply(self, rules: list[Rule]) -> None:
        for tag, rule in rules:
            if abs((wanted := rule(self._value(tag))) - self._value(tag)) > 1e-12:
                self._set(tag, wanted, By.BLOCK)

    def _scan(self, time_s: float) -> None:
        self._control(time_s)
        position = self._valve.move(self._actuator.move(self.block.op))
        self._move_the_process(flow_change(self.spec.valve, position - _STEADY_STATE), time_s)

    def _control(self, time_s: float) -> None:
        block = self.block
        self._pv = self.sensor.measure(self._true_pv, time_s)
        if self.spec.controller.op_one_scan_old:
            self._old_op = self._value("op")
        if self.running:
            self._run_program(time_s)
        if self._record and time_s >= 0:
            self.traffic_log.note_changes(block, time_s, By.FOLLOWED)
            settings = *block.ideal(), block.mode
            self.scans.append(Scan(time_s, self._true_pv, self._pv, block.sp, block.op, *settings))

    def _move_the_process(self, move: float, time_s: float) -> None:
        """Steps the plant by one scan, with its input this far from steady state."""
        move *= self.spec.plant.gain_below_rest if move < 0 else 1.0
        load = self._load + sum(each.step(time_s) for each in self._wander)
        plant_input = self.plant_gain * (move + load)
        self._true_pv = _STEADY_STATE + self._plant.step(plant_input)

    def _run_program(self, time_s: float) -> None:
        self._apply(self.rules_on_scan)
        if self.watchdog.is_at_work:
            guarded = {tag: self._value(tag) for tag in (*BITS, "op")}
            for tag, value in self.watchdog.scan(guarded, time_s).items():
                self._set(tag, value, By.WATCHDOG)
        if self.pv_code is not None:
            self.block.scan_without_pv()
        else:
            self._measure_the_bump(time_s)
            self.block.scan(self._pv)
            self._pv_on_course, self._pv_last_used = 2 * self._pv - self._pv_last_used, self._pv
        self._meter = None

    def _measure_the_bump(self, time_s: float) -> None:
        meter, pvs = self._meter, {self._pv, self._pv_last_used, self._pv_on_course}
        if meter and (size := meter.size(pvs)) is not None:
            self.bumps.append(Bump(time_s, size, meter.writes[0].time_s))
