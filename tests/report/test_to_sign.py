"""The report has what a signature needs: units, the goal, who did what, and the proof."""

import asyncio
import math
import re
from dataclasses import replace

import pytest

from agent.core.goals import Goal, GoalKind
from agent.core.request import Choices
from agent.report.goal_marks import goal_marks_of
from agent.report.page import html_of
from agent.report.plots.canvas import canvas, svg_of
from agent.runtime.jobs.retune import retune
from agent.store.applies import Applies
from agent.store.runs import Runs
from tests.harness import plant_of
from tests.report.runs import page_in, report_data_in, sections_of, stored, text_of

JACKET = {"units": "degC", "description": "Jacket <outlet>"}
DRUM = plant_of([-0.01], [2.0, 1.0, 0.0], 1, 0.5, 1.5, 300, limits={"max_duration_s": 3000})


def labels_in(page, section):
    """Returns the text in a section's plots."""
    (part,) = re.findall(rf'<section id="{section}".*?</section>', page, re.DOTALL)
    return re.findall(r"<text[^>]*>([^<]*)</text>", part)


def tuned_for(folder, goal, plant=None, loop=JACKET, **typed):
    result = stored(folder, lambda bench: bench.tune("auto", goal=goal, **typed), plant, loop=loop)
    return report_data_in(folder, result.run)


async def verified(bench, **typed):
    return await bench.runner.apply((await bench.tune("auto", **typed)).run, verify=True)


def test_a_verified_apply_shows_its_proof_in_the_loops_units(tmp_path):
    result = stored(tmp_path, verified, loop=JACKET)
    page, check = page_in(tmp_path, result.run), result.verification
    assert sections_of(page)[:5] == ["banner", "check-step", "trend", "applied", "model"]
    for section in ("check-step", "trend", "applied", "model", "responses"):
        assert "PV, degC" in labels_in(page, section)
    assert {"Measured PV", "Predicted PV"} <= set(labels_in(page, "check-step"))
    overshoots = f"{100 * check.predicted_overshoot:.0f} % {100 * check.overshoot:.0f} %"
    assert f"Predicted Measured Overshoot of the step {overshoots}" in text_of(page, "check-step")
    assert f"{check.iae_s * abs(check.step):.3g} degC·s" in text_of(page, "check-step")
    banner = text_of(page, "banner")
    for words in ("Kc % per degC", "Load peak degC per %", "Goal: load", "Checked by"):
        assert words in banner
    assert re.search("Tested by bumpless, .* UTC Applied by bumpless, .* UTC", banner)
    assert "Jacket <outlet>" in text_of(page) and "PV unit" not in text_of(page, "responses")


@pytest.mark.filterwarnings("error")
def test_a_plots_text_keeps_its_digits_and_takes_any_script():
    with canvas(1.0) as figure:
        figure.subplots().set_title("limit 0.125 毫米")
        assert ">limit 0.125 毫米<" in svg_of(figure, "plot")


@pytest.mark.slow
def test_each_apply_is_shown_with_how_it_ended(tmp_path):
    async def scenario(bench):
        run = (await bench.tune("auto")).run
        await bench.runner.apply(run)
        await bench.runner.rollback()
        await asyncio.sleep(200)
        task = asyncio.ensure_future(bench.runner.apply(run, verify=True))
        await bench.until("Check step", task)
        bench.inject("plant-gain", value=2.0)
        return await task

    result = stored(tmp_path, scenario)
    page = page_in(tmp_path, result.run)
    applied = text_of(page, "applied")
    assert "Apply 1 of 2 was kept, and rolled back later" in applied
    assert re.search("2 of 2 was stopped and undone .* stopped: the check step overshot", applied)
    assert labels_in(page, "applied").count("Stopped") == 1
    assert f"{100 * result.verification.overshoot:.0f} % Settling" in text_of(page, "check-step")
    assert re.search("Applied by .* Rollback by .* Apply tried by", text_of(page, "banner"))


@pytest.mark.slow
def test_the_check_steps_figures_outlast_its_samples(tmp_path):
    async def scenario(bench):
        result, applies = await verified(bench), Applies(bench.database)
        applies.drop_samples(applies.of_run(result.run)[0].change, 10**6)
        return result

    page = page_in(tmp_path, stored(tmp_path, scenario).run)
    assert "Predicted Measured" in text_of(page, "check-step") and not labels_in(page, "check-step")
    assert "keep_samples_days" in text_of(page, "applied")


@pytest.mark.slow
def test_a_check_step_waits_for_a_loop_that_is_slow_on_purpose(tmp_path):
    goal = Goal(GoalKind.LAMBDA, lambda_s=150.0)
    check = stored(tmp_path, lambda bench: verified(bench, goal=goal)).verification
    assert check.settling_s == pytest.approx(150 * math.log(10), rel=0.2)
    assert check.predicted_settling_s == pytest.approx(check.settling_s, rel=0.2)


@pytest.mark.slow
def test_a_vessels_check_step_is_predicted_as_its_proposal_was(tmp_path):
    goal = Goal(GoalKind.LEVEL, max_flow_change=20.0, max_deviation=10.0)
    result = stored(tmp_path, lambda bench: verified(bench, goal=goal), DRUM, loop={"units": "cm"})
    check = result.verification
    assert result.outcome == "applied" and result.predicting_model != result.model
    proposed = result.predicted.new.setpoint_overshoot
    assert check.predicted_overshoot == pytest.approx(proposed, abs=0.01)
    assert check.overshoot == pytest.approx(proposed, abs=0.04)
    assert f"A check step of {check.step:+.3g} cm" in result.message


@pytest.mark.slow
def test_the_setpoint_goal_has_its_bound_and_the_optimal_pid_keeps_it_too(tmp_path):
    report_data = tuned_for(tmp_path, Goal(GoalKind.SETPOINT, max_overshoot=5.0))
    page = html_of(report_data)
    assert "Overshoot bound, 5 %" in labels_in(page, "responses")
    assert "For the setpoint goal" in text_of(page, "banner")
    optimal = [each for each in report_data.other_rules if each.name == "optimal"]
    assert len(optimal) == 2 and max(each.predicted.overshoot for each in optimal) < 0.06
    assert "Only the optimal rule follows the setpoint goal" in text_of(page, "rules")


@pytest.mark.slow
@pytest.mark.parametrize(("plant", "name"), [(None, "Lambda"), (DRUM, "Arrest time")])
def test_lambda_is_marked_after_the_dead_time_on_the_step_that_it_is_for(tmp_path, plant, name):
    report_data = tuned_for(tmp_path, Goal(GoalKind.LAMBDA, lambda_s=40.0), plant)
    assert f"{name} asked for, 40 s" in labels_in(html_of(report_data), "responses")
    assert all(each.predicted.lambda_s for each in report_data.other_rules)
    assert goal_marks_of(report_data).lambda_mark.at_s == pytest.approx(43, abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["pi", "p"])
def test_the_level_goal_shows_its_flow_change_within_the_deviation(tmp_path, controller):
    goal = Goal(GoalKind.LEVEL, max_flow_change=20.0, max_deviation=12.0)
    report_data = tuned_for(tmp_path, goal, DRUM, {"units": "cm"}, controller=controller)
    page = html_of(report_data)
    wanted = {"Flow change of 20 %", "Allowed deviation, 12 cm", "Level, cm"}
    assert wanted <= set(labels_in(page, "responses"))
    optimal = [each for each in report_data.other_rules if each.name == "optimal"]
    assert all(8 < 20 * each.predicted.load_peak <= 12.2 for each in optimal) and len(optimal) == 2
    assert "Largest deviation" in text_of(page, "rules")


@pytest.mark.slow
def test_a_pv_filter_and_the_advice_to_add_one(tmp_path):
    noisy = plant_of([1.0], [60.0, 1.0], 1, 0.25, 1, 60, sensor={"noise": 0.5})
    report_data = tuned_for(tmp_path, Goal(), noisy)
    page = html_of(report_data)
    assert "Valve travel" in text_of(page, "pv-filter") and "behind the PV filter" not in page
    filtered = replace(report_data, loop=report_data.loop.model_copy(update={"pv_filter_s": 2.0}))
    assert "New, behind the PV filter" in labels_in(html_of(filtered), "responses")


@pytest.mark.slow
def test_own_numbers_for_two_operating_points(tmp_path):
    async def scenario(bench):
        first = await bench.tune("auto")
        bench.plc.add_load(10)
        await asyncio.sleep(1500)
        second, runs = await bench.tune("auto"), Runs(bench.database)
        own = Choices(own={"gain": 0.8, "integral": 20.0})
        return retune(runs, runs.get(first.run), bench.loop, own, [runs.get(second.run)]), second

    result, second = stored(tmp_path, scenario)
    page = page_in(tmp_path, result.run)
    banner = text_of(page, "banner")
    assert "the engineer's own numbers" in banner and f"Also for runs {second.run}" in banner
    assert "Own numbers PI, this run 0.8 20" in text_of(page, "rules")
    assert re.search(r"at each point Output \d+ % Output \d+ % PV", text_of(page, "points"))
