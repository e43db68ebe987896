"""Tests saving a recording through each front end, and the service's offer of it."""

import asyncio
import json
import shutil
from contextlib import closing

import numpy as np
import pytest

from agent.api import analyze
from agent.bench.block_runs import mistaken
from agent.service import saved_recordings
from agent.service.queries import history
from agent.service.recordings import as_trend_file
from agent.service.reports import stored_report
from agent.site.loader import SiteFile
from agent.store.database import Database
from agent.store.runs import Runs
from tests.cli.processes import ROOT, bumpless
from tests.harness import heater
from tests.saved import recorded, saved
from tests.service.site import FOUND, on_a_stand


@pytest.fixture
def site(tmp_path):
    return shutil.copy(ROOT / "config" / "site-opcua.toml", tmp_path / "site.toml")


def test_python_saves_a_proposal_and_no_refusal(site):
    columns = recorded(heater())
    with pytest.raises(ValueError, match="needs `site`"):
        analyze(columns, save=True)
    refused = analyze(
        columns | {"pv": 100 - columns["pv"], "sp": 100 - columns["sp"]}, site=site, save=True
    )
    assert (refused["reason"], refused["run"]) == ("wrong-action", None)
    assert analyze(columns, site=site)["run"] is None and history(SiteFile.load(site)) == []
    result = analyze(columns, site=site, save=True, comment="From the night shift")
    (entry,) = history(SiteFile.load(site))
    assert (entry.id, entry.native) == (result["run"], result["native"])
    with closing(Database(SiteFile.load(site).state_dir)) as database:
        assert Runs(database).get(entry.id).location.startswith("opc.tcp://")
    assert result["elapsed_s"] == 0
    (comment,) = stored_report(SiteFile.load(site), result["run"]).comments
    assert comment.text == "From the night shift"


@pytest.mark.slow
def test_a_long_and_old_recording_is_thinned_and_dated(site, monkeypatch):
    monkeypatch.setattr(saved_recordings, "_MAX_ROWS_FITTED", 300)
    monkeypatch.setattr(saved_recordings, "_MAX_OTHER_ROWS", 20)
    columns = recorded(heater())
    stamps = np.datetime64("2020-03-01T08:00") + (1000 * columns.pop("time_s")).astype("m8[ms]")
    result = analyze({"time": stamps, **columns}, site=site, save=True)
    assert any("from 2020-03-01" in each for each in result["test_warnings"])
    trend = stored_report(SiteFile.load(site), result["run"]).trend
    assert 150 < len(trend.pv) <= 320 < len(stamps) and trend.started_at.startswith("2020")


@pytest.mark.slow
def test_the_command_line_says_how_to_go_on(site):
    with as_trend_file(recorded(heater())) as file:
        no_site = bumpless("analyze", file, "--save")
        told = bumpless("analyze", file, "--site", site, "--save").stdout
    assert no_site.returncode == 2 and "needs --site" in no_site.stderr
    (run,) = json.loads(bumpless("history", site, "--json").stdout)["runs"]
    assert f"bumpless apply {site} {run['run']}" in told
    assert bumpless("retune", site, run["run"], "--lambda", 20).returncode == 0


@pytest.mark.slow_except("right")
@pytest.mark.parametrize("profile", ["right", "wrong"])
def test_the_service_offers_it_and_checks_it_within_the_apply(tmp_path, profile):
    async def scenario(stand):
        async with stand.serving():
            proposal = saved(tmp_path, recorded(heater()), stand.site.loops["A"], "A", "A")
            await stand.until("Proposed", within_s=5)
            assert stand.ask("apply") is None
            while stand.view().state not in ("Idle", "Proposed"):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            return proposal, [state for _, state in stand.changes], stand.view(), stand.tags()

    wrong = mistaken(heater().loop().profile, "time unit", "reverse")
    keys = {"profile": wrong} if profile == "wrong" else {}
    proposal, states, view, tags = on_a_stand(tmp_path, scenario, {"A": keys})
    if profile == "wrong":
        assert (states, view.reason, tags) == (
            ["Proposed", "Applying", "Proposed"],
            "wrong-profile",
            FOUND,
        )
    else:
        assert states == ["Proposed", "Applying", "Verifying", "Idle"]
        assert tags == pytest.approx(FOUND | proposal.native)
