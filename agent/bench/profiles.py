"""Compares the tuning of each block with the generic block's, and tries wrong profiles on each.

A run agrees if Kc and Ti are both within 10 %, plus half a count of their tags. The row "other
noise" compares the generic block with itself.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from agent.bench.block_runs import MISTAKES, BlockRun, on_block, random_case, run_on_block
from agent.bench.cases import Case
from agent.bench.figures import Figures, count_reasons, percentile
from agent.bench.pool import BenchPool
from agent.core.reasons import Reason
from agent.core.request import Method
from agent.core.results import Result
from hil_sim.spec import BLOCK_NAMES

METHODS = (Method.OVERSHOOT, Method.RELAY, Method.AUTO)
AGREEMENT, MAX_BUMP = 0.1, 0.5
_IDEAL, _AGAIN = "generic-ideal", "other noise"
_NAMES_THE_CAUSE = (Reason.WRONG_PROFILE, Reason.WRONG_ACTION, Reason.BAD_SETTINGS)

Job = tuple[Case, Method, str | None]


@dataclass(frozen=True)
class ProfilesReport:
    """Holds a table of the blocks and one of the mistakes, each with a row of figures by name."""

    tables: dict[str, dict[str, Figures]]
    no_proposal: Counter[Reason]
    """Of the runs with the right profile."""
    is_safe: bool
    """Whether every run left its block as found, with no bump of MAX_BUMP or more."""


def run_bench(plants: int, noise: float, seed: int, pool: BenchPool) -> ProfilesReport:
    cases = [random_case(1000 * seed + index, noise) for index in range(plants)]
    groups = {name: [on_block(case, name) for case in cases] for name in BLOCK_NAMES}
    groups[_AGAIN] = [replace(case, seed=case.seed + 500) for case in cases]
    jobs: dict[str, list[Job]] = {
        name: [(case, method, None) for case in each for method in METHODS]
        for name, each in groups.items()
    }
    runs = _runs(jobs | {mistake: list(_wrong_jobs(cases, mistake)) for mistake in MISTAKES}, pool)
    references, wrong = runs.pop(_IDEAL), {mistake: runs.pop(mistake) for mistake in MISTAKES}
    tables = {
        "blocks": {name: _agreement(each, references) for name, each in runs.items()},
        "mistakes": {mistake: _detection(each) for mistake, each in wrong.items()},
    }
    reasons = count_reasons(run.result.reason for each in runs.values() for run in each)
    every = [run for each in (*runs.values(), *wrong.values()) for run in each]
    is_safe = all(run.is_as_found and run.largest_bump < MAX_BUMP for run in every)
    return ProfilesReport(tables, reasons, is_safe)


def _runs(jobs: dict[str, list[Job]], pool: BenchPool) -> dict[str, list[BlockRun]]:
    every = [job for each in jobs.values() for job in each]
    runs = iter(list(pool.map(run_on_block, every, "Tuning")))
    return {name: [next(runs) for _ in each] for name, each in jobs.items()}


def _wrong_jobs(cases: list[Case], mistake: str) -> Iterator[Job]:
    """Yields a job with the mistake for each case and block, with the methods taking turns."""
    for index, case in enumerate(cases):
        for number, block in enumerate(BLOCK_NAMES, start=index):
            method = Method.AUTO if block == "omron-e5cc" else METHODS[number % len(METHODS)]
            yield on_block(case, block), method, mistake


def difference(result: Result, reference: Result) -> float:
    """Returns the larger relative difference of Kc and Ti, less half a count of its tag."""
    assert result.proposal and result.settings and result.native and reference.settings
    own, other = result.settings, reference.settings
    resolution = result.proposal.resolution
    shares = {"gain": own.kc / other.kc, "integral": own.ti_s / other.ti_s}
    return max(
        max(abs(share - 1) - resolution.get(tag, 0.0) / abs(2 * result.native[tag]), 0.0)
        for tag, share in shares.items()
    )


def _agreement(runs: list[BlockRun], references: list[BlockRun]) -> Figures:
    pairs = [(run.result, other.result) for run, other in zip(runs, references, strict=True)]
    differences = [difference(*pair) for pair in pairs if all(each.settings for each in pair)]
    return {
        "runs": len(runs),
        "ruled_out": sum(own.reason is Reason.RULED_OUT for own, _ in pairs),
        "proposed": sum(own.settings is not None for own, _ in pairs),
        "both_proposed": len(differences),
        "agree": sum(each <= AGREEMENT for each in differences),
        "median_difference": percentile(differences, 50),
        "largest_bump": max(run.largest_bump for run in runs),
        "restored": sum(run.is_as_found for run in runs),
    }


def _detection(runs: list[BlockRun]) -> Figures:
    return {
        "runs": len(runs),
        "cause_named": sum(run.result.reason in _NAMES_THE_CAUSE for run in runs),
        "proposed": sum(run.result.settings is not None for run in runs),
        "largest_bump": max(run.largest_bump for run in runs),
        "restored": sum(run.is_as_found for run in runs),
    }
