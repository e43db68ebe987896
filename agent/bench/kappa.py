"""Scores the kappa test's Ku, Tu and process gain against those of the true plant.

The kind is right if the test tells an integrating plant from a self-regulating one. Ku, Tu and the
gain count within 10 %. The gain is Kp, or for an integrating plant Kp (T + L).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agent.bench.cases import Case, benchmark_cases, true_model
from agent.bench.figures import Figures, MethodReport, percentile
from agent.bench.pool import BenchPool
from agent.core.features import KappaFeatures
from agent.core.request import Choices, Method
from agent.core.results import Result
from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.model import Model
from agent.simulation.plant_file import simulated
from hil_sim.virtual_time import run_on_virtual_time

FAMILIES = ("kappa", "kappa-integrating")

_TOLERANCE = 0.1
_GOOD_MS = (1.2, 1.7)


@dataclass(frozen=True)
class KappaScore:
    """Scores one kappa test. Errors are relative to the true value."""

    case: Case
    result: Result
    largest_excursion: float
    is_kind_right: bool = False
    ku_error: float = math.inf
    tu_error: float = math.inf
    gain_error: float = math.inf
    ms: float = math.nan


def run_bench(cases: list[Case], pool: BenchPool) -> MethodReport:
    scores = list(pool.map(score, cases, "Tuning"))
    return MethodReport.of(summarise(scores), {each.case.name: each.result for each in scores})


def kappa_cases(noise: float, seed: int) -> Iterator[Case]:
    return benchmark_cases(noise, seed, FAMILIES)


def score(case: Case) -> KappaScore:
    result, excursion = run_on_virtual_time(_run(case))
    found, truth = result.features, true_model(case)
    ultimate = ultimate_point(truth)
    if result.settings is None or not isinstance(found, KappaFeatures) or ultimate is None:
        return KappaScore(case, result, excursion)
    integrates = truth.den[-1] == 0
    is_kind_right = found.integrating == integrates
    gain = (found.kp_tar or found.kp) if is_kind_right else math.inf
    return KappaScore(
        case,
        result,
        excursion,
        is_kind_right,
        abs(found.ku / ultimate[0] - 1),
        abs(found.tu_s / ultimate[1] - 1),
        abs(gain / true_gain(truth) - 1),
        peak_sensitivity(truth, result.settings),
    )


def true_gain(plant: Model) -> float:
    """Returns Kp, or for an integrating plant Kp (T + L)."""
    if plant.den[-1]:
        return plant.num[-1] / plant.den[-1]
    num, den = (np.pad(terms, (1, 0)) for terms in (plant.num, plant.den[:-1]))
    return float(num[-1] / den[-1] * (plant.delay_s + den[-2] / den[-1] - num[-2] / num[-1]))


def summarise(scores: list[KappaScore]) -> Figures:
    proposed = [each for each in scores if each.result.settings]
    stable_ms = [each.ms for each in proposed if math.isfinite(each.ms)]
    periods = [each.result.test.elapsed_s / each.case.period_s for each in scores]
    return {
        "runs": len(scores),
        "proposed": len(proposed),
        "unstable": len(proposed) - len(stable_ms),
        "kind_of_plant_right": sum(each.is_kind_right for each in scores),
        "ku_and_tu_within_10_percent": sum(
            max(s.ku_error, s.tu_error) <= _TOLERANCE for s in scores
        ),
        "gain_within_10_percent": sum(each.gain_error <= _TOLERANCE for each in scores),
        "all_three_within_10_percent": sum(
            max(each.ku_error, each.tu_error, each.gain_error) <= _TOLERANCE for each in scores
        ),
        "ms_from_1.2_to_1.7": sum(_GOOD_MS[0] <= ms <= _GOOD_MS[1] for ms in stable_ms),
        "median_ms": percentile(stable_ms, 50),
        "worst_ms": percentile(stable_ms, 100),
        "median_periods": percentile(periods, 50),
        "periods_95th_percentile": percentile(periods, 95),
        "largest_pv_excursion": percentile((each.largest_excursion for each in scores), 100),
    }


async def _run(case: Case) -> tuple[Result, float]:
    with simulated(case.plant, case.seed, record=True) as (plc, runner):
        result = await runner.tune(Choices(Method.KAPPA).request())
        return result, max(abs(scan.true_pv - 50) for scan in plc.scans)
