"""The order in which a cascade is tuned, and the speed of its slave."""

import asyncio

import numpy as np
import pytest

from agent.core.request import Choices
from agent.core.results import Result
from agent.lti.margins import peak_sensitivity
from agent.lti.settings import Settings
from agent.report.stored import report_data_of
from agent.runtime.jobs.cascade_warnings import speed_ratio, with_cascade_warnings
from agent.runtime.jobs.retune import retune
from agent.store.runs import Runs
from tests.cascades import (
    JACKET,
    MASTER,
    SLAVE,
    TUNED,
    VESSEL,
    on_the_reactor,
    through_the_slave,
    tuned_slave,
)

INNER, OUTER = Settings(4 / 3, 4.0), Settings(5 / 3, 60.0)


def said(result, words):
    return sum(words in each for each in result.warnings)


def retuned(stand, run):
    runs = Runs(stand.database)
    source = runs.get(run)
    result = retune(runs, source, stand.loops[source.loop], Choices())
    return with_cascade_warnings(stand.database, stand.loops, result)


def test_the_worked_example_has_its_ms_and_its_crossover_ratio():
    plant = through_the_slave(VESSEL, JACKET, INNER)
    assert peak_sensitivity(JACKET, INNER) == pytest.approx(1.35, abs=0.005)
    assert peak_sensitivity(plant, OUTER) == pytest.approx(1.57, abs=0.005)
    assert speed_ratio((JACKET, INNER), (plant, OUTER)) == pytest.approx(6.0, abs=0.05)
    s = 1j * np.logspace(-3, 0, 300)
    inner = JACKET.laplace(s) * INNER.laplace(s)
    assert plant.laplace(s) == pytest.approx(VESSEL.laplace(s) * inner / (1 + inner), rel=1e-4)


@pytest.mark.slow
def test_two_tests_measure_the_figures_of_the_worked_example(tmp_path):
    async def scenario(stand):
        slave = await stand.tune(SLAVE)
        await asyncio.sleep(300)
        return slave, await stand.tune(MASTER)

    _, (slave, master) = on_the_reactor(tmp_path, scenario, tuned_slave())
    assert peak_sensitivity(master.model, OUTER) == pytest.approx(1.57, abs=0.05)
    assert speed_ratio((slave.model, INNER), (master.model, OUTER)) == pytest.approx(6, abs=0.3)
    assert not said(slave, "was tuned before") and not said(master, SLAVE)


@pytest.mark.slow
def test_a_slave_is_judged_by_the_settings_that_it_holds_and_not_by_its_proposal(tmp_path):
    async def scenario(stand):
        await stand.tune(SLAVE)
        master = await stand.tune(MASTER)
        return master, retuned(stand, master.run)

    _, results = on_the_reactor(tmp_path, scenario)
    sluggish = Settings(0.4, 10.0)
    plant = through_the_slave(VESSEL, JACKET, sluggish)
    for result in results:
        (warning,) = (each for each in result.warnings if "TIC102 is only" in each)
        true_ratio = speed_ratio((JACKET, sluggish), (plant, result.settings))
        assert float(warning.split()[5]) == pytest.approx(true_ratio, abs=0.2)
        assert "under 3 a cascade gains little" in warning


@pytest.mark.slow
def test_a_master_that_is_tuned_first_is_out_of_date_once_its_slave_is_retuned(tmp_path):
    async def scenario(stand):
        master = await stand.tune(MASTER)
        assert said(master, "No model of its slave TIC102 is on record") == 1
        proposal = await stand.tune(SLAVE)
        assert not said(retuned(stand, master.run), "has been retuned")
        applied = await stand.runner(SLAVE).apply(proposal.run)
        for result in (proposal, retuned(stand, proposal.run), applied):
            assert said(result, f"Its master TIC101 was tuned before it, in run {master.run}") == 1

        notices = report_data_of(stand.database, master.run).notices
        assert any("TIC102 has been retuned since" in str(each) for each in notices)
        stale = retuned(stand, master.run)
        assert said(stale, "TIC102 has been retuned since") == said(stale, "Kc 0.4 and Ti 10") == 1
        assert (
            Result.from_json(Runs(stand.database).get(stale.run).result).warnings == stale.warnings
        )
        assert (await stand.runner(SLAVE).rollback()).outcome == "rolled-back"
        assert not said(retuned(stand, master.run), "has been retuned")

        stand.slave.operate("gain", TUNED["kc"])  # By hand, which the store cannot know.
        applied = await stand.runner(MASTER).apply(master.run)
        assert applied.outcome == "applied" and said(applied, "has been retuned since") == 1
        assert "has been retuned since" in stand.last_runner.status.notices[0]

    on_the_reactor(tmp_path, scenario)
