"""Runs the real runner on a simulated PLC and virtual time, with a wire to tamper with."""

import asyncio
import itertools
import math

import pytest

from agent.bench.cases import Case, true_model
from agent.bench.faults.host import Host
from agent.bench.faults.site_edits import SiteKeys
from agent.core.request import Choices, Controller, Method, Rule
from agent.lti.margins import peak_sensitivity
from agent.runtime.runner import Runner
from agent.simulation.plant_file import PlantFile, block_on
from agent.site.schema import AgentSection
from agent.store.database import Database
from agent.store.journal import Journal
from hil_sim.faults.inject import faulty_link, inject
from hil_sim.plc import OPTION_TAGS, Plc
from hil_sim.spec import FaultSpec
from hil_sim.virtual_time import run_on_virtual_time

HEATER = {
    "plant": {"num": [3.5], "den": [23.0, 1.0], "delay_s": 3.0},
    "controller": {"scan_s": 0.25, "kc": 0.3, "ti_s": 60.0},
    "limits": {"pv": [35, 65], "op": [0, 100], "max_step": 5, "max_duration_s": 1800},
    "sensor": {"noise": 0.1},
}
OVERSHOOT = Choices(Method.OVERSHOOT).request()
WRITTEN = ("sp", "gain", "integral", "derivative")


def heater(faults=(), wander=(), **changes):
    tables = {t: HEATER.get(t, {}) | changes.get(t, {}) for t in {*HEATER, *changes}}
    return PlantFile.model_validate(tables | {"faults": faults, "wander": wander})


def plant_of(num, den, delay_s, scan_s, kc, ti_s, **tables):
    controller = {"scan_s": scan_s, "kc": kc, "ti_s": ti_s} | tables.pop("controller", {})
    plant = {"num": num, "den": den, "delay_s": delay_s} | tables.pop("plant", {})
    return heater(plant=plant, controller=controller, **tables)


def choices(method=None, rule=None, controller=None, **rest):
    named = method and Method(method), rule and Rule(rule), controller and Controller(controller)
    return Choices(*named, **rest)


def to_three_digits(settings):
    """Matches the `vars` of these settings as a proposal rounds them."""
    return pytest.approx(vars(settings), rel=0.005)


def true_ms(plant, settings):
    return peak_sensitivity(true_model(Case("", plant, 0, 0)), settings)


class Wire:
    def __init__(self, plc):
        self.plc = plc
        self.writes = []
        self.down = False
        self.overrides = {}
        self.link = faulty_link(plc)
        self.on_write = None

    async def read(self, tags):
        if self.down:
            raise ConnectionError("the link is down")
        values = await self.link.read(tags)
        return [self.overrides.get(tag, value) for tag, value in zip(tags, values, strict=True)]

    async def write(self, tag, value):
        if self.down:
            raise ConnectionError("the link is down")
        self.writes.append((tag, value))
        if self.on_write:
            self.on_write(tag, value)
        else:
            await self.link.write(tag, value)


class Bench:
    def __init__(self, state_dir, plant, seed=0, loop=None, watchdog=False, **scales):
        self.plc = Plc(plant, asyncio.get_running_loop().time, seed=seed, record=True, **scales)
        self.wire = Wire(self.plc)
        self.loop = plant.loop(watchdog=watchdog).model_copy(update=(loop or {}) | scales)
        self.database = Database(state_dir, durable=False)
        self.runner = self.new_runner()
        self.found = self.tags()
        self._others_found = self.plc.read(self._others)

    @property
    def _others(self):
        """Returns the tags that only some tests write. In auto, manual_op may follow the output."""
        follows = self.plc.block.manual_op_tracks and self.plc.spec.controller.mode == "auto"
        others = (*OPTION_TAGS, "mode") if follows else (*OPTION_TAGS, "mode", "manual_op")
        return [tag for tag in others if tag in self.plc.tags]

    def new_runner(self, device="memory", database=None):
        block = block_on(self.wire, self.plc.spec, self.loop, device)
        return Runner(block, database or self.database, AgentSection(restore_timeout_s=60))

    def host(self, state_dir):
        """Returns a computer that can crash, with the same journal."""
        return Host(self.wire.link, SiteKeys("TIC101", self.loop, "."), state_dir)

    def inject(self, kind, **keys):
        inject(self.wire.link, [FaultSpec(kind=kind, **keys)])

    def tags(self):
        return dict(zip(WRITTEN, self.plc.read(WRITTEN), strict=True))

    def open_changes(self):
        return Journal(self.database).open_changes()

    def tune(self, method="overshoot", **typed):
        return self.runner.tune(choices(method, **typed).request())

    async def tune_until(self, phase, then_s=0.0, **typed):
        """Starts a test, and returns its task once it has reached a phase."""
        task = asyncio.ensure_future(self.tune(**typed))
        await self.until(phase, task)
        await asyncio.sleep(then_s)
        return task

    async def until(self, phase, task):
        while not self.runner.status.phase.startswith(phase):
            assert not task.done(), task.result().message
            await asyncio.sleep(0.05)

    def rest_with_the_output_at(self, op):
        """Sets a steady state, for a valve that would never let the loop find it by itself."""
        self.plc.block._i_term = op
        self.plc.add_load(50 - op)

    async def after_a_scan(self):
        await asyncio.sleep(2 * self.plc.scan_s)
        self.plc.catch_up()

    def largest_gain_bump(self):
        """Returns it in % of the output's range, from the PLC's scans, setpoint steps aside."""
        return max(
            abs((now.gain - before.gain) * (now.sp - now.pv))
            for before, now in itertools.pairwise(self.plc.scans)
            if now.sp == before.sp
        )

    def assert_as_found(self):
        now = self.tags()
        assert all(math.isclose(now[tag], self.found[tag]) for tag in WRITTEN), now
        assert not self.open_changes()
        written = {tag for tag, _ in self.wire.writes}
        for tag, value in zip(self._others, self._others_found, strict=True):
            assert tag not in written or math.isclose(self.plc.read([tag])[0], value), tag

    def assert_left_for_a_check(self, result, **unclear):
        """Asserts that the values stay, all else is as found, and the run says so loudly."""
        assert result.outcome == "restore-failed" and "CHECK THE LOOP BY HAND" in result.message
        assert result.restore.check_by_hand == {tag: self.found[tag] for tag in unclear}
        assert self.tags() == pytest.approx(self.found | unclear) and self.open_changes()


def on_bench(state_dir, scenario, plant=None, **options):
    async def main():
        bench = Bench(state_dir, plant or heater(), **options)
        try:
            return bench, await scenario(bench)
        finally:
            await bench.after_a_scan()

    return run_on_virtual_time(main())


def tuned(state_dir, plant=None, **options):
    return on_bench(state_dir, lambda bench: bench.tune(), plant, **options)


def tuned_by(state_dir, plant, method=None, **typed):
    return on_bench(state_dir, lambda bench: bench.tune(method, **typed), plant)


def with_fault(state_dir, kind, phase, plant=None, then_s=1.0, method="overshoot", **keys):
    async def scenario(bench):
        task = await bench.tune_until(phase, then_s, method=method)
        bench.inject(kind, **keys)
        return await task

    return on_bench(state_dir, scenario, plant)


def disturbed_as_it_ends(bench, *method):
    """Tunes the heater, whose PV jumps to 61 once its integral time is restored."""

    def write(tag, value):
        bench.plc.write(tag, value)
        if (tag, value) == ("integral", 60):
            bench.wire.overrides["pv"] = 61.0

    bench.wire.on_write = write
    return bench.tune(*method)
