"""Checks a site's loops before a test: their tags, timing, readiness and likely mistakes."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field

from agent.commissioning.cascade import CascadeCheck
from agent.commissioning.hint import Hint
from agent.commissioning.misreads import Misreads
from agent.commissioning.plan import Plan, plan_of
from agent.commissioning.timing import Latency, PvUpdates, time_reads, timing_hints, watch_pv
from agent.controller.block import Block
from agent.controller.cascade import Cascade
from agent.controller.profile import Profile
from agent.controller.tags import SETTING_TAGS
from agent.controller.transfer.selection import transfer_for
from agent.core.features import AnyFeatures
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action
from agent.core.request import Choices, Method
from agent.core.results import Result
from agent.core.samples import Sample, Values
from agent.experiments.baseline import MIN_BASELINE_SAMPLES
from agent.lti.settings import Settings
from agent.runtime.connections import Link, blocks_of, links_of
from agent.runtime.messages import as_stop
from agent.runtime.precheck import Precheck, precheck
from agent.runtime.restore.open_restores import Owners, left_behind
from agent.site.cascades import CascadeTree
from agent.site.loader import SiteFile
from agent.site.schema import Loop
from agent.site.wiring import Device
from agent.store.database import Database
from agent.store.host_folder import host_folder
from agent.store.journal import Journal, OpenRun
from agent.store.markers import Markers
from agent.store.runs import Runs
from agent.supervision.readiness import readiness_problems
from agent.tuning.suitability import manual_notice, suited_to
from drivers.base import LinkError
from drivers.modbus.driver import ModbusDriver

_MAX_WATCH_S = 30.0


@dataclass
class Inspection:
    """Holds all that a check found out about one loop."""

    block: Block
    precheck: Precheck
    latency: Latency | None = None
    pv_updates: PvUpdates | None = None
    writable: dict[str, bool | None] = field(default_factory=dict)
    """Of the tags that a run may write. None where only a write could tell."""
    hints: list[Hint] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What is no mistake in the site file, but should be known before a test."""
    earlier: AnyFeatures | None = None
    """What the loop's last test measured."""
    is_crowded: bool = False
    """Its connection cannot carry a watch of all its loops, so one reading was judged."""

    @property
    def is_ready(self) -> bool:
        return not self.precheck.problems

    @property
    def mode(self) -> str | None:
        """The block's mode by name, if it could be read."""
        sample = self.precheck.sample
        if sample is None or "mode" in sample.faults:
            return None
        return self.block.profile.mode_name(sample.values)

    @property
    def settings(self) -> Settings | None:
        """The block's settings in the ideal form, if all could be read."""
        sample = self.precheck.sample
        if sample is None or any(tag in sample.faults for tag in SETTING_TAGS):
            return None
        return self.block.profile.from_native(sample.values)

    @property
    def plan(self) -> Plan | None:
        """What the default test would do, if the settings could be read and that test can run."""
        loop, settings = self.block.loop, self.settings
        if settings is None or (method := default_method(loop)) is None:
            return None
        return plan_of(loop, method, settings.ti_s, self.earlier)

    def as_json(self) -> dict[str, object]:
        sample, baseline, settings = self.precheck.sample, self.precheck.baseline, self.settings
        problems, plan = self.precheck.problems, self.plan
        return {
            "loop": self.block.name,
            "ready": self.is_ready,
            "problems": [{"reason": stop.reason, "message": str(stop)} for stop in problems],
            "hints": [asdict(hint) for hint in self.hints],
            "warnings": self.warnings,
            "tags": sample and _finite(sample.values),
            "raw": sample and _finite(sample.raw),
            "writable": sample and self.writable,
            "mode": self.mode,
            "settings": settings and _finite(asdict(settings)),
            "latency": self.latency and asdict(self.latency),
            "pv_updates": self.pv_updates and asdict(self.pv_updates),
            "noise": baseline and baseline.pv.noise_sd,
            "first_step": baseline and baseline.first_step,
            "plan": plan and asdict(plan),
            "crowded": self.is_crowded,
        }


async def check(site: SiteFile, loop: str | None = None) -> list[Inspection]:
    """Inspects one loop or all. A run that has not finished comes first among its problems."""
    loops = {loop: site.loop(loop)} if loop else site.site.loops
    tree = CascadeTree(site.site.loops)
    related = {each: site.loop(each) for name in loops for each in tree.relatives_of(name)}
    async with links_of(site, (loops | related).values()) as links:
        findings, cascades = await _inspect_in_cascade(loops, related, tree, links)
    open_runs: list[OpenRun] = []
    if Database.exists_in(site.state_dir):
        with closing(Database(site.state_dir)) as database:
            open_runs = Journal(database).open_runs()
            for found in findings:
                found.earlier = last_measured(Runs(database), found.block)
            _add_the_cascades(findings, cascades, open_runs, database)
    else:
        _add_the_cascades(findings, cascades, open_runs, None)
    unfinished = Owners(found.block for found in findings).by_loop(open_runs)
    markers = Markers(host_folder())
    for found in findings:
        block, sample = found.block, found.precheck.sample
        if entries := unfinished.get(block.name):
            recover = Action("recover", (str(site.path),))
            remedy = f"If no other process is running it, run {recover}."
            busy = Stop(Reason.BUSY, f"run {entries[0].run} has not finished.", remedy)
            found.precheck.problems.insert(0, busy)
        elif (marker := markers.read(block.location)) and sample:
            found.precheck.problems[:0] = filter(None, [left_behind(marker, block, sample)])
    return findings


async def _inspect_in_cascade(
    loops: Mapping[str, Loop],
    related: Mapping[str, Loop],
    tree: CascadeTree,
    links: Mapping[str, Link],
) -> tuple[list[Inspection], dict[str, CascadeCheck]]:
    """Inspects the loops, and reads their masters and slaves, which are in `related`."""
    names = [name for name in loops if tree.relatives_of(name)]
    blocks = blocks_of({**related, **{name: loops[name] for name in names}}, links)
    cascades = {
        name: CascadeCheck(blocks[name], Cascade.around(name, tree, blocks)) for name in names
    }
    await asyncio.gather(*(each.begin() for each in cascades.values()))
    findings = await inspect(loops, links)
    last = {found.block.name: found.precheck.sample for found in findings}
    await asyncio.gather(*(each.end(last[name]) for name, each in cascades.items()))
    return findings, cascades


def _add_the_cascades(
    findings: list[Inspection],
    cascades: Mapping[str, CascadeCheck],
    open_runs: list[OpenRun],
    database: Database | None,
) -> None:
    for found in findings:
        if cascade := cascades.get(found.block.name):
            found.precheck.problems[:0] = cascade.problems(open_runs)
            found.warnings += cascade.warnings(database, found.settings)


async def inspect(loops: Mapping[str, Loop], links: Mapping[str, Link]) -> list[Inspection]:
    """Reads and watches the loops. Each is timed alone on its connection, so it waits for none."""
    devices = {name: links[loop.connection].device_of(loop) for name, loop in loops.items()}
    findings = await asyncio.gather(
        *(_reach(links[loop.connection].block(name, loop)) for name, loop in loops.items())
    )
    reached = [found for found in findings if found.is_ready]
    by_connection = defaultdict[str, list[Inspection]](list)
    for found in reached:
        by_connection[found.block.loop.connection].append(found)
    await asyncio.gather(*map(_time_in_turn, by_connection.values()))
    await asyncio.gather(*(_watch(found, devices[found.block.name]) for found in reached))
    return findings


async def _time_in_turn(findings: list[Inspection]) -> None:
    """Times each loop of one connection, and then a reading of them all at once."""
    for found in findings:
        with suppress(LinkError):  # The precheck reports a link that stays down.
            found.latency = await time_reads(found.block, len(findings))
    if len(findings) > 1:
        now_s = asyncio.get_running_loop().time
        started_s = now_s()
        again = await asyncio.gather(*(_reach(found.block) for found in findings))
        if (now_s() - started_s) * MIN_BASELINE_SAMPLES > _MAX_WATCH_S:
            for found, latest in zip(findings, again, strict=True):
                found.precheck, found.is_crowded = latest.precheck, True


async def _reach(block: Block) -> Inspection:
    """Takes the first reading, which connects and finds out which spans the device refuses."""
    try:
        return Inspection(block, Precheck([], await block.read()))
    except LinkError as error:
        return Inspection(block, Precheck([as_stop(error)]))


async def _watch(found: Inspection, device: Device) -> None:
    block = found.block
    if not found.is_crowded:
        found.precheck, found.pv_updates = await asyncio.gather(
            precheck(block), _updates(block, device)
        )
    elif sample := found.precheck.sample:
        found.precheck.problems.extend(readiness_problems(block, sample))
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


async def _updates(block: Block, device: Device) -> PvUpdates | None:
    if block.latest and "pv" in block.latest.faults:
        return None
    try:
        return await watch_pv(block, device.driver)
    except LinkError:
        return None


async def _look_for_mistakes(found: Inspection, sample: Sample, device: Device) -> None:
    block, driver = found.block, device.driver
    writable = await driver.are_writable([block.addresses[tag] for tag in block.written_tags])
    found.writable = dict(zip(block.written_tags, writable, strict=True))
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
    """Returns the tags without which the default test cannot run, or its result be applied."""
    spec = profile.spec
    changes_in_manual = transfer_for(profile).needs_manual(SETTING_TAGS)
    goes_manual = changes_in_manual or default_method(profile.loop) is Method.STEP
    for_the_mode = {"manual_op", *spec.request_tags} if goes_manual else set()
    for_p_only = spec.needed_tags & {"integral_hold", "bias"}
    usual = {"sp", "gain", "integral", "heartbeat", "arm"}
    return usual | for_the_mode | for_p_only | spec.staging_tags


def last_measured(runs: Runs, block: Block) -> AnyFeatures | None:
    """Returns the features of the loop's newest run that measured any."""
    for run in runs.newest_first(block.name):
        with suppress(ValueError):  # A run that has no readable result tells nothing.
            features = Result.from_json(run.result).features
            if features and run.location == block.location:
                return features
    return None


def _finite(values: Values) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}
