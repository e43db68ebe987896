"""An engineer's comment is kept with its run, and its report shows it as it was typed."""

import getpass
import json
import sqlite3
from contextlib import closing

import pytest

from agent import api
from agent.site.loader import SiteFile
from agent.site.loop_setup import setup_text
from agent.store.audit import Audit
from agent.store.database import FILE_NAME, StoreError
from drivers.base import LinkError
from tests.report.runs import CONFIG, bumpless, site_in, stored, text_of

TYPED = "Valve <b>repacked</b> & `stroked`;\nΔp 2 bar"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    setup = setup_text(SiteFile.load(site_in(tmp_path)).loop("TIC101"))
    result = stored(tmp_path, lambda bench: bench.tune())
    with closing(sqlite3.connect(tmp_path / "state" / FILE_NAME)) as store, store:
        store.execute("UPDATE runs SET setup = ?", (setup,))  # A retune wants the same nodes.
    return result.run


def comments_in(site="site.toml"):
    entries = json.loads(bumpless("audit", site, "--json").stdout)["entries"]
    return [(each["run"], each["detail"]) for each in entries if each["action"] == "comment"]


def test_comments_are_added_to_and_shown_escaped_with_their_author(tmp_path, run):
    bumpless("report", "site.toml", run, "--comment", TYPED, "-o", "first.html")
    bumpless("report", "site.toml", run, "--comment", " Agreed. ", "-o", "second.html")
    assert comments_in() == [(run, TYPED), (run, "Agreed.")]
    page = (tmp_path / "second.html").read_text(encoding="utf-8")
    assert "Valve &lt;b&gt;repacked&lt;/b&gt; &amp; `stroked`;\nΔp 2 bar" in page
    assert page.count("repacked") == page.count("Agreed.") == 1
    assert f"Agreed. Comment by {getpass.getuser()}@" in text_of(page, "banner")


@pytest.mark.slow
def test_a_retune_keeps_its_own_and_shows_those_on_its_test(tmp_path, run):
    bumpless("report", "site.toml", run, "--comment", "At half rate.")
    options = "--detune", 2, "--comment", "Gentler.", "--report", "r.html", "--json"
    retuned = json.loads(bumpless("retune", "site.toml", run, *options).stdout)["run"]
    assert comments_in()[-1] == (retuned, "Gentler.")
    text = text_of((tmp_path / "r.html").read_text(encoding="utf-8"), "banner")
    assert text.index("At half rate.") < text.index("on the test") < text.index("Gentler.")
    assert text.count("Gentler.") == 1 and f"Proposed by {getpass.getuser()}@" in text


@pytest.mark.slow
def test_one_that_the_store_refuses_still_reaches_the_report(tmp_path, run, monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr(Audit, "add_comment", full)
    done = bumpless("retune", "site.toml", run, "--comment", "Gentler.", "--report", "r.html")
    assert done.exit_code == 0 and "The comment was not stored" in done.stderr
    assert "Gentler." in (tmp_path / "r.html").read_text(encoding="utf-8")
    refused = bumpless("report", "site.toml", run, "--comment", "Gentler.")
    assert refused.exit_code and "the disk is full" in refused.stderr


def test_a_tune_and_an_apply_keep_theirs_however_they_end(tmp_path, run, monkeypatch):
    async def no_link(*_):
        raise LinkError("the PLC did not answer")

    monkeypatch.setattr("agent.controller.block.Block.read", no_link)
    tuned = bumpless("tune", "site.toml", "TIC101", "--comment", "First try.", "--json")
    assert bumpless("apply", "site.toml", run, "--comment", "MOC 14.").exit_code == 1
    assert comments_in() == [(json.loads(tuned.stdout)["run"], "First try."), (run, "MOC 14.")]


@pytest.mark.parametrize(
    ("typed", "said"),
    [(" ", "is empty"), ("x" * 1001, "1001 characters"), ("a\x1b[2J", "Character 2 ")],
)
def test_a_bad_comment_is_refused_before_the_plant_is_touched(tmp_path, typed, said):
    done = bumpless("tune", site_in(tmp_path), "TIC101", "--comment", typed, "--json")
    result = json.loads(done.stdout)
    assert result["reason"] == "bad-usage" and said in result["message"]
    assert not (tmp_path / "state").exists()
    with pytest.raises(ValueError, match=said):
        api.analyze(CONFIG / "site-opcua.toml", comment=typed)


@pytest.mark.slow
def test_without_a_store_it_goes_to_the_report_or_is_said_to_be_lost(tmp_path):
    simulate = "simulate", CONFIG / "plant.toml", "--method", "relay", "--comment", "A rehearsal."
    assert "not kept" not in bumpless(*simulate, "--report", tmp_path / "r.html").stderr
    assert "A rehearsal." in text_of((tmp_path / "r.html").read_text(encoding="utf-8"), "banner")
    assert (
        "The comment is not kept: no store has it, so it needs --report"
        in bumpless(*simulate).stderr
    )
