"""An apply stores its own samples, phases and check step, however it ends."""

import asyncio
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from agent.core.results import Result
from agent.presentation.measured import check_step_line
from agent.service.retention import drop_old_samples
from agent.store.applies import Applies
from agent.store.database import FILE_NAME, Database, StoreError
from agent.store.past_run import PastRun
from agent.store.runs import Runs
from tests.harness import heater, on_bench

FORMAT_5 = Path(__file__).parents[1] / "data" / "store-format-5.sql"


async def verified(bench):
    return await bench.runner.apply((await bench.tune("auto")).run, verify=True)


def test_the_check_step_is_kept_with_a_prediction_that_the_plant_bears_out(tmp_path):
    bench, result = on_bench(tmp_path, verified)
    applies, trace = Applies(bench.database), bench.runner.status.trace
    (apply,) = applies.of_run(result.run)
    time_s, pv, sp, _ = np.array(applies.samples(apply.change)).T
    assert list(pv) == list(trace.pv) and apply.stopped_by is None
    assert any(phase.startswith("Check step") for _, phase in apply.phases)

    step, measured = apply.check_step, result.verification
    assert step.measured == measured == Result.from_json(result.as_json()).verification
    during = (time_s > step.at_s) & (time_s < step.until_s)
    assert set(sp[during]) == {step.to_sp} and step.to_sp - step.from_sp == measured.step
    response = (pv[during] - step.from_sp) / measured.step
    predicted = np.interp(time_s[during] - step.at_s, step.predicted.time_s, step.predicted.pv)
    assert np.std(response - predicted) < 0.06
    assert measured.predicted_overshoot == pytest.approx(measured.overshoot, abs=0.05)
    assert measured.predicted_iae_s == pytest.approx(measured.iae_s, rel=0.2)
    assert f"Predicted: {100 * measured.predicted_overshoot:.0f} %" in check_step_line(result, None)


@pytest.mark.slow
def test_a_block_that_filters_its_setpoint_gets_no_prediction(tmp_path):
    _, result = on_bench(tmp_path, verified, loop={"setpoint_filter": True})
    assert result.verification.predicted_overshoot is None
    assert "Predicted" not in check_step_line(result, None)


def test_each_apply_of_a_run_has_its_own_record_even_if_rolled_back(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune()
        await asyncio.sleep(100)
        task = asyncio.ensure_future(bench.runner.apply(proposal.run, verify=True))
        await bench.until("Check step", task)
        await asyncio.sleep(3)
        bench.runner.abort()
        assert (await task).outcome == "aborted"
        await asyncio.sleep(100)
        return await bench.new_runner().apply(proposal.run)

    bench, result = on_bench(tmp_path, scenario)
    applies = Applies(bench.database)
    stopped, kept = applies.of_run(result.run)
    assert stopped.stopped_by and stopped.check_step.measured is None
    assert 2 < applies.samples(stopped.change)[-1][0] - stopped.check_step.at_s < 5
    assert (kept.stopped_by, kept.check_step) == (None, None)
    assert {sp for _, _, sp, _ in applies.samples(kept.change)} == {50}


def test_a_store_that_takes_no_samples_does_not_undo_the_apply(tmp_path, monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    async def scenario(bench):
        return await bench.runner.apply((await bench.tune()).run)

    monkeypatch.setattr(Applies, "save_samples", full)
    bench, result = on_bench(tmp_path, scenario)
    assert result.outcome == Runs(bench.database).get(result.run).result["outcome"] == "applied"
    assert bench.tags() == {"sp": 50, **result.native}


@pytest.mark.slow
def test_the_samples_of_an_apply_go_at_its_own_age_and_its_figures_stay(tmp_path):
    async def scenario(bench):
        def date(days_ago):
            bench.database.date_records_by(lambda: datetime.now(UTC) - timedelta(days=days_ago))

        applies = Applies(bench.database)
        proposal = await bench.tune("auto")
        for days_ago in (20, 5):
            date(days_ago)
            await bench.new_runner().apply(proposal.run, verify=True)
        await drop_old_samples(bench.database, 10)
        assert PastRun(bench.database, proposal.run).samples()
        return [(each, applies.samples(each.change)) for each in applies.of_run(proposal.run)]

    _, ((old, old_samples), (new, new_samples)) = on_bench(tmp_path, scenario, heater())
    assert not old_samples and old.check_step.predicted is None and old.check_step.measured
    assert new_samples and new.check_step.predicted


def test_a_file_of_format_5_is_migrated_and_its_check_step_has_no_prediction(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as old:
        old.executescript(FORMAT_5.read_text())
    with closing(Database(tmp_path)) as database:
        (run,) = Runs(database).newest_first()
        assert Applies(database).of_run(run.id) == []
    check = Result.from_json(run.result).verification
    assert check.iae_s > 0 and check.predicted_iae_s is None

    bench, result = on_bench(tmp_path, verified)
    assert len(Applies(bench.database).of_run(result.run)) == 1
