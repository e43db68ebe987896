"""Scores the methods side by side, by their Ms and load IAE on the true plant.

The true plant has half a scan of dead time added. It leaves out a valve's faults and rate limit,
and takes a curved valve at its operating point. For a random plant, the best PI is our own
optimiser's.
"""

import math
import re
import time
from dataclasses import dataclass, replace

from agent.bench.cases import Case, best_pi, true_model
from agent.bench.figures import Figures, GroupReport, count_reasons, percentile
from agent.bench.pool import BenchPool
from agent.core.features import RelayFeatures
from agent.core.reasons import Reason
from agent.core.request import Choices, Method, Rule
from agent.core.results import Proposal, Result
from agent.lti.margins import peak_sensitivity, response_period_s
from agent.lti.prediction import predict
from agent.simulation.plant_file import simulated
from agent.tuning.rules.ziegler_nichols import ziegler_nichols_pi
from hil_sim.blocks.base import STEADY_STATE
from hil_sim.plant.field import flow_slope
from hil_sim.record import Scan
from hil_sim.virtual_time import run_on_virtual_time

TARGET_MS, TARGET_IAE, FAIR_IAE = 1.7, 1.1, 1.5
USEFUL_MS = 2.0
_VALVE_FAULT_WORDS = re.compile("stick|stiction|backlash|dead band", re.IGNORECASE)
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
    """The test's duration, in periods of the true plant at -150 degrees."""
    excursion: float
    cpu_s: float
    op_move: float
    """The output's largest move from where the test found it, in %."""
    ms_over_range: float
    """The worst Ms over the range of output that the test visited."""
    blames_the_valve: bool

    @property
    def is_on_target(self) -> bool:
        return self.ms <= TARGET_MS and self.iae_ratio <= TARGET_IAE

    @property
    def is_useful(self) -> bool:
        return self.ms <= USEFUL_MS and self.iae_ratio <= FAIR_IAE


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
    result, scans = run_on_virtual_time(_run(*job))
    cpu_s, ops = time.process_time() - started_s, [scan.op for scan in scans]
    ms = ms_over_range = iae_ratio = math.nan
    if job[1] == CONTENDERS["relay-zn"]:
        result = _as_a_plain_tuner_would(result)
    if result.settings:
        model = true_model(case)
        truth = predict(model, result.settings, 0.0, case.plant.controller.scan_s)
        ms, iae_ratio = truth.ms or math.inf, (truth.iae or math.inf) / best_iae(case)
        slopes = {flow_slope(case.plant.valve, op - STEADY_STATE) for op in (min(ops), max(ops))}
        at_ends = [peak_sensitivity(model.scaled(each), result.settings) for each in slopes - {1.0}]
        ms_over_range = max([ms, *at_ends])
    return TuningScore(
        result.reason,
        ms,
        iae_ratio,
        periods=result.test.elapsed_s / _period_s(case),
        excursion=max(abs(scan.true_pv - STEADY_STATE) for scan in scans),
        cpu_s=cpu_s,
        op_move=max(abs(op - ops[0]) for op in ops),
        ms_over_range=ms_over_range,
        blames_the_valve=blames_the_valve(result),
    )


def _period_s(case: Case) -> float:
    """Returns the period at -150 degrees of the plant itself, without the block's hold."""
    return response_period_s(true_model(case).delayed(-case.plant.controller.scan_s / 2))


def blames_the_valve(result: Result) -> bool:
    """Tells whether the reason, the features, the message or a warning finds a valve fault."""
    features = result.as_json()["features"] or {}
    return (
        result.reason is Reason.VALVE_FAULT
        or any(features.get(key) for key in ("backlash", "stiction"))
        or "valve seems" in result.message
        or any(map(_VALVE_FAULT_WORDS.search, result.warnings))
    )


def summarise(scores: list[TuningScore]) -> Figures:
    stable = [each for each in scores if math.isfinite(each.ms)]
    over_range = [each.ms_over_range for each in scores if math.isfinite(each.ms_over_range)]
    set_up_reasons = Reason.WRONG_ACTION, Reason.WRONG_PROFILE
    return {
        "runs": len(scores),
        "proposed": sum(each.reason is None for each in scores),
        "unstable": sum(math.isinf(each.ms) for each in scores),
        "on_target": sum(each.is_on_target for each in scores),
        "useful": sum(each.is_useful for each in scores),
        "ms_over_2": sum(each.ms > USEFUL_MS for each in scores),
        "ms_over_2_in_range": sum(each.ms_over_range > USEFUL_MS for each in scores),
        "valve_blamed": sum(each.blames_the_valve for each in scores),
        "action_or_profile_blamed": sum(each.reason in set_up_reasons for each in scores),
        "iae_within_1_5": sum(each.iae_ratio <= FAIR_IAE for each in scores),
        "median_ms": percentile((each.ms for each in stable), 50),
        "worst_ms": percentile((each.ms for each in stable), 100),
        "worst_ms_in_range": percentile(over_range, 100),
        "median_iae_ratio": percentile((each.iae_ratio for each in stable), 50),
        "worst_iae_ratio": percentile((each.iae_ratio for each in stable), 100),
        "median_periods": percentile((each.periods for each in scores), 50),
        "periods_95th_percentile": percentile((each.periods for each in scores), 95),
        "median_pv_excursion": percentile((each.excursion for each in scores), 50),
        "largest_pv_excursion": percentile((each.excursion for each in scores), 100),
        "median_op_move": percentile((each.op_move for each in scores), 50),
        "largest_op_move": percentile((each.op_move for each in scores), 100),
        "median_cpu_s": percentile((each.cpu_s for each in scores), 50),
        "most_cpu_s": percentile((each.cpu_s for each in scores), 100),
    }


async def _run(case: Case, choices: Choices) -> tuple[Result, list[Scan]]:
    with simulated(case.plant, case.seed, record=True) as (plc, runner):
        result = await runner.tune(choices.request())
        return result, plc.scans


def _as_a_plain_tuner_would(result: Result) -> Result:
    """Applies Ziegler-Nichols to the raw relay cycle, with no model to withhold the settings."""
    if not isinstance(cycle := result.features, RelayFeatures):
        return result
    ku = 4 * cycle.op_amplitude / (math.pi * cycle.pv_amplitude)
    return replace(result, proposal=Proposal(ziegler_nichols_pi(ku, cycle.period_s)), reason=None)


def best_iae(case: Case) -> float:
    """Returns the best PI's IAE: the stored one, or else the optimum for the true plant."""
    return case.best_iae or best_pi(case).cost
