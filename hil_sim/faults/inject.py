"""Sets off a plant file's faults, each at its time."""

import functools
import math
from collections.abc import Callable, Iterable

from hil_sim.blocks.base import CASCADE, MANUAL
from hil_sim.blocks.vendor import VendorBlock
from hil_sim.faults.link import SimulatedLink
from hil_sim.faults.rules import is_inside, presses_for, rounding, rules_of
from hil_sim.plc import Plc, Rule
from hil_sim.spec import UNANSWERED, FaultKind, FaultSpec

_ONE_WRITE = (*UNANSWERED, FaultKind.IGNORED_WRITE)


def faulty_link(plc: Plc, on_fault: Callable[[FaultSpec], None] = lambda _: None) -> SimulatedLink:
    link = SimulatedLink(plc)
    inject(link, plc.spec.faults, on_fault)
    return link


def inject(
    link: SimulatedLink,
    faults: Iterable[FaultSpec],
    on_fault: Callable[[FaultSpec], None] = lambda _: None,
) -> None:
    plc = link.plc

    def schedule(fault: FaultSpec, wait_s: float) -> None:
        plc.at(plc.time_s + wait_s, lambda: strike(fault))

    def strike(fault: FaultSpec) -> None:
        on_fault(fault)
        plc.faults_met.append((plc.time_s, fault.kind))
        _start(link, fault)
        if fault.every_s:
            schedule(fault, fault.every_s)

    for fault in faults:
        begin = functools.partial(schedule, fault, fault.at_s)
        link.after_write(fault.after_write, begin, fault.from_tag)


def _start(link: SimulatedLink, fault: FaultSpec) -> None:
    plc, kind, value = link.plc, fault.kind, fault.value or 0.0
    if kind in _ONE_WRITE or (kind is FaultKind.REFUSED_WRITE and fault.for_s is None):
        link.write_faults.append(fault)
    elif kind is FaultKind.LOST_READ:
        link.reads_to_lose += 1
    elif kind is FaultKind.SPIKE:
        plc.sensor.spike = value
    elif kind is FaultKind.LOAD:
        plc.add_load(value)
        _at_its_end(plc, fault, lambda: plc.add_load(-value))
    elif kind is FaultKind.TAKEOVER:
        _take_over(plc, fault.tag or "", value)
    elif kind in (FaultKind.CLAMP, FaultKind.CLAMP_ON_SCAN, FaultKind.ROUNDING):
        rules = plc.rules_on_write if kind is FaultKind.CLAMP else plc.rules_on_scan
        _add_rules(plc, fault, rules)
    elif kind in (FaultKind.RESTART, FaultKind.COLD_RESTART):
        plc.running = False
        _at_its_end(plc, fault, lambda: plc.start(cold=kind is FaultKind.COLD_RESTART))
    else:
        owner, name, faulty, normal = _switch(link, fault)
        setattr(owner, name, faulty)
        _at_its_end(plc, fault, lambda: setattr(owner, name, normal))


def _add_rules(plc: Plc, fault: FaultSpec, rules: list[Rule]) -> None:
    for rule in rules_of(plc, fault):
        rules.append(rule)
        _at_its_end(plc, fault, functools.partial(rules.remove, rule))


def _switch(link: SimulatedLink, fault: FaultSpec) -> tuple[object, str, object, object]:
    """Returns a one-setting fault's owner, attribute, faulty value and normal value."""
    plc = link.plc
    switches: dict[FaultKind, tuple[object, str, object, object]] = {
        FaultKind.BAD_PV: (plc, "pv_code", math.nan if fault.value is None else fault.value, None),
        FaultKind.FROZEN_PV: (plc.sensor, "frozen", True, False),
        FaultKind.PLANT_GAIN: (plc, "plant_gain", fault.value, 1.0),
        FaultKind.OUTPUT_CLAMP: (plc.block, "op_limits", fault.range, (0.0, 100.0)),
        FaultKind.OVERRIDE: (plc.block, "override", fault.value, None),
        FaultKind.NO_PERMISSIVE: (plc, "permissive", 0, 1),
        FaultKind.BLANK: (link, "blank", True, False),
        FaultKind.LINK_DOWN: (link, "down", True, False),
        FaultKind.LINK_SILENT: (link, "silent", True, False),
        FaultKind.LINK_SLOW: (link, "reply_delay_s", fault.value, link.reply_delay_s),
        FaultKind.REFUSED_WRITE: (link, "refusing", True, False),
    }
    return switches[fault.kind]


def _at_its_end(plc: Plc, fault: FaultSpec, action: Callable[[], None]) -> None:
    if fault.for_s is not None:
        plc.at(plc.time_s + fault.for_s, action)


def _take_over(plc: Plc, tag: str, value: float) -> None:
    """Writes as an operator's screen would: only what the block can hold, and with no bump."""
    block = plc.block
    (wire_tag, native), *others = presses_for(plc, tag, value)
    for fault in plc.spec.faults:
        if fault.tag == tag and fault.kind is FaultKind.ROUNDING:
            native = rounding(plc, fault)(native)
        elif fault.tag == tag and fault.range and not is_inside(plc, fault, native):
            return
    if not plc.running or _is_greyed_out(plc, tag):
        return
    if tag == "mode" and value == MANUAL != block.next_mode:
        plc.operate("manual_op", block.op)
    plc.press([(wire_tag, native), *others])


def _is_greyed_out(plc: Plc, tag: str) -> bool:
    """Returns True if the block itself sets the value, so that a faceplate does not offer it."""
    block, start = plc.block, plc.spec.controller
    modes = {block.mode, block.next_mode}
    if tag == "sp":
        return CASCADE in modes or (MANUAL in modes and start.sp_tracks)
    is_tracking = block.manual_op_tracks and block.next_mode != MANUAL
    return tag == "manual_op" and is_tracking and isinstance(block, VendorBlock)
