"""`bumpless bench analyze`: settings from recordings, each scored on the true plant."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from agent.analysis.analysis import Analysis
from agent.analysis.target import Target
from agent.bench import recordings
from agent.bench.overshoot import Case, benchmark_cases, true_model, with_trouble
from agent.bench.pool import on_every_core, percentile
from agent.bench.random_plants import random_cases
from agent.bench.tuning import TARGET_IAE, TARGET_MS, best_iae
from agent.cli import output
from agent.core.request import Choices
from agent.core.results import Result
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from agent.simulation.plant_file import simulated
from agent.trends.trend import Trend
from hil_sim.virtual_time import run_on_virtual_time

_SCRIPTS = {
    "setpoint": (recordings.setpoint_steps, 1),
    "setpoint-back": (recordings.setpoint_steps, 2),
    "output": (recordings.output_steps, 1),
    "output-back": (recordings.output_steps, 2),
    "relay": (recordings.relay_cycles, 0),
    "relay-running": (recordings.running_relay, 0),
}
_ROUGH_MS, _SAME = 2.0, 0.1


@dataclass(frozen=True)
class AnalysisScore:
    """Ms is infinite for unstable settings. What there is none of is NaN."""

    name: str
    result: Result
    ms: float
    iae_ratio: float
    off: float
    """The implied settings from the true ones; after `auto`, the proposal from that test's own."""


def run_bench(
    kinds: list[str],
    noise: float,
    seed: int,
    random: int,
    trouble: str,
    every: int,
    *,
    as_json: bool,
) -> int:
    plain = random_cases(random, noise, seed) if random else benchmark_cases(noise, seed)
    cases = [with_trouble(case, trouble) for case in plain]
    figures, misses = {}, {}
    for kind in kinds:
        jobs = [(case, kind, every) for case in cases if _suits(case, kind)]
        scores = list(on_every_core(score, jobs, kind))
        figures[kind] = summarise(scores)
        misses[kind] = Counter(each.result.reason for each in scores if each.result.reason)
    if as_json:
        rows = {kind: {**figures[kind], "no_proposal": misses[kind]} for kind in figures}
        output.print_json({"format": 1, "recordings": rows})
        return output.OK
    table = output.plain_table("Figure", *figures)
    for name in next(iter(figures.values())):
        cells = ("none" if row[name] is None else f"{row[name]:.3g}" for row in figures.values())
        table.add_row(name, *cells)
    output.console().print(table)
    for kind, reasons in misses.items():
        for reason, count in reasons.items():
            output.say(f"No proposal from {kind}: {count} times {reason}")
    return output.OK


def _suits(case: Case, kind: str) -> bool:
    """Nobody leaves an unstable plant in manual."""
    return not kind.startswith("output") or np.roots(case.plant.plant.den).real.max(initial=0) <= 0


def score(job: tuple[Case, str, int]) -> AnalysisScore:
    case, kind, _ = job
    trend, reference = recorded(*job)
    result = Analysis(trend, case.name, Choices().request(), Target()).result()
    ms = iae_ratio = off = math.nan
    if result.settings:
        truth = predict(true_model(case), result.settings, 0.0, case.plant.controller.scan_s)
        ms, iae_ratio = truth.ms or math.inf, (truth.iae or math.inf) / best_iae(case)
    if reference and (found := result.settings if kind == "auto" else result.old_settings):
        off = max(abs(found.kc / reference.kc - 1), abs(found.ti_s / reference.ti_s - 1))
    return AnalysisScore(case.name, result, ms, iae_ratio, off)


def recorded(case: Case, kind: str, every: int) -> tuple[Trend, Settings | None]:
    """Also the settings that the analysis should come up with, where there are any."""
    if kind == "auto":
        return run_on_virtual_time(_a_test(case))
    recorder, start = recordings.Recorder(case.plant, case.seed, every), case.plant.controller
    script, steps = _SCRIPTS[kind]
    script(recorder, case.period_s, steps)
    return recorder.trend(), Settings(start.kc, start.ti_s) if kind.startswith("set") else None


async def _a_test(case: Case) -> tuple[Trend, Settings | None]:
    with simulated(case.plant, case.seed) as (_, runner):
        result, samples = await runner.tune(), runner.status.trace.since(0.0)
    time_s = samples.time_s - samples.time_s[0]
    return Trend(time_s, samples.pv, samples.op, samples.sp), result.settings


def summarise(scores: list[AnalysisScore]) -> dict[str, float | None]:
    proposed = [each for each in scores if each.result.settings]
    plants = (each.result.recording and each.result.recording.plant for each in proposed)
    offs = [each.off for each in scores if not math.isnan(each.off)]
    stable = [each for each in proposed if math.isfinite(each.ms)]
    return {
        "runs": len(scores),
        "proposed": len(proposed),
        "without_a_delay": sum(bool(plant and plant.delay_s is None) for plant in plants),
        "on_target": sum(s.ms <= TARGET_MS and s.iae_ratio <= TARGET_IAE for s in proposed),
        "ms_over_2": sum(each.ms > _ROUGH_MS for each in proposed),
        "unstable": len(proposed) - len(stable),
        "worst_ms": percentile((each.ms for each in stable), 100),
        "median_iae_ratio": percentile((each.iae_ratio for each in stable), 50),
        "iae_ratio_95th_percentile": percentile((each.iae_ratio for each in stable), 95),
        "settings_compared": len(offs),
        "settings_within_10_percent": sum(off <= _SAME for off in offs),
        "median_settings_error": percentile(offs, 50),
    }
