"""Each method and each way that a run can end gets a report that tells the truth."""

import asyncio
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from agent.core.request import Choices, Controller
from agent.presentation.wording import worded
from agent.report.page import html_of
from agent.report.plots.model import overlays_of
from agent.runtime.jobs.retune import retune
from agent.site.loader import SiteFile
from agent.site.loop_setup import keys_of, setup_in, setup_text
from agent.site.profile_files import shipped_names
from agent.store.database import FILE_NAME, Database
from agent.store.runs import Runs
from tests.harness import choices, heater, plant_of
from tests.report.runs import page_in, report_data_in, sections_of, site_in, stored, text_of

IN_ORDER = ["banner", "trend", "model", "responses", "margins", "rules", "warnings", "writes"]
DATA = Path(__file__).parents[1] / "data"


def tune(bench):
    return bench.tune("overshoot")


def edit_the_store(folder, statement):
    with closing(sqlite3.connect(folder / "state" / FILE_NAME)) as store, store:
        store.execute(statement)


def site_with(folder, loops):
    return SiteFile.load(site_in(folder)).site.model_copy(update={"loops": loops})


@pytest.mark.slow_except("relay-typed4-plant4")
@pytest.mark.parametrize(
    ("method", "typed", "plant"),
    [
        ("auto", {}, plant_of([1.0], [20.0, -1.0], 2, 0.25, 3, 40)),
        ("auto", {"controller": "pid"}, heater(load={"at_s": 35, "size": 1.5})),
        ("overshoot", {}, plant_of([-2.0], [100.0, 20.0, 1.0], 3, 0.5, 0.3, 40)),
        ("good-gain", {}, heater()),
        ("relay", {}, plant_of([0.05], [4.0, 1.0, 0.0], 2, 0.5, 1, 100)),
        (
            "kappa",
            {"controller": "ppi"},
            plant_of([1.0], [5.0, 1.0], 20, 0.5, 0.2, 20, controller={"dead_time_s": 0.0}),
        ),
        ("step", {}, heater(valve={"backlash": 0.5})),
    ],
)
def test_each_method_has_every_section_and_a_model_that_fits_the_data(
    tmp_path, method, typed, plant
):
    result = stored(tmp_path, lambda bench: bench.tune(method, **typed), plant)
    report_data = report_data_in(tmp_path, result.run)
    page = html_of(report_data)
    assert sections_of(page)[: len(IN_ORDER)] == IN_ORDER and page.count("<svg") == 4
    (overlay,) = overlays_of(report_data.trend, report_data.fitted)
    assert overlay.residual.std() < 1.4 * plant.sensor.noise
    banner = text_of(page, "banner")
    assert f"{result.predicted.old.ms:.2f} {result.predicted.new.ms:.2f}" in banner
    assert f"{result.native['gain']:.3g}" in banner and "The fit is poor" not in banner
    assert f"{100 * result.predicted.new.setpoint_overshoot:.0f} % Setpoint settling" in banner
    assert "Process" in banner and "⟦" not in page


def test_the_other_rules_are_what_retune_gives(tmp_path):
    result = stored(tmp_path, lambda bench: bench.tune("relay"))
    report_data = report_data_in(tmp_path, result.run)
    assert len(report_data.other_rules) >= 7
    with closing(Database(tmp_path / "state")) as database:
        runs = Runs(database)
        assert len(runs.newest_first()) == 1
        for other in report_data.other_rules:
            kind = Controller.PID if other.settings.td_s else Controller.PI
            again = retune(
                runs, runs.get(result.run), report_data.loop, Choices(None, other.name, kind)
            )
            assert (again.settings, again.predicted.new) == (other.settings, other.predicted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("delta-dtb", "Proportional band PV units 333"),
        ("rockwell-pide-dependent", "minutes per repeat 1 "),
        ("rockwell-pide-independent", "IGain integral gain, per minute 0.3 "),
    ],
)
def test_settings_are_named_as_the_block_names_them(tmp_path, block, expected):
    result = stored(tmp_path, tune, heater(controller={"block": block}))
    page = page_in(tmp_path, result.run)
    assert expected in text_of(page, "banner")
    assert "In the controller's units" in text_of(page, "rules")


@pytest.mark.slow
def test_every_write_of_the_test_the_apply_and_the_rollback_is_listed(tmp_path):
    async def scenario(bench):
        run = (await bench.tune("overshoot")).run
        await bench.runner.apply(run, verify=True)
        applied = page_in(tmp_path, run)
        await bench.runner.rollback()
        return applied, page_in(tmp_path, run), bench.wire.writes

    applied, rolled_back, writes = stored(tmp_path, scenario, heater(controller={"kc": 0.05}))
    assert "applied, and tried with a step" in applied and "Measured: a setpoint step" in applied
    assert "Applied, then rolled back" in rolled_back
    listed = text_of(rolled_back, "writes")
    assert all(f"The {each}: " in listed for each in ("test", "apply", "rollback"))
    everything = text_of(rolled_back)
    assert [each for each in writes if f" {each[1]:.7g} " not in everything] == []


@pytest.mark.slow
def test_an_apply_that_was_stopped_is_not_shown_as_a_plain_proposal(tmp_path):
    async def scenario(bench):
        task = asyncio.ensure_future(bench.runner.apply((await tune(bench)).run))
        await asyncio.sleep(5)
        bench.plc.add_load(60)
        return await task

    result = stored(tmp_path, scenario)
    banner = text_of(page_in(tmp_path, result.run), "banner")
    assert "their apply was stopped and undone" in banner and worded(result.message) in banner


@pytest.mark.slow
def test_an_apply_whose_result_was_lost_is_still_shown_as_applied(tmp_path):
    async def scenario(bench):
        proposal = await tune(bench)
        await bench.runner.apply(proposal.run)
        Runs(bench.database).save_result(proposal.run, proposal.as_json())
        return proposal

    assert "New settings applied" in page_in(tmp_path, stored(tmp_path, scenario).run)


@pytest.mark.slow
def test_a_retune_has_the_samples_of_its_test_and_tells_the_test_of_its_apply(tmp_path):
    async def scenario(bench):
        test, runs = await tune(bench), Runs(bench.database)
        other = retune(runs, runs.get(test.run), bench.loop, choices(rule="simc"))
        await bench.runner.apply(other.run)
        return test, other

    test, other = stored(tmp_path, scenario)
    page = page_in(tmp_path, other.run)
    assert f"samples of run {test.run}" in text_of(page, "trend")
    assert "The apply: " in page and "The test: " not in page
    assert f"Run {other.run} was applied to this loop afterwards" in page_in(tmp_path, test.run)


def test_an_abort_shows_why_and_where(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 1", then_s=2)
        bench.plc.add_load(-60)
        return await task

    result = stored(tmp_path, scenario)
    page = page_in(tmp_path, result.run)
    assert "Test stopped: no settings pv-limit" in text_of(page, "banner")
    assert ">Stopped<" in page and "responses" not in sections_of(page)
    assert "there is no trusted model" in page


def test_a_refusal_before_the_run_began_is_told_from_the_audit_trail(tmp_path):
    result = stored(tmp_path, lambda bench: bench.tune("kappa", controller="ppi"))
    page = page_in(tmp_path, result.run)
    assert "Refused: no settings PPI needs a block" in text_of(page, "banner")
    assert "None by this run" in page


def test_a_loop_that_is_not_restored_and_then_a_process_that_died(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 1", then_s=2)
        bench.wire.down = True
        return await task

    result = stored(tmp_path, scenario)
    banner = text_of(page_in(tmp_path, result.run), "banner")
    assert banner.startswith("The loop is not restored") and "integral = 60" in banner
    for statement in ("UPDATE runs SET result = NULL", "DELETE FROM samples", "DELETE FROM phases"):
        edit_the_store(tmp_path, statement)
    page = page_in(tmp_path, result.run)
    banner = text_of(page, "banner")
    assert banner.startswith("Unfinished test: the loop may not be restored")
    assert "integral = 60" in banner and "Kc output per PV unit 0.3" in banner
    assert "did not get that far" in page


@pytest.mark.slow
def test_deleted_samples_and_an_untrusted_model_leave_out_only_their_parts(tmp_path):
    result = stored(tmp_path, tune)
    edit_the_store(tmp_path, "DELETE FROM samples")
    page = page_in(tmp_path, result.run)
    assert "no longer in the store" in text_of(page, "trend") and page.count("<svg") == 2
    without = json.dumps(result.as_json() | {"model": None, "predicted": None})
    edit_the_store(tmp_path, f"UPDATE runs SET result = '{without}'")
    page = page_in(tmp_path, result.run)
    assert "No trusted model has checked the new settings" in page and "<svg" not in page
    assert "simc PI" in text_of(page, "rules")


@pytest.mark.slow
def test_the_loop_is_shown_as_it_was_whatever_became_of_the_site_file(tmp_path):
    run, loop = stored(tmp_path, tune).run, heater().loop()
    changed = loop.model_copy(update={"pv_range": (0.0, 400.0)})
    edit_the_store(tmp_path, "DELETE FROM samples")  # With no figures to draw, this is quick.
    edit_the_store(tmp_path, "UPDATE runs SET result = json_remove(result, '$.model')")

    def banner(loops):
        return text_of(page_in(tmp_path, run, site_with(tmp_path, loops)), "banner")

    assert "site file" not in banner({"TIC101": loop})
    told = banner({"TIC101": changed})
    assert "since this run: pv_range." in told and "PV 0 to 100" in told
    assert "no longer in the site file. This report shows it as it was" in banner({})
    edit_the_store(tmp_path, "UPDATE runs SET setup = NULL")
    assert "those of today's site file" in banner({"TIC101": changed})
    assert "unit unknown" in banner({})


@pytest.mark.parametrize("block", shipped_names())
def test_the_store_gives_a_loops_keys_back(block):
    loop = heater(controller={"block": block}).loop()
    again = setup_in(setup_text(loop)).loop
    assert keys_of(again) == keys_of(loop) and again.tags == loop.tags


@pytest.mark.slow
@pytest.mark.parametrize("name", ["store-format-1.sql", "store-format-3.sql"])
def test_the_runs_of_an_older_store_get_reports(tmp_path, name):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state" / FILE_NAME)) as old:
        old.executescript((DATA / name).read_text())
        (run,) = old.execute("SELECT id FROM runs WHERE result LIKE '%\"applied\"%'").fetchone()
    page = page_in(tmp_path, run, site_with(tmp_path, {"TIC101": heater().loop()}))
    assert "New settings applied" in page and "has no copy of the loop" in page
    assert "The apply: " in page
