"""`bumpless bench overshoot`: sums up the scores."""

import math

from agent.bench.overshoot import OvershootScore, benchmark_cases, score, with_trouble
from agent.bench.pool import on_every_core, percentile, report
from agent.bench.random_plants import random_cases

_CLOSE = 0.15


def run_bench(noise: float, seed: int, random: int, trouble: str, *, as_json: bool) -> int:
    cases = random_cases(random, noise, seed) if random else benchmark_cases(noise, seed)
    scores = list(on_every_core(score, [with_trouble(case, trouble) for case in cases], "Tuning"))
    return report(summarise(scores), {each.case.name: each.result for each in scores}, as_json)


def summarise(scores: list[OvershootScore]) -> dict[str, float | None]:
    proposed = [each for each in scores if each.result.settings]
    stable_ms = [each.ms for each in proposed if math.isfinite(each.ms)]
    return {
        "runs": len(scores),
        "proposed": len(proposed),
        "unstable": len(proposed) - len(stable_ms),
        "within_15_percent_of_rule": sum(each.error <= _CLOSE for each in proposed),
        "within_15_percent_of_settled_rule": sum(
            each.error_to_settled <= _CLOSE for each in proposed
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
