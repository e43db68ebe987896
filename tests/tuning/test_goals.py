"""The goals on exact models: the trade's worked examples, the block's limits, and the refusals."""

import math

import control
import numpy as np
import pytest

from agent.api import design
from agent.controller.on_paper import loop_on_paper
from agent.core.abilities import Abilities, Ranges
from agent.core.findings import TestedRange
from agent.core.goals import Goal, GoalKind
from agent.core.reasons import Stop
from agent.core.request import Choices, Method, Rule
from agent.lti.closed_loop import ClosedLoop
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.site.profile_files import profile_named
from agent.tuning.goals.base import DesignProblem
from agent.tuning.goals.integrating import may_integrate
from agent.tuning.goals.level import with_damping
from agent.tuning.goals.of_the_loop import goal_for
from agent.tuning.robust import Constraints, UncertainModel
from agent.tuning.rules.optimal import optimal_rule

LAG, RAMP = ([1.5], [30, 1], 5), ([0.02], [1, 0], 5)
DRUM = [0.05 / 60], [1, 0], 0
SURGE = {"goal": "level", "max_flow_change": 20, "max_deviation": 25}
ANY_BLOCK = Abilities(Ranges())


def model_of(num, den, delay_s):
    return Model(tuple(num), tuple(den), delay_s)


def designed(plants, goal, block=ANY_BLOCK, **choices):
    plants = plants if isinstance(plants, UncertainModel) else UncertainModel(model_of(*plants))
    return optimal_rule(plants, Choices(goal=goal, **choices).request(), block, 0.0)


def overshoot(model, settings, filter_s=0.0):
    """Returns it by python-control, which shares no code with the design."""
    s = control.tf("s")
    plant = control.tf(model.num, model.den) * control.tf(*control.pade(model.delay_s, 8))
    integral = 1 / (settings.ti_s * s)
    weighting = control.tf([settings.b * settings.ti_s, 1], [settings.ti_s, 1])
    response = (
        control.feedback(plant * settings.kc * (1 + integral)) * weighting * (1 + filter_s * s)
    )
    return control.step_response(response, np.linspace(0, 400, 2000)).outputs.max() - 1


@pytest.mark.parametrize(
    ("lambda_s", "kc", "ms", "iae"),
    [(5, 2.0, 1.59, 15), (15, 1.0, 1.25, 30), (30, 0.571, 1.14, 52.5)],
)
def test_lambda_on_a_self_regulating_process(lambda_s, kc, ms, iae):
    result = design(*LAG, goal="lambda", lambda_s=lambda_s)
    settings, new = result["settings"], result["predicted"]["new"]
    assert (settings["kc"], settings["ti_s"]) == (kc, 30) and not result["warnings"]
    assert (new["ms"], new["iae"]) == pytest.approx((ms, iae), rel=0.005)


def test_lambda_on_an_integrating_process_is_the_arrest_time():
    result = design(*RAMP, lambda_s=30)
    settings, new = result["settings"], result["predicted"]["new"]
    assert (settings["kc"], settings["ti_s"], result["goal"]["kind"]) == (2.65, 65, "lambda")
    assert (new["ms"], new["lambda_s"] + 5) == pytest.approx((1.30, 35), rel=0.015)


def test_a_lambda_that_is_too_short_gives_the_nearest_and_says_so():
    result = design(*LAG, lambda_s=1)
    assert result["predicted"]["new"]["ms"] == pytest.approx(1.6, abs=0.01)
    assert "1 s cannot be met within the bound on Ms" in result["warnings"][0]
    assert "4.89 s" in result["warnings"][0]


def test_lambda_with_derivative_action_cancels_the_second_time_constant():
    settings = design([2], [600, 70, 1], 3, lambda_s=27, controller="pid")["settings"]
    assert [settings[each] for each in ("kc", "ti_s", "td_s")] == [1.17, 70, 8.57]


def test_a_lambda_that_the_loop_will_not_show_gets_a_warning():
    found = designed(LAG, Goal(lambda_s=15.0), Abilities(Ranges(), fixed_weight=0.0))
    assert "the model predicts 47" in found.notes[0] and "P term" in found.notes[0]


def test_a_slow_lead_that_all_but_cancels_a_lag_leaves_the_settings_as_they_were():
    plain = model_of(*LAG)
    with_a_lead = plain.times(Model((600.0, 0.3), (600.0, 1.0), 0.0))
    found = designed(UncertainModel(with_a_lead), Goal(lambda_s=15.0)).settings
    assert (found.kc, found.ti_s) == pytest.approx((1.0, 30), rel=0.1)


def test_lambda_keeps_its_pace_where_the_integral_time_has_a_floor():
    block = Abilities(Ranges(ti_s=(40.0, 1000.0)))
    settings = designed(LAG, Goal(lambda_s=30.0), block).settings
    assert (settings.ti_s, settings.kc / settings.ti_s) == pytest.approx((40, 1 / 52.5))


@pytest.mark.parametrize(
    ("controller", "kc", "ti_min", "flow_overshoot"),
    [("p", 0.8, None, 0), ("pi", 0.589, 136, 0.135)],
)
def test_averaging_level(controller, kc, ti_min, flow_overshoot):
    result = design(*DRUM, **SURGE, controller=controller)
    settings, new = result["settings"], result["predicted"]["new"]
    assert settings["kc"] == kc and settings["ti_s"] == (
        ti_min and pytest.approx(60 * ti_min, 0.005)
    )
    assert 20 * new["load_peak"] == pytest.approx(25, abs=0.05)
    assert new["op_overshoot"] == pytest.approx(flow_overshoot, abs=0.002)
    assert 20 * 60 * new["op_rate_per_s"] == pytest.approx(kc, rel=0.02)  # In % a minute.


def test_averaging_level_with_less_damping():
    drum = model_of(*DRUM).sampled_every(1.0)
    goal = Goal(GoalKind.LEVEL, max_flow_change=20.0, max_deviation=25.0)
    problem = DesignProblem(UncertainModel(drum), goal, Constraints(1.6), ANY_BLOCK)
    settings = with_damping(problem, 0.707).settings
    assert (settings.kc, settings.ti_s / 60) == pytest.approx((0.516, 77.5), rel=0.003)
    assert -ClosedLoop(drum, settings).load_step(30_000).op.min() == pytest.approx(1.208, abs=0.002)


def test_the_level_design_is_the_lambda_rule():
    level, arrest = design(*DRUM, **SURGE), design(*DRUM, lambda_s=68 * 60)
    assert level["settings"] == pytest.approx(arrest["settings"], rel=0.005)


@pytest.mark.parametrize("number", ["max_deviation", "max_flow_change"])
def test_a_level_that_cannot_be_held_is_refused_with_numbers_that_can(number):
    asked = SURGE | {"max_deviation": 2}
    refusal = design(*RAMP, **asked)
    assert refusal["reason"] == "goal-unreachable" and refusal["settings"] is None
    offered = {each["name"]: each["value"] for each in refusal["remedies"]}
    met = design(*RAMP, **asked | {number: float(offered[number])})
    assert 1.5 < met["predicted"]["new"]["ms"] < 1.61


def test_a_level_whose_integral_time_is_capped_gets_more_gain_and_no_slow_cycle():
    goal = Goal(max_flow_change=20.0, max_deviation=25.0)
    drum = [0.05 / 60], [1, 0], 1
    found = designed(drum, goal, Abilities(Ranges(ti_s=(1.0, 300.0))))
    assert found.settings.ti_s == 300 and found.settings.kc > 2
    assert "the range of the block's integral time" in found.notes[0]


def test_the_level_holds_on_the_worst_model_even_if_the_best_levels_off():
    ramp, levels_off = model_of(*RAMP), Model((8.0,), (400.0, 1.0), 5.0)
    goal = Goal(max_flow_change=20.0, max_deviation=25.0)
    settings = designed(UncertainModel(levels_off, [ramp.scaled(1.3)]), goal).settings
    peak = ClosedLoop(ramp.scaled(1.3), settings).load_step(3000).peak
    assert 20 * peak == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize(
    ("plant", "options", "words"),
    [
        (([1], [2, 1], 3), SURGE, "settles by itself"),
        (([1], [20, -1], 1), SURGE, "runs away"),
        (([1], [20, -1], 1), {"lambda_s": 30}, "runs away"),
    ],
)
def test_a_goal_that_does_not_suit_the_process_is_refused(plant, options, words):
    result = design(*plant, **options)
    assert result["reason"] == "goal-unreachable" and words in result["message"]


@pytest.mark.parametrize("plant", [LAG, RAMP, ([1], [200, 30, 1], 4), ([-4, 1], [60, 16, 1], 2)])
@pytest.mark.parametrize("percent", [0, 2, 8])
def test_the_setpoint_goal_keeps_its_overshoot(plant, percent):
    found = designed(plant, Goal(max_overshoot=float(percent)))
    met = 0.04 if found.notes and "cannot be met" in found.notes[0] else percent / 100
    assert overshoot(model_of(*plant), found.settings) < met + 0.004
    assert peak_sensitivity(model_of(*plant), found.settings) < 1.605
    assert met == percent / 100 or (plant, percent) == (RAMP, 0)


def test_more_overshoot_buys_speed_and_the_default_is_two_percent():
    plant = [1], [2000, 120, 1], 2
    usual, loose = (design(*plant, goal="setpoint", max_overshoot=each) for each in (None, 15))
    assert usual["goal"]["max_overshoot"] == 2
    assert usual["predicted"]["new"]["setpoint_overshoot"] == pytest.approx(0.018, abs=0.003)
    assert loose["predicted"]["new"]["rise_s"] < 0.85 * usual["predicted"]["new"]["rise_s"]


def test_the_setpoint_goal_counts_the_blocks_weight():
    goal, ramp = Goal(max_overshoot=2.0), model_of(*RAMP)
    plain = designed(RAMP, goal)
    on_pv = designed(RAMP, goal, Abilities(Ranges(), fixed_weight=0.0))
    assert on_pv.settings.b == 0 and 0.01 < overshoot(ramp, on_pv.settings) < 0.021
    assert on_pv.settings.ti_s < plain.settings.ti_s / 10
    assert "times the IAE" in plain.notes[0] and not on_pv.notes


def test_a_weight_that_can_be_set_meets_what_no_other_block_can():
    unstable, goal = ([1], [20, -1], 1), Goal(max_overshoot=2.0)
    assert "2 % cannot be met" in designed(unstable, goal).notes[0]
    weighted = designed(unstable, goal, Abilities(Ranges(), weight=1.0)).settings
    assert weighted.b < 1 and overshoot(model_of(*unstable), weighted) < 0.021


def test_the_overshoot_holds_on_the_uncertainty_set_and_behind_a_filter():
    best = model_of(*LAG).refiltered(0.0, 6.0)
    plants, goal = UncertainModel(best, [best.scaled(1.2)]), Goal(max_overshoot=2.0)
    settings = designed(plants, goal, Abilities(Ranges(), pv_filter_s=6.0)).settings
    assert 0.04 < overshoot(best.scaled(1.2), settings, filter_s=6.0) < 0.051


def test_each_goal_keeps_to_the_range_of_the_gain():
    block = Abilities(Ranges(kc=(0.0, 0.5)))
    for goal in (Goal(max_overshoot=2.0), Goal(lambda_s=10.0)):
        found = designed(LAG, goal, block)
        assert 0.49 < found.settings.kc <= 0.5 and "of the block's" in found.notes[0]
    with pytest.raises(Stop, match="the range of the block's gain"):
        designed(RAMP, Goal(max_flow_change=20.0, max_deviation=25.0), block)


def test_only_a_process_that_may_integrate_gets_the_hint_and_only_without_a_goal():
    def has_the_hint(plant, **options):
        return any("goal='level'" in each for each in design(*plant, **options)["warnings"])

    assert has_the_hint(RAMP) and not has_the_hint(RAMP, goal="load")
    assert not has_the_hint(LAG) and not has_the_hint(([1], [20, -1], 1))


def test_a_time_constant_far_beyond_the_test_may_be_an_integrator_to_a_fast_loop_alone():
    slow = Model((1.0,), (3000.0, 1.0), 5.0)
    tested = UncertainModel(slow, [slow.scaled(1.1)])
    assert may_integrate(tested, 100.0) and not may_integrate(tested, 2000.0)
    assert not may_integrate(UncertainModel(slow), 100.0)


def loop_with(**keys):
    ranges = {"pv_range": (0, 200), "op_range": (0, 100), "action": "reverse", "sample_time_s": 1}
    return loop_on_paper(profile_named("generic-ideal"), ranges | keys)


@pytest.mark.parametrize(
    ("keys", "asked", "goal"),
    [
        ({}, Goal(), Goal("load")),
        ({"type": "flow"}, Goal(), Goal("setpoint", 2)),
        ({"type": "temperature", "master": "TIC1"}, Goal(), Goal("setpoint", 2)),
        ({"type": "flow"}, Goal("load"), Goal("load")),
        (
            {"type": "flow", "goal": {"kind": "lambda", "lambda_s": 9}},
            Goal(),
            Goal("lambda", None, 9),
        ),
        ({"type": "surge-level"}, Goal(), Goal("level", None, None, 20, 48)),
        (
            {"goal": {"kind": "level", "max_flow_change": 10, "max_deviation": 5}},
            Goal("level", max_deviation=8),
            Goal("level", None, None, 10, 8),
        ),
    ],
)
def test_options_win_over_the_goal_table_and_that_over_the_type(keys, asked, goal):
    asked = Goal(asked.kind and GoalKind(asked.kind), **asked.stated)
    found, notes = goal_for(loop_with(**keys), asked, TestedRange((40, 60), (135, 145)))
    assert found == goal and bool(notes) == (keys.get("type") == "surge-level")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"goal": "lambda"}, "needs `lambda_s`"),
        ({"goal": "level", "max_deviation": 3}, "needs `max_flow_change`"),
        ({"goal": "setpoint", "lambda_s": 3}, "is for the lambda goal"),
        ({"lambda_s": 3, "max_overshoot": 3}, "numbers of one goal"),
        ({"lambda_s": 0}, "greater than 0"),
        ({"max_overshoot": math.nan}, "finite"),
        ({"goal": "setpoint", "rule": "simc"}, "Only the optimal rule"),
        ({"goal": "fast"}, "one of load, setpoint"),
    ],
)
def test_a_goal_that_is_wrongly_asked_for_is_an_error(options, words):
    with pytest.raises(ValueError, match=words):
        design(*LAG, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"controller": "p"}, "only for"), ({"lambda_s": 9, "detune": 2}, "takes no")],
)
def test_an_option_that_the_goal_has_no_use_for_is_an_error(options, words):
    with pytest.raises(ValueError, match=words):
        design(*LAG, **options)


def test_the_load_goal_goes_with_any_method():
    assert Choices(Method.RELAY, goal=Goal(GoalKind.LOAD)).request().rule is Rule.RELAY_TUNER
    with pytest.raises(Stop, match="method=auto"):
        Choices(Method.RELAY, goal=Goal(GoalKind.SETPOINT)).request()


def test_a_proposal_has_three_digits_in_the_blocks_units():
    result = design([0.37], [2345.0, 1], 123.0, profile="rockwell-pid-dependent", pv_range=(0, 170))
    assert all(value == float(f"{value:.3g}") for value in result["native"].values())
    assert result["settings"]["ti_s"] == pytest.approx(60 * result["native"]["integral"])
    held = Settings(**result["settings"])
    assert result["predicted"]["new"]["iae"] >= held.ti_s / held.kc
