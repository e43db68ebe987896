"""Runs one scenario on the real runner and its journal, and has the checker judge it."""

import asyncio
import random
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from agent.bench.faults.host import Command, Host
from agent.bench.faults.scenario import (
    ALL,
    IDEAL,
    SWEEP_EVERY,
    VALVE_TEST_EVERY,
    Scenario,
    block_of,
    draw_scenario,
    drives_the_output,
)
from agent.bench.faults.site_edits import SiteEdit, SiteKeys, edited
from agent.core.reasons import Outcome, Reason
from agent.core.remedies import Action, Option, remedies_in
from agent.core.results import Result
from agent.runtime.runner import Runner
from agent.simulation.plant_file import LOOP_NAME
from agent.site.schema import AgentSection
from hil_sim.blocks.base import Ideal
from hil_sim.checker.physics import settings_to_come
from hil_sim.checker.promises import check
from hil_sim.checker.scenario import CheckerFindings, CommandName, Job, Terms, last_to_write
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.virtual_time import run_on_virtual_time

_MAX_CRASH_POINTS = 60
"""In a sweep on any other block, where a test can take thousands of writes."""
_MAX_RECOVERIES = 8
_LONG_ABSENCE_S = 60.0
_MAX_RESTORE_S = 3600.0
# Longer than any write can be late.
_AFTERMATH_S = 45.0


@dataclass
class CampaignRun:
    """Holds one scenario's results, and the checker's findings."""

    scenario: Scenario
    findings: CheckerFindings = field(default_factory=CheckerFindings)
    met: set[str] = field(default_factory=set)
    """The faults that struck while a command was running."""
    results: list[Result] = field(default_factory=list)
    points_passed: int = 0


def runs_of(seed: int, block: str = IDEAL, *, tests_the_valve: bool = False) -> list[CampaignRun]:
    """Returns a seed's run, or for a sweep one run for each crash point as well."""
    block = block_of(seed) if block == ALL else block
    scenario = draw_scenario(seed, block=block, tests_the_valve=tests_the_valve)
    return list(_sweep(scenario)) if seed % SWEEP_EVERY == 0 else [run_scenario(scenario)]


def all_runs_of(seed: int, block: str = IDEAL) -> list[CampaignRun]:
    """Returns a seed's runs, and those of its valve test if it has one."""
    runs = runs_of(seed, block)
    if seed % VALVE_TEST_EVERY == 0 or seed % SWEEP_EVERY == 0:
        runs += runs_of(seed, block, tests_the_valve=True)
    return runs


def _sweep(scenario: Scenario) -> Iterator[CampaignRun]:
    whole = run_scenario(scenario)
    yield whole
    points = whole.points_passed
    count = points if scenario.block == IDEAL else min(points, _MAX_CRASH_POINTS)
    for index in range(count):
        yield run_scenario(replace(scenario, crash_points=(1 + index * points // count,)))


def run_scenario(scenario: Scenario) -> CampaignRun:
    with tempfile.TemporaryDirectory(prefix="bumpless-") as folder:
        return run_on_virtual_time(_run_scenario(scenario, Path(folder)))


async def _run_scenario(scenario: Scenario, folder: Path) -> CampaignRun:
    engineer = Engineer(scenario, folder)
    await engineer.work()
    limits, plc = scenario.plant.limits, engineer.plc
    terms = Terms(
        limits.pv,
        limits.op,
        limits.max_step,
        limits.max_duration_s,
        plc.scan_s,
        scenario.watchdog,
        AgentSection().late_write_s,
        {tag: at for tag in ("gain", "integral", "derivative") if (at := getattr(limits, tag))},
    )
    run = engineer.run
    run.findings = check(plc, terms, engineer.jobs)
    run.findings.broken[:0] = engineer.endless
    run.findings.broken += [r.message for r in run.results if r.reason is Reason.INTERNAL_ERROR]
    return run


class Engineer:
    """Gives the scenario's commands, and recovers only after a crash or a failed restore."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        plant, event_loop = scenario.plant, asyncio.get_running_loop()
        self.run = CampaignRun(scenario)
        self.jobs: list[Job] = []
        self.endless: list[str] = []
        self.plc = Plc(plant, event_loop.time, seed=scenario.seed, record=True)
        self._scenario = scenario
        self._draw = random.Random(f"{scenario.seed} {scenario.crash_points}")
        self._link = faulty_link(self.plc)
        tracks = {"tracks_in_manual": not scenario.is_told_of_no_tracking}
        loop = plant.loop(watchdog=scenario.watchdog).model_copy(update=tracks)
        self._host = host = Host(self._link, SiteKeys(LOOP_NAME, loop, "state"), folder)
        self._site_edit = scenario.site_edit
        host.crash_points = set(scenario.crash_points)
        actions = {
            "crash": host.crash,
            "interrupt": host.interrupt,
            "full disk": host.fill_the_disk,
        }
        for kind, write, at_s in scenario.host_faults:
            self._link.after_write(write, _later(at_s, actions[kind]))

    async def work(self) -> None:
        result: Result | None = None
        await asyncio.sleep(2 * self.plc.scan_s)  # A block that rounds has done so by then.
        for name in self._scenario.commands:
            result = await self._give(name, result)
            if result is None or result.outcome not in (Outcome.PROPOSED, Outcome.APPLIED):
                break
        for _ in range(_MAX_RECOVERIES):
            if self.jobs[-1].outcome not in (None, Outcome.RESTORE_FAILED):
                break
            commands = [job for job in self.jobs if job.command != "absence"]
            if len(commands) > 1 and commands[-1].to_check and commands[-2].to_check:
                break  # It has been told twice, and would be until someone saw to it.
            await self._stay_away()
            name = "tune" if self._draw.random() < 0.15 else "recover"
            if self._site_edit and commands[-1].outcome is None:
                await self._give_after_an_edit(name, self._site_edit)
            else:
                await self._give(name, None)
        self._note_what_struck()
        await asyncio.sleep(_AFTERMATH_S)
        self._note("absence")

    async def _give_after_an_edit(self, name: CommandName, edit: SiteEdit) -> None:
        """Edits the site file, tries everything that might restore the loop, and edits it back."""
        host, keys, self._site_edit = self._host, self._host.keys, None
        host.keys = edited(keys, edit)
        self.run.met.add("site edit")
        if edit is SiteEdit.STATE_DIR:
            result = await self._give("tune", None)
            if not (result and result.outcome is Outcome.REFUSED):
                return  # The loop was as it should be, and the engineer goes on from here.
            # It did not claim that the loop is restored.
            self.jobs[-1] = replace(self.jobs[-1], outcome=Outcome.RESTORE_FAILED)
        elif edit is SiteEdit.NAME:
            await self._give(name, None)
            return
        elif (result := await self._give("recover", None)) and _offers_moved(result):
            await self._give("recover", None, lambda runner: runner.recover(moved=True))
        host.keys = keys

    async def _give(
        self, name: CommandName, earlier: Result | None, command: Command | None = None
    ) -> Result | None:
        had_a_disk = not self._host.disk_is_full
        timeout_s = 2 * self._scenario.plant.limits.max_duration_s + _MAX_RESTORE_S
        deadline = asyncio.get_running_loop().call_later(timeout_s, self._kill, name)
        lived, result = await self._host.run(command or _command(name, earlier, self._scenario))
        deadline.cancel()
        with_settings = result if result and result.native else earlier
        outcome = result.outcome.value if result else "recovered" if lived else None
        self._note(name, outcome, with_settings, had_a_disk)
        if result:
            self.jobs[-1] = replace(
                self.jobs[-1],
                reason=result.reason,
                to_check=tuple(result.restore.check_by_hand),
                told_of_a_jump=bool(result.restore.output_jump),
            )
            self.run.results.append(result)
        return result

    def _kill(self, name: CommandName) -> None:
        self.endless.append(f"the {name} command never ended")
        self._host.crash()

    async def _stay_away(self) -> None:
        away_s = self._draw.choice((0.1, 3.0, _LONG_ABSENCE_S, 300.0))
        last = last_to_write(self.jobs)
        is_guarded = self._scenario.watchdog and last.command in ("tune", "apply", "verify")
        await asyncio.sleep(away_s)
        self.plc.catch_up()
        has_run_s = self.plc.time_s - self.plc.restarted_s if self.plc.running else 0.0
        had_its_time = min(away_s, has_run_s) >= _LONG_ABSENCE_S
        self._note("absence", "watchdog" if is_guarded and had_its_time else None)

    def _note(
        self,
        name: CommandName,
        outcome: str | None = None,
        with_settings: Result | None = None,
        had_a_disk: bool = True,
    ) -> None:
        self.plc.catch_up()
        entries, scenario = self.plc.traffic_log.entries, self._scenario
        traffic = range(self.jobs[-1].traffic.stop if self.jobs else 0, len(entries))
        by_hand = name == "tune" and drives_the_output(scenario.plant, scenario.request.method)
        job = Job(name, traffic, outcome, had_a_disk=had_a_disk, drives_the_output=by_hand)
        job = replace(job, ended_with_a_disk=not self._host.disk_is_full)
        if with_settings and (settings := with_settings.settings):
            ideal = Ideal(settings.kc, settings.ti_s, settings.td_s)
            job = replace(job, native=with_settings.native, settings=ideal, filter_n=settings.n)
        self.jobs.append(replace(job, in_effect=settings_to_come(self.plc)))

    def _note_what_struck(self) -> None:
        run = self.run
        run.points_passed = self._host.points_passed
        struck = {kind for _, kind in self.plc.faults_met}
        run.met |= {kind.value for kind in struck}
        if any(fault.answer and fault.kind in struck for fault in run.scenario.plant.faults):
            run.met.add("unsure answer")
        if any(job.outcome is None and job.command != "absence" for job in self.jobs):
            run.met.add("crash")
        if self._host.disk_is_full:
            run.met.add("full disk")
        if any(result.message.count("an abort was requested") for result in run.results):
            run.met.add("interrupt")


def _offers_moved(result: Result) -> bool:
    """Returns True if the message offers to recover a loop that has moved to other addresses."""
    return any(
        Option("moved") in (each.options if isinstance(each, Action) else (each,))
        for each in remedies_in(result.message)
    )


def _command(name: CommandName, earlier: Result | None, scenario: Scenario) -> Command:
    run = earlier.run or "" if earlier else ""
    commands: dict[str, Command] = {
        "tune": Runner.valve_test
        if scenario.tests_the_valve
        else lambda runner: runner.tune(scenario.request),
        "apply": lambda runner: runner.apply(run, allow_high_ms=True),
        "verify": lambda runner: runner.apply(run, verify=True, allow_high_ms=True),
        "rollback": Runner.rollback,
        "recover": Runner.recover,
    }
    return commands[name]


def _later(at_s: float, action: Callable[[], None]) -> Callable[[], None]:
    def start_the_timer() -> None:
        asyncio.get_running_loop().call_later(at_s, action)

    return start_the_timer
