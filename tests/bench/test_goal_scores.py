"""The goals' benchmark: that its judge can fail a design, and that whole tests meet their goals."""

import pytest

from agent.bench.cases import best_pi, with_trouble
from agent.bench.goals import fastest_rise_s, goal_cases, goal_of, judged, score
from agent.core.goals import Goal, GoalKind
from agent.core.results import Proposal, Result

KINDS = GoalKind.SETPOINT, GoalKind.LAMBDA, GoalKind.LEVEL


@pytest.mark.parametrize("kind", KINDS)
def test_the_tightest_pi_misses_every_other_goal(kind):
    (case,) = goal_cases(GoalKind.LEVEL if kind is GoalKind.SETPOINT else kind, 1, 0.1, 1)
    tightest = Result(proposal=Proposal(best_pi(case).settings))
    assert not judged(case, goal_of(case, kind), tightest).is_on_target


def test_a_sluggish_pi_keeps_the_overshoot_and_still_misses():
    (case,) = goal_cases(GoalKind.LAMBDA, 1, 0.1, 1)
    sluggish = Result(proposal=Proposal(best_pi(case).settings.detuned(5)))
    found = judged(case, Goal(GoalKind.SETPOINT, 2.0), sluggish)
    assert found.excess_overshoot < 0 and found.ratio > 2 and not found.is_on_target
    assert fastest_rise_s(case, 0.2) <= fastest_rise_s(case, 0.02) < 3 * case.period_s


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_whole_tests_meet_their_goals(kind):
    scores = [score((case, goal_of(case, kind))) for case in goal_cases(kind, 6, 0.1, 1)]
    assert sum(each.is_on_target for each in scores) >= 5
    assert max(each.ms for each in scores) < 1.75


@pytest.mark.slow
def test_under_a_wandering_load_a_slow_goal_gets_a_longer_test():
    cases = [with_trouble(each, "wander-10") for each in goal_cases(GoalKind.LAMBDA, 4, 0.1, 1)]
    slow, quick = (
        [score((case, Goal(lambda_s=periods * case.period_s))) for case in cases]
        for periods in (3.0, 0.5)
    )
    assert sum(each.periods for each in slow) > 1.5 * sum(each.periods for each in quick)
    assert sum(each.is_on_target for each in slow) >= 3
