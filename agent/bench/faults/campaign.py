"""Runs the fault campaign over a range of seeds, and tallies what the checker found."""

import asyncio
import functools
import statistics
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from agent.bench.faults.reaction import reaction_s
from agent.bench.faults.run import CampaignRun, all_runs_of, runs_of
from agent.bench.faults.scenario import ALL, IDEAL, VALVE_TEST_EVERY, Scenario
from agent.bench.figures import Figures
from agent.bench.pool import BenchPool
from agent.core.remedies import Action, Option
from hil_sim.spec import FaultKind

# With any other fault, the link or the agent itself may be what holds a write up.
_IN_THE_PLANT = {
    FaultKind.SPIKE,
    FaultKind.BAD_PV,
    FaultKind.FROZEN_PV,
    FaultKind.LOAD,
    FaultKind.PLANT_GAIN,
    FaultKind.OVERRIDE,
}


@dataclass
class CampaignTally:
    """Counts the campaign's runs by method, fault and ending, and keeps those that failed."""

    runs: int = 0
    broken: list[str] = field(default_factory=list)
    broken_scenarios: list[str] = field(default_factory=list)
    reactions_s: list[float] = field(default_factory=list)
    methods: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    endings: Counter[str] = field(default_factory=Counter)
    not_covered: Counter[str] = field(default_factory=Counter)

    def add(self, runs: Iterable[CampaignRun]) -> None:
        for run in runs:
            self.runs += 1
            self.methods.update([run.scenario.method])
            self.faults.update(run.met)
            self.endings.update(str(result.reason or result.outcome) for result in run.results)
            self.not_covered.update(set(run.findings.excused))
            self.reactions_s += run.findings.reactions_s if run.met <= _IN_THE_PLANT else []
            if run.findings.broken:
                self.broken_scenarios.append(run.scenario.as_text())
                seed, first = run.scenario.seed, run.findings.broken[0]
                self.broken.append(
                    f"Seed {seed} ({run.scenario}): {first}. "
                    f"To repeat it: {_command_to_repeat(run.scenario)}"
                )


@dataclass(frozen=True)
class CampaignReport:
    """Holds the campaign's headline figures, and the tally that they come from."""

    figures: Figures
    tally: CampaignTally


def run_bench(runs: int, seed: int, timed: int, block: str, pool: BenchPool) -> CampaignReport:
    """Runs so many seeds from `seed` on, after timing `timed` stops on each protocol."""
    timed_figures = _timed_figures(timed, seed)
    run_a_seed = functools.partial(all_runs_of, block=block)
    return _report_of(run_a_seed, range(seed, seed + runs), pool, timed_figures)


def run_valve_tests(runs: int, seed: int, pool: BenchPool) -> CampaignReport:
    """Runs only the campaign's valve tests, from `seed` on. Every other is on a vendor's block."""
    first = seed + -seed % VALVE_TEST_EVERY
    seeds = range(first, first + runs * VALVE_TEST_EVERY, VALVE_TEST_EVERY)
    return _report_of(_valve_tests_of, seeds, pool, {})


def _valve_tests_of(seed: int) -> list[CampaignRun]:
    return runs_of(seed, ALL if seed % 2 else IDEAL, tests_the_valve=True)


def _report_of(
    run_a_seed: Callable[[int], list[CampaignRun]],
    seeds: range,
    pool: BenchPool,
    timed_figures: Figures,
) -> CampaignReport:
    tally = CampaignTally()
    for runs_of_a_seed in pool.map(run_a_seed, seeds, "Injecting faults"):
        tally.add(runs_of_a_seed)
    figures: Figures = {
        "runs": tally.runs,
        "runs_with_a_broken_promise": len(tally.broken),
        "simulated_limit_stops": len(tally.reactions_s),
        "simulated_worst_reaction_ms": _in_ms(max(tally.reactions_s, default=None)),
        **timed_figures,
    }
    return CampaignReport(figures, tally)


def _command_to_repeat(scenario: Scenario) -> Action:
    block = (Option("block", scenario.block),) * (scenario.block != IDEAL)
    seed = Option("seed", str(scenario.seed))
    return Action("bench", ("faults",), (*block, seed, Option("runs", 1), Option("timed", 0)))


def _timed_figures(count: int, seed: int) -> Figures:
    """Times the stops one at a time, before the campaign takes the cores from them."""
    figures = {}
    for protocol in ("opcua", "modbus") if count else ():
        times_s = [asyncio.run(reaction_s(protocol, seed + index)) for index in range(count)]
        figures[f"{protocol}_median_reaction_ms"] = _in_ms(statistics.median(times_s))
        figures[f"{protocol}_worst_reaction_ms"] = _in_ms(max(times_s))
    return figures


def _in_ms(time_s: float | None) -> float | None:
    return None if time_s is None else round(1000 * time_s, 1)
