"""Scores the methods side by side, by their Ms and load IAE on the true plant.

The true plant has half a scan of dead time added, and leaves a faulty valve out. For a random
plant, the best PI is our own optimiser's.
"""

import math
import time
from dataclasses import dataclass, replace

from agent.bench.cases import Case, true_model
from agent.bench.figures import Figures, GroupReport, count_reasons, percentile
from agent.bench.pool import BenchPool
from agent.core.features import RelayFeatures
from agent.core.reasons import Reason
from agent.core.request import Choices, Method, Rule
from agent.core.results import Proposal, Result
from agent.lti.prediction import predict
from agent.simulation.plant_file import simulated
from agent.tuning.robust import Goal, UncertainModel, optimum
from agent.tuning.rules.ziegler_nichols import ziegler_nichols_pi
from hil_sim.virtual_time import run_on_virtual_time

TARGET_MS, TARGET_IAE, FAIR_IAE = 1.7, 1.1, 1.5
_BEST_MS = 1.6
CONTENDERS = {
    "auto": Choices(Method.AUTO),
    "step": Choices(Method.STEP),
    "overshoot": Choices(Method.OVERSHOOT),
    "good-gain": Choices(Method.GOOD_GAIN),
    "kappa": Choices(Method.KAPPA),
    "relay": Choices(Method.RELAY),
    "relay-zn": Choices(Method.RELAY, Rule.ZIEGLER_NICHOLS),
}


@dataclass(frozen=True)
class TuningScore:
    """Scores one test.

    Ms and the IAE ratio are infinite for unstable settings, and NaN for none.
    """

    reason: Reason | None
    ms: float
    iae_ratio: float
    periods: float
    excursion: float
    cpu_s: float

    @property
    def is_on_target(self) -> bool:
        return self.ms <= TARGET_MS and self.iae_ratio <= TARGET_IAE


def run_bench(names: list[str], cases: list[Case], pool: BenchPool) -> dict[str, list[TuningScore]]:
    """Returns the scores of each of the named CONTENDERS, or of all of them if none is named."""
    return {
        name: list(pool.map(score, [(case, CONTENDERS[name]) for case in cases], name))
        for name in names or CONTENDERS
    }


def report_of(scores: list[TuningScore]) -> GroupReport:
    return GroupReport(summarise(scores), count_reasons(each.reason for each in scores))


def score(job: tuple[Case, Choices]) -> TuningScore:
    case, started_s = job[0], time.process_time()
    result, excursion = run_on_virtual_time(_run(*job))
    cpu_s, ms, iae_ratio = time.process_time() - started_s, math.nan, math.nan
    if job[1] == CONTENDERS["relay-zn"]:
        result = _as_a_plain_tuner_would(result)
    if result.settings:
        truth = predict(true_model(case), result.settings, 0.0, case.plant.controller.scan_s)
        ms, iae_ratio = truth.ms or math.inf, (truth.iae or math.inf) / best_iae(case)
    return TuningScore(
        result.reason, ms, iae_ratio, result.test.elapsed_s / case.period_s, excursion, cpu_s
    )


def summarise(scores: list[TuningScore]) -> Figures:
    stable = [each for each in scores if math.isfinite(each.ms)]
    return {
        "runs": len(scores),
        "proposed": sum(each.reason is None for each in scores),
        "unstable": sum(math.isinf(each.ms) for each in scores),
        "on_target": sum(each.is_on_target for each in scores),
        "iae_within_1_5": sum(each.iae_ratio <= FAIR_IAE for each in scores),
        "median_ms": percentile((each.ms for each in stable), 50),
        "worst_ms": percentile((each.ms for each in stable), 100),
        "median_iae_ratio": percentile((each.iae_ratio for each in stable), 50),
        "worst_iae_ratio": percentile((each.iae_ratio for each in stable), 100),
        "median_periods": percentile((each.periods for each in scores), 50),
        "periods_95th_percentile": percentile((each.periods for each in scores), 95),
        "median_pv_excursion": percentile((each.excursion for each in scores), 50),
        "largest_pv_excursion": percentile((each.excursion for each in scores), 100),
        "median_cpu_s": percentile((each.cpu_s for each in scores), 50),
        "most_cpu_s": percentile((each.cpu_s for each in scores), 100),
    }


async def _run(case: Case, choices: Choices) -> tuple[Result, float]:
    with simulated(case.plant, case.seed, record=True) as (plc, runner):
        result = await runner.tune(choices.request())
        return result, max(abs(scan.true_pv - 50) for scan in plc.scans)


def _as_a_plain_tuner_would(result: Result) -> Result:
    """Applies Ziegler-Nichols to the raw relay cycle, with no model to withhold the settings."""
    if not isinstance(cycle := result.features, RelayFeatures):
        return result
    ku = 4 * cycle.op_amplitude / (math.pi * cycle.pv_amplitude)
    return replace(result, proposal=Proposal(ziegler_nichols_pi(ku, cycle.period_s)), reason=None)


def best_iae(case: Case) -> float:
    """Returns the best PI's IAE: the stored one, or else the optimum for the true plant."""
    if case.best_iae:
        return case.best_iae
    best = optimum(UncertainModel(true_model(case)), Goal(_BEST_MS))
    assert best
    return best.iae
