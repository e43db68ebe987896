"""A run keeps its fit and its tested range, through the store and a retune to the report."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from agent.cli import output
from agent.core.findings import FittedPv, TestedRange
from agent.core.request import Choices
from agent.core.results import Result
from agent.report.page import html_of
from agent.runtime.jobs import tune
from agent.runtime.jobs.retune import retune
from agent.store.database import Database
from agent.store.past_run import PastRun
from agent.store.runs import Runs
from tests.harness import heater
from tests.report.runs import report_data_in, stored, text_of

FITTED = FittedPv((10.0, 20.0, 40.0), (50.0, 51.0, 52.0))
TESTED = TestedRange((47.04, 55.96), (49.987, 54.321))
SAID = "Tested with the output from 47 to 56 % and PV from 50 to 54.3."


def tuned_with(folder, monkeypatch, change):
    """Stores a relay test whose findings were changed on their way to the result."""
    real = tune.with_findings
    monkeypatch.setattr(
        tune, "with_findings", lambda result, found, loop: real(result, change(found), loop)
    )
    return stored(folder, lambda bench: bench.tune("relay"))


def test_a_test_and_its_retune_show_the_kept_fit_and_the_range(tmp_path, monkeypatch, capsys):
    test = tuned_with(tmp_path, monkeypatch, lambda x: replace(x, fitted=FITTED, tested=TESTED))
    with closing(Database(tmp_path / "state")) as database:
        runs = Runs(database)
        again = retune(runs, runs.get(test.run), heater().loop(), Choices(detune=2))
    for result in (test, again):
        document = result.as_json()
        assert document["tested_range"] == {"op": [47.04, 55.96], "pv": [49.987, 54.321]}
        assert "fitted" not in document
        report_data = report_data_in(tmp_path, result.run)
        assert tuple(report_data.fitted[0].pv) == FITTED.pv
        assert SAID in text_of(html_of(report_data), "banner")
        output.report(result, as_json=False, loop=heater().loop())
        assert SAID in " ".join(capsys.readouterr().out.split())
    del document["tested_range"]
    assert Result.from_json(document).measurement.tested is None
    with closing(Database(tmp_path / "state")) as database:
        Runs(database).drop_samples(test.run, 1)
        assert PastRun(database, test.run).fitted_pv() is None


def test_a_run_without_a_kept_fit_is_simulated_plainly(tmp_path, monkeypatch):
    result = tuned_with(tmp_path, monkeypatch, lambda x: replace(x, fitted=None))
    report_data = report_data_in(tmp_path, result.run)
    assert np.std(report_data.fitted[0].pv - report_data.trend.pv) == pytest.approx(0.1, rel=0.3)
    assert "did not keep its fit" in text_of(html_of(report_data), "model")


def test_or_its_report_says_why_not(tmp_path, monkeypatch):
    def unstable(found):
        return replace(found, fitted=None, model=replace(found.model, num=(3.5,), den=(5.0, -1.0)))

    report_data = report_data_in(tmp_path, tuned_with(tmp_path, monkeypatch, unstable).run)
    assert not report_data.fitted
    assert "alone it would run away" in text_of(html_of(report_data), "model")
