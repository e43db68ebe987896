"""Scores the setpoint overshoot method against its own rule on the noise-free response.

A proposal is within 15 % of the rule if Kc, Ti and Kc/Ti all are, for the same test gain. That
measures the test, and says nothing of how far the rule is from the best PI. The settled rule takes
the true final value in place of the rule's estimate; the two differ on plants with a lead or an
oscillation of their own.

Steps are all the setpoint changes that the PLC saw, the one back included. A bump is the output's
move from a gain change in one scan, and a switch is its move as the integral goes off or on. Both
are in % of range, and leave out scans in which the setpoint stepped.
"""

import asyncio
import itertools
import math
from dataclasses import dataclass

import numpy as np

from agent.bench.cases import Case, true_model
from agent.bench.figures import Figures, MethodReport, percentile
from agent.bench.pool import BenchPool
from agent.core.features import Features
from agent.core.request import Choices, Method
from agent.core.results import Result
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.signals.peaks import estimated_final, overshoot_of
from agent.simulation.plant_file import simulated
from agent.tuning.rules.overshoot import pi_settings
from hil_sim.plant.process import Plant
from hil_sim.record import Scan
from hil_sim.virtual_time import run_on_virtual_time

_TOLERANCE = 0.15


@dataclass(frozen=True)
class OvershootScore:
    """Scores one test. Errors are the worst of Kc, Ti and Kc/Ti, relative to the rule's."""

    case: Case
    result: Result
    steps: int
    largest_bump: float
    largest_switch: float
    largest_excursion: float
    ms: float = math.nan
    error: float = math.nan
    error_to_settled: float = math.nan

    @property
    def periods(self) -> float:
        return self.result.test.elapsed_s / self.case.period_s


def run_bench(cases: list[Case], pool: BenchPool) -> MethodReport:
    scores = list(pool.map(score, cases, "Tuning"))
    return MethodReport.of(summarise(scores), {each.case.name: each.result for each in scores})


def summarise(scores: list[OvershootScore]) -> Figures:
    proposed = [each for each in scores if each.result.settings]
    stable_ms = [each.ms for each in proposed if math.isfinite(each.ms)]
    return {
        "runs": len(scores),
        "proposed": len(proposed),
        "unstable": len(proposed) - len(stable_ms),
        "within_15_percent_of_rule": sum(each.error <= _TOLERANCE for each in proposed),
        "within_15_percent_of_settled_rule": sum(
            each.error_to_settled <= _TOLERANCE for each in proposed
        ),
        "median_error": percentile((each.error for each in proposed), 50),
        "median_ms": percentile(stable_ms, 50),
        "worst_ms": percentile(stable_ms, 100),
        "median_steps": percentile((each.steps for each in scores), 50),
        "most_steps": percentile((each.steps for each in scores), 100),
        "median_periods": percentile((each.periods for each in scores), 50),
        "periods_95th_percentile": percentile((each.periods for each in scores), 95),
        "largest_pv_excursion": percentile((each.largest_excursion for each in scores), 100),
        "largest_bump_percent": percentile((each.largest_bump for each in scores), 100),
        "largest_switch_percent": percentile((each.largest_switch for each in scores), 100),
    }


def score(case: Case) -> OvershootScore:
    result, scans = run_on_virtual_time(_run(case))
    pairs = list(itertools.pairwise(scans))
    steps = sum(before.sp != after.sp for before, after in pairs)
    bump = max((_bump(*pair) for pair in pairs), default=0.0)
    sign = case.plant.loop().action_sign
    switch = max((_switch(*pair, sign) for pair in pairs), default=0.0)
    excursion = max(abs(scan.true_pv - 50) for scan in scans)
    if result.settings is None or not isinstance(result.features, Features):
        return OvershootScore(case, result, steps, bump, switch, excursion)
    truth = true_model(case)
    estimated, settled = _noise_free_features(case, truth, result.features.kc0)
    return OvershootScore(
        case,
        result,
        steps,
        bump,
        switch,
        excursion,
        peak_sensitivity(truth, result.settings),
        _error(result.settings, pi_settings(estimated)),
        _error(result.settings, pi_settings(settled)),
    )


async def _run(case: Case) -> tuple[Result, list[Scan]]:
    with simulated(case.plant, case.seed, record=True) as (plc, runner):
        result = await runner.tune(Choices(Method.OVERSHOOT).request())
        await asyncio.sleep(plc.scan_s)
        plc.catch_up()
        return result, plc.scans


def _bump(before: Scan, after: Scan) -> float:
    """Returns how far a gain change moved the output, unless the setpoint also stepped."""
    if before.sp != after.sp:
        return 0.0
    return abs((after.gain - before.gain) * (after.sp - after.pv))


def _switch(before: Scan, after: Scan, action_sign: float) -> float:
    """Returns the output's move as the integral goes off or on, less the P response to PV."""
    if before.integral == after.integral or before.sp != after.sp:
        return 0.0
    return abs(after.op - before.op - action_sign * before.gain * (before.pv - after.pv))


def _noise_free_features(case: Case, truth: Model, kc0: float) -> tuple[Features, Features]:
    """Returns the features with the paper's estimate of the final value, and with the true one.

    They are read straight off an exact response, so that the agent's peak finder is not its own
    judge.
    """
    scan_s = case.plant.controller.scan_s
    plant = Plant(case.plant.plant, scan_s)
    gain = kc0 if case.plant.plant.rises_with_input else -kc0
    response = [0.0]
    for _ in range(round(4 * case.period_s / scan_s)):
        response.append(plant.step(gain * (1 - response[-1])))
    peak = max(response)
    top = int(np.flatnonzero(np.array(response) >= peak * (1 - 1e-4))[-1])
    bottom = top
    while bottom + 1 < len(response) and response[bottom + 1] <= response[bottom] + 1e-9:
        bottom += 1
    settled = kc0 * truth.num[-1] / (truth.den[-1] + kc0 * truth.num[-1])

    def features(final: float) -> Features:
        return Features(kc0, overshoot_of(peak, final), top * scan_s, final)

    return features(estimated_final(peak, response[bottom])), features(settled)


def _error(found: Settings, wanted: Settings) -> float:
    kc_ratio, ti_ratio = found.kc / wanted.kc, found.ti_s / wanted.ti_s
    return max(abs(ratio - 1) for ratio in (kc_ratio, ti_ratio, kc_ratio / ti_ratio))
