"""Scores the setpoint, lambda and level goals: a whole test each, judged on the true plant.

Setpoint   random plants, for 2, 5, 10 or 20 % overshoot. The fastest PI comes from a plain grid.
Lambda     those whose time constant is over twice their dead time, for a lambda from twice the
           dead time to twice the time constant.
Level      the integrating ones, for a gain from 1 to 15 % of the ultimate gain.
"""

import itertools
import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from agent.bench.cases import BEST_MS, Case, best_pi, log_uniform, random_stream, true_model
from agent.bench.figures import Figures, GroupReport, count_reasons, percentile
from agent.bench.pool import BenchPool
from agent.core.goals import Goal, GoalKind
from agent.core.reasons import Reason
from agent.core.request import Choices
from agent.core.results import Result
from agent.lti.closed_loop import RISEN, ClosedLoop
from agent.lti.margins import peak_sensitivity, response_period_s, ultimate_point
from agent.lti.settings import Settings
from agent.lti.time_response import LaplaceInversion
from agent.simulation.plant_file import simulated
from agent.tuning.rules.simc import reduced
from hil_sim.virtual_time import run_on_virtual_time

_OVERSHOOTS = (2.0, 5.0, 10.0, 20.0)
_FLOW_CHANGE = 20.0
# What counts as on target.
_MAX_EXCESS_OVERSHOOT, _MAX_RISE_RATIO = 0.03, 1.2
_LAMBDA_RATIOS, _DEVIATION_RATIOS = (0.75, 1.25), (0.7, 1.05)


@dataclass(frozen=True)
class GoalScore:
    """Scores one test. The figures are NaN where it gave no settings."""

    reason: Reason | None
    periods: float
    ms: float = math.nan
    ratio: float = math.nan
    """The rise time over the fastest PI's, or the lambda or the deviation over the goal's."""
    excess_overshoot: float = math.nan
    is_on_target: bool = False


def goal_cases(kind: GoalKind, count: int, noise: float, seed: int) -> list[Case]:
    """Returns the first random plants of the seed that the goal is meant for."""
    return list(itertools.islice(filter(_SUITS[kind], random_stream(noise, seed)), count))


def goal_of(case: Case, kind: GoalKind) -> Goal:
    """Draws the numbers that an engineer might ask of this plant."""
    draw, model = random.Random(f"goal {case.seed}"), true_model(case)
    if kind is GoalKind.SETPOINT:
        return Goal(kind, max_overshoot=draw.choice(_OVERSHOOTS))
    if kind is GoalKind.LAMBDA:
        plant = reduced(model, lags_kept=1)
        return Goal(kind, lambda_s=log_uniform(draw, 2 * plant.delay_s, 2 * plant.lag_s))
    ultimate = ultimate_point(model)
    assert ultimate
    deviation = _FLOW_CHANGE / (ultimate[0] * log_uniform(draw, 0.01, 0.15))
    return Goal(kind, max_flow_change=_FLOW_CHANGE, max_deviation=deviation)


def run_bench(cases: Mapping[GoalKind, list[Case]], pool: BenchPool) -> dict[str, GroupReport]:
    reports = {}
    for kind, of_the_kind in cases.items():
        scores = list(pool.map(score, [(case, goal_of(case, kind)) for case in of_the_kind], kind))
        reasons = count_reasons(each.reason for each in scores)
        reports[kind.value] = GroupReport(summarise(scores, kind), reasons)
    return reports


def score(job: tuple[Case, Goal]) -> GoalScore:
    async def run() -> Result:
        with simulated(job[0].plant, job[0].seed) as (_, runner):
            return await runner.tune(Choices(goal=job[1]).request())

    return judged(*job, run_on_virtual_time(run()))


def judged(case: Case, goal: Goal, result: Result) -> GoalScore:
    model, settings = true_model(case), result.settings
    periods = result.test.elapsed_s / response_period_s(model)
    if settings is None:
        return GoalScore(result.reason, periods)
    if math.isinf(ms := peak_sensitivity(model, settings)):
        return GoalScore(None, periods, ms)
    loop = ClosedLoop(model, settings)
    if goal.max_overshoot is not None:
        step = loop.setpoint_step(loop.horizon_s())
        excess = step.overshoot - goal.max_overshoot / 100
        ratio = (step.rise_s or math.inf) / fastest_rise_s(case, goal.max_overshoot / 100)
        is_on_target = excess <= _MAX_EXCESS_OVERSHOOT and ratio <= _MAX_RISE_RATIO
        return GoalScore(None, periods, ms, ratio, excess, is_on_target)
    if goal.lambda_s:
        step = loop.setpoint_step(loop.horizon_s())
        time_s = float(step.time_s[np.argmax(step.pv >= 1 - 1 / math.e)])
        ratio = (time_s - reduced(model, lags_kept=1).delay_s) / goal.lambda_s
        low, high = _LAMBDA_RATIOS
    else:
        assert goal.max_flow_change and goal.max_deviation
        ratio = goal.max_flow_change * loop.load_step(loop.horizon_s()).peak / goal.max_deviation
        low, high = _DEVIATION_RATIOS
    return GoalScore(None, periods, ms, ratio, is_on_target=low <= ratio <= high)


def fastest_rise_s(case: Case, overshoot: float) -> float:
    """Returns the least rise time of any PI on a grid that keeps the overshoot, Ms and Mt."""
    model, tightest = true_model(case), best_pi(case).settings
    period_s = response_period_s(model)
    inversion = LaplaceInversion(8 * period_s, 1024, 9.0)
    at = np.asarray(2j * math.pi / period_s * np.geomspace(1e-4, 30, 400), dtype=np.complex128)
    on_the_axis, damped = model.laplace(at), model.laplace(inversion.s)
    times_s = tightest.ti_s * np.geomspace(300, 0.1, 120)[:, np.newaxis]
    fastest_s = math.inf
    for kc in (tightest.kc * np.geomspace(0.1, 3, 100)).tolist():
        loops = on_the_axis * kc * (1 + 1 / (times_s * at))
        peaks = (np.maximum(np.abs(loops), 1.0) / np.abs(1 + loops)).max(axis=1)
        # Beyond the first Ti that breaks the bound, the loop is unstable.
        allowed_s = times_s[np.logical_and.accumulate(peaks <= BEST_MS)]
        if len(allowed_s) and peak_sensitivity(model, Settings(kc, allowed_s.max())) < math.inf:
            loops = damped * kc * (1 + 1 / (allowed_s * inversion.s))
            steps = inversion.step_response(loops / (1 + loops))
            steps = steps[(steps.max(axis=1) <= 1 + overshoot) & (steps[:, -1] > RISEN)]
            points = steps.shape[1] - np.argmax(steps[:, ::-1] <= RISEN, axis=1)
            fastest_s = min([fastest_s, *(points * inversion.step_s).tolist()])
    return fastest_s


def summarise(scores: list[GoalScore], kind: GoalKind) -> Figures:
    stable = [each for each in scores if math.isfinite(each.ms)]
    figures: Figures = {
        "runs": len(scores),
        "proposed": sum(each.reason is None for each in scores),
        "unstable": sum(math.isinf(each.ms) for each in scores),
        "on_target": sum(each.is_on_target for each in scores),
    }
    if kind is GoalKind.SETPOINT:
        excess = [each.excess_overshoot for each in stable]
        figures["overshoot_kept"] = sum(each <= _MAX_EXCESS_OVERSHOOT for each in excess)
        figures["fast_enough"] = sum(each.ratio <= _MAX_RISE_RATIO for each in stable)
        figures["worst_excess_overshoot"] = percentile(excess, 100)
    ratios = [each.ratio for each in stable if math.isfinite(each.ratio)]
    return figures | {
        "lowest_ratio": percentile(ratios, 0),
        "median_ratio": percentile(ratios, 50),
        "highest_ratio": percentile(ratios, 100),
        "worst_ms": percentile((each.ms for each in stable), 100),
        "median_periods": percentile((each.periods for each in scores), 50),
    }


def _has_a_dominant_lag(case: Case) -> bool:
    model = true_model(case)
    plant, poles = reduced(model, lags_kept=1), np.roots(model.den)
    has_only_lags = len(model.num) == 1 and model.den[-1] > 0 and np.isreal(poles).all()
    return bool(has_only_lags and plant.lag_s > 2 * plant.delay_s)


_SUITS: Mapping[GoalKind, Callable[[Case], bool]] = {
    GoalKind.SETPOINT: lambda _: True,
    GoalKind.LAMBDA: _has_a_dominant_lag,
    GoalKind.LEVEL: lambda case: not case.plant.plant.den[-1],
}
