"""`bumpless bench profiles`: each block against the generic one, and wrong profiles on each."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from agent.bench.block_runs import MISTAKES, BlockRun, on_block, random_case, run_on_block
from agent.bench.overshoot import Case
from agent.bench.pool import on_every_core, percentile
from agent.cli import output
from agent.core.reasons import Reason
from agent.core.request import Method
from agent.core.results import Result
from hil_sim.spec import BLOCK_NAMES

METHODS = (Method.OVERSHOOT, Method.RELAY, Method.AUTO)
AGREEMENT, MOST_BUMP = 0.1, 0.5
_IDEAL, _AGAIN = "generic-ideal", "other noise"
_NAMES_THE_CAUSE = (Reason.WRONG_PROFILE, Reason.WRONG_ACTION, Reason.BAD_SETTINGS)

Job = tuple[Case, Method, str | None]
Row = dict[str, float | None]


def run_bench(plants: int, noise: float, seed: int, *, as_json: bool) -> int:
    cases = [random_case(1000 * seed + index, noise) for index in range(plants)]
    groups = {name: [on_block(case, name) for case in cases] for name in BLOCK_NAMES}
    groups[_AGAIN] = [replace(case, seed=case.seed + 500) for case in cases]
    jobs: dict[str, list[Job]] = {
        name: [(case, method, None) for case in each for method in METHODS]
        for name, each in groups.items()
    }
    runs = _runs(jobs | {mistake: list(_wrong_jobs(cases, mistake)) for mistake in MISTAKES})
    references, wrong = runs.pop(_IDEAL), {mistake: runs.pop(mistake) for mistake in MISTAKES}
    tables = {
        "blocks": {name: _agreement(each, references) for name, each in runs.items()},
        "mistakes": {mistake: _catches(each) for mistake, each in wrong.items()},
    }
    misses = Counter(run.result.reason for each in runs.values() for run in each)
    _report(tables, {str(why): count for why, count in misses.items() if why}, as_json)
    every = [run for each in (*runs.values(), *wrong.values()) for run in each]
    is_safe = all(run.is_as_found and run.largest_bump < MOST_BUMP for run in every)
    return output.OK if is_safe else output.REFUSED


def _runs(jobs: dict[str, list[Job]]) -> dict[str, list[BlockRun]]:
    every = [job for each in jobs.values() for job in each]
    runs = iter(list(on_every_core(run_on_block, every, "Tuning")))
    return {name: [next(runs) for _ in each] for name, each in jobs.items()}


def _wrong_jobs(cases: list[Case], mistake: str) -> Iterator[Job]:
    """The methods take turns."""
    for index, case in enumerate(cases):
        for number, block in enumerate(BLOCK_NAMES, start=index):
            method = Method.AUTO if block == "omron-e5cc" else METHODS[number % len(METHODS)]
            yield on_block(case, block), method, mistake


def difference(result: Result, reference: Result) -> float:
    """The larger of Kc's and Ti's, as a share, less what half a count of its tag makes."""
    assert result.settings and result.native and reference.settings
    own, theirs = result.settings, reference.settings
    shares = {"gain": own.kc / theirs.kc, "integral": own.ti_s / theirs.ti_s}
    return max(
        max(abs(share - 1) - result.resolution.get(tag, 0.0) / abs(2 * result.native[tag]), 0.0)
        for tag, share in shares.items()
    )


def _agreement(runs: list[BlockRun], references: list[BlockRun]) -> Row:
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


def _catches(runs: list[BlockRun]) -> Row:
    return {
        "runs": len(runs),
        "cause_named": sum(run.result.reason in _NAMES_THE_CAUSE for run in runs),
        "proposed": sum(run.result.settings is not None for run in runs),
        "largest_bump": max(run.largest_bump for run in runs),
        "restored": sum(run.is_as_found for run in runs),
    }


def _report(tables: dict[str, dict[str, Row]], misses: dict[str, int], as_json: bool) -> None:
    if as_json:
        output.print_json({"format": 1, **tables, "no_proposal": misses})
        return
    for title, rows in tables.items():
        headings = next(iter(rows.values()))
        table = output.plain_table(title, *(each.replace("_", "\n") for each in headings))
        table.padding, table.columns[0].no_wrap = (0, 0), True
        for name, row in rows.items():
            table.add_row(
                name, *(f"{math.nan if v is None else round(v, 3):g}" for v in row.values())
            )
        output.console().print(table, "")
    for reason, count in misses.items():
        output.say(f"No proposal with the right profile: {count} times {reason}")
