"""All that `check` finds out about each loop."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from agent.commissioning.hint import Hint
from agent.commissioning.misreads import Misreads
from agent.commissioning.timing import Latency, PvUpdates, time_reads, timing_hints, watch_pv
from agent.controller.block import Block
from agent.controller.profile import Profile
from agent.controller.tags import SETTING_TAGS
from agent.core.reasons import Reason, Stop
from agent.core.request import Choices, Method
from agent.core.samples import Sample
from agent.runtime.connections import Link
from agent.runtime.messages import as_stop
from agent.runtime.precheck import Precheck, precheck
from agent.site.schema import Loop
from agent.tuning.suitability import manual_notice, suited_to
from drivers.base import LinkError
from drivers.modbus.driver import ModbusDriver


@dataclass
class Inspection:
    block: Block
    precheck: Precheck
    latency: Latency | None = None
    pv_updates: PvUpdates | None = None
    writable: dict[str, bool | None] = field(default_factory=dict)
    """Of the tags that a run may write. None where only a write could tell."""
    hints: list[Hint] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What is no mistake in the site file, but should be known before a test."""


async def inspect(loops: Mapping[str, Loop], links: Mapping[str, Link]) -> list[Inspection]:
    """Each loop is timed by itself, so that its latency holds no wait for another."""
    devices = {name: links[loop.connection].for_loop(loop) for name, loop in loops.items()}
    findings = await asyncio.gather(
        *(_reach(devices[name].block(name, loop)) for name, loop in loops.items())
    )
    reached = [found for found in findings if not found.precheck.problems]
    for found in reached:
        with suppress(LinkError):  # The survey reports a link that stays down.
            found.latency = await time_reads(found.block)
    await asyncio.gather(*(_watch(found, devices[found.block.name]) for found in reached))
    return findings


async def _reach(block: Block) -> Inspection:
    """The first reading connects, and finds out which spans the device refuses."""
    try:
        return Inspection(block, Precheck([], await block.read()))
    except LinkError as error:
        return Inspection(block, Precheck([as_stop(error)]))


async def _watch(found: Inspection, device: Link) -> None:
    block = found.block
    found.precheck, found.pv_updates = await asyncio.gather(
        precheck(block), _updates(block, device)
    )
    if found.precheck.sample:
        found.warnings += _warnings(block, found.precheck.sample)
        with suppress(LinkError):  # What is known so far still stands.
            await _look_for_mistakes(found, found.precheck.sample, device)
    found.hints += timing_hints(block.loop.sample_time_s, found.latency, found.pv_updates)


def _warnings(block: Block, sample: Sample) -> Iterator[str]:
    if not sample.faults.keys() & SETTING_TAGS and block.profile.integral_is_off(sample.values):
        yield (
            "The loop has no integral action. If that is not meant, a test may have left it so: "
            "put its settings right first, since a new test would take these for the originals."
        )
    try:
        if notice := manual_notice(block.loop, Choices().request()):
            yield notice
    except Stop as stop:
        yield f"The auto method cannot run: {stop}"


def default_method(loop: Loop) -> Method | None:
    """Returns the test that the auto method runs on this loop, or None if it can run none."""
    with suppress(Stop):
        return suited_to(loop, Choices().request()).method
    return None


async def _updates(block: Block, device: Link) -> PvUpdates | None:
    if block.latest and "pv" in block.latest.faults:
        return None
    try:
        return await watch_pv(block, device.driver)
    except LinkError:
        return None


async def _look_for_mistakes(found: Inspection, sample: Sample, device: Link) -> None:
    block, driver = found.block, device.driver
    found.writable = {
        tag: await driver.is_writable(block.addresses[tag]) for tag in block.written_tags
    }
    _note_read_only(found, [tag for tag, can in found.writable.items() if can is False])
    if isinstance(driver, ModbusDriver):
        found.hints += await Misreads(block, driver, sample).hints()


def _note_read_only(found: Inspection, tags: list[str]) -> None:
    for tag in tags:
        seen = f"the server does not let this user write {tag}, {found.block.addresses[tag]}."
        remedy = "Make it writable in the PLC, log in as a user who may, or name another node."
        found.hints.append(Hint("not-writable", [tag], f"{seen} {remedy}"))
    if barred := [tag for tag in tags if tag in _always_written(found.block.profile)]:
        seen = f"tuning must write {', '.join(barred)}, which the server does not allow."
        found.precheck.problems.append(Stop(Reason.WRITE_FAILED, seen, "See the hints."))


def _always_written(profile: Profile) -> set[str]:
    """Without these, the default test cannot run, or its result cannot be applied."""
    spec = profile.spec
    goes_manual = profile.changes_in_manual or default_method(profile.loop) is Method.STEP
    for_the_mode = {"manual_op", *spec.request_tags} if goes_manual else set()
    for_p_only = spec.needed_tags & {"integral_hold", "bias"}
    usual = {"sp", "gain", "integral", "heartbeat", "arm"}
    return usual | for_the_mode | for_p_only | spec.staging_tags
