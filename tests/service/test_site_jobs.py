"""Tests the commands and queries as a front end other than the terminal would call them."""

from contextlib import closing

import pytest

from agent.core.reasons import Stop
from agent.core.remedies import Action, remedies_in
from agent.core.request import Choices, Method, Rule
from agent.security.users import Role
from agent.service import queries, recovery
from agent.service.administration import Administration
from agent.service.jobs import ApplyOptions, SiteJobs, tune_request
from agent.service.reports import stored_report
from agent.service.run_files import RunFiles
from agent.simulation.plant_file import LOOP_NAME, PlantFile, simulated_with
from agent.site.loader import SiteFile
from agent.store.audit import Actor
from agent.store.database import Database
from hil_sim.virtual_time import run_on_virtual_time
from tests.cli.processes import ROOT

ANN = Actor("ann", "a test")
PLANT = PlantFile.read(ROOT / "config" / "plant.toml")


@pytest.fixture
def site(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text((ROOT / "config" / "site-modbus.toml").read_text())
    keys = SiteFile.load(path).site
    return SiteFile(path, keys.model_copy(update={"loops": {LOOP_NAME: PLANT.loop()}}))


@pytest.fixture
def run(site):
    """Stores a simulated test in the site's store, and returns its result."""

    async def job():
        with closing(Database(site.state_dir, durable=False)) as database:
            _, runner = simulated_with(database, PLANT, seed=0)
            return await runner.tune(tune_request(Choices(Method.OVERSHOOT)))

    return run_on_virtual_time(job())


def test_a_stored_run_is_listed_retuned_and_reported_and_nothing_is_printed(site, run, capsys):
    capsys.readouterr()
    retuned = SiteJobs(site, ANN).retune(run.run, Choices(rule=Rule.SIMC))
    assert [each.id for each in queries.history(site)] == [retuned.run, run.run]
    assert any(entry.tag == "sp" for entry in queries.audit_trail(site, LOOP_NAME))
    files = RunFiles(csv=site.path.with_name("samples.csv"))
    assert files.save(stored_report(site, retuned.run)) == [("Samples", files.csv)]
    assert len(files.csv.read_text(encoding="utf-8").splitlines()) > 100
    assert recovery.recover(site, ANN).found_nothing_open
    assert capsys.readouterr().out == ""


def test_an_unknown_run_is_refused_with_the_action_that_lists_them(site):
    with pytest.raises(Stop) as refused:
        SiteJobs(site, ANN).apply("123", ApplyOptions())
    assert remedies_in(refused.value.remedy) == [Action("history", (str(site.path),))]


def test_a_site_with_no_journal_gets_no_all_clear(site):
    seen = []
    done = recovery.recover(site, ANN, on_outcome=seen.append)
    assert not done.found_nothing_open and done.outcomes == seen
    assert [(each.loop, "no journal" in each.message) for each in seen] == [(None, True)]
    assert not site.state_dir.exists()


def test_a_change_of_users_is_recorded_under_its_actor(site):
    Administration(site, ANN).set_password("bob", Role.VIEWER, lambda: "long enough")
    (entry,) = queries.audit_trail(site)
    assert (entry.who, entry.via, entry.detail) == ("ann", "a test", "Added bob as viewer.")
