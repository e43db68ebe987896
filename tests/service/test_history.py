"""Tests the history's file, the choice of a window, the sums, and the order of assessments."""

import math
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from agent.monitoring.recording import LoopFacts
from agent.service.monitor.archive import drop_the_old, sum_up_finished_hours
from agent.service.monitor.indices import DAY_S, HOUR_S, Sums
from agent.service.monitor.plan import MonitoredLoop
from agent.service.monitor.queue import AssessmentQueue
from agent.service.monitor.windows import window_of
from agent.service.recorded import recorded_loops
from agent.site.schema import MonitorSection
from agent.site.toml_file import FileError
from agent.store.database import _MIGRATIONS, FILE_NAME, Database
from agent.store.history import (
    HISTORY_FILE,
    RAW,
    TIME,
    HistoryError,
    history_to_read,
    history_to_write,
)
from agent.store.watched import StoredAlert, Watched

ROOT = Path(__file__).parents[2]
FACTS = LoopFacts(pv_range=(0, 100), op_limits=(0, 100))
T0 = 20_000 * DAY_S


def loop(name):
    return MonitoredLoop(name, FACTS, (1.0,), frozenset(), 0.0)


def rows_at(time_s, pv=50.0, op=50.0, normal=1.0):
    return np.column_stack(np.broadcast_arrays(np.asarray(time_s, float), pv, 50.0, op, normal))


def add(history, rows, name="A"):
    history.add_batch(RAW, rows[0, TIME], rows[-1, TIME], [(name, rows)])


def test_samples_come_back_to_seven_digits_and_a_millisecond(tmp_path):
    rows = rows_at(T0 + np.arange(100) * 0.37, np.random.default_rng(0).normal(50, 9, 100))
    rows[7, 1] = math.nan
    with history_to_write(tmp_path, 0) as history:
        add(history, rows[:60]), add(history, rows[:9], "B"), add(history, rows[60:])
    with history_to_read(tmp_path) as history:
        found = history.samples("A", RAW, 0, math.inf)
        assert len(history.samples("B", RAW, T0 + 1, math.inf)) == 6
        assert len(history.samples("C", RAW, 0, math.inf)) == 0
    np.testing.assert_allclose(found[:, 1:], rows[:, 1:], rtol=1e-7)
    np.testing.assert_allclose(found[:, TIME], rows[:, TIME], atol=1e-3, rtol=0)


def test_time_only_rises_after_the_clock_was_set_back(tmp_path):
    with history_to_write(tmp_path, 0) as history:
        add(history, rows_at(T0 + np.arange(100), pv=1.0))
        add(history, rows_at(T0 + np.arange(40, 60), pv=2.0))
        found = history.samples("A", RAW, 0, math.inf)
    assert (found[:, TIME] - T0).tolist() == list(range(60)) and found[:, 1].sum() == 40 + 2 * 20


def test_a_newer_history_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / HISTORY_FILE)) as newer:
        newer.execute("PRAGMA user_version = 8")
    for opened in (history_to_read(tmp_path), history_to_write(tmp_path, 0)):
        with pytest.raises(HistoryError, match="has format 8") as refusal, opened:
            pass
        assert refusal.value.remedy == "Upgrade Bumpless."


def test_reading_a_site_that_never_ran_creates_nothing(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text((ROOT / "config" / "site-opcua.toml").read_text())
    (recording,) = recorded_loops(site)
    assert len(recording.pv) == 0 and "Nothing is recorded yet" in recording.notes[0]
    assert list(tmp_path.iterdir()) == [site]
    with pytest.raises(FileError, match="no loop named TIC999"):
        list(recorded_loops(site, "TIC999"))


@pytest.mark.parametrize("earlier", range(1, 7))
def test_every_earlier_format_is_migrated_with_its_rows(tmp_path, earlier):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as old:
        old.executescript((ROOT / "tests" / "data" / "store-format-1.sql").read_text())
        old.executescript(";".join((*_MIGRATIONS[1:earlier], f"PRAGMA user_version = {earlier}")))
        old.execute("UPDATE changes SET purpose = 'apply', ending = 'kept', closed_at = opened_at")
        old.commit()
        writes = old.execute("SELECT id, tag, value FROM writes").fetchall()
    with closing(Database(tmp_path)) as database:
        assert database.rows("PRAGMA user_version")[0][0] == 7
        assert (
            writes
            and list(map(tuple, database.rows("SELECT id, tag, value FROM writes"))) == writes
        )
        watched, alert = Watched(database), StoredAlert("kind", "now", "text")
        (apply,) = watched.last_changes_of_settings().values()
        watched.add_alert(apply.change, alert), watched.add_alert(apply.change, alert)
        assert watched.alerts_of(apply.change) == [alert]


@pytest.fixture(scope="module")
def three_days(tmp_path_factory):
    """Has loops that cycle with each period, and one with noise alone."""
    folder, random = tmp_path_factory.mktemp("history"), np.random.default_rng(1)
    periods_s = (20, 300, 1800, 6 * HOUR_S, math.inf)
    loops = [loop(str(period_s)) for period_s in periods_s]
    with history_to_write(folder, 0) as history:
        for start_s in range(T0, T0 + 3 * DAY_S, HOUR_S):
            time_s = start_s + np.arange(HOUR_S)
            waves = (
                np.sin(2 * np.pi * time_s / p) + random.normal(0, 1, HOUR_S) for p in periods_s
            )
            rows = [(x.name, rows_at(time_s, 50 + w)) for x, w in zip(loops, waves, strict=True)]
            history.add_batch(RAW, start_s, start_s + HOUR_S, rows)
            sum_up_finished_hours(history, loops, start_s, lambda _: None)
            drop_the_old(history, MonitorSection(keep_hourly_days=1), start_s + HOUR_S)
    return folder


@pytest.mark.parametrize(
    ("period_s", "step_s"), [(20, 1), (300, 1), (1800, 10), (6 * HOUR_S, 60), (math.inf, 1)]
)
def test_the_window_suits_the_loops_pace_even_under_noise(three_days, period_s, step_s):
    end_s = T0 + 3 * DAY_S
    with history_to_read(three_days) as history:
        time_s = window_of(history, str(period_s), FACTS, 1.0, -math.inf, end_s).time_s
    assert set(np.diff(time_s)) == {step_s} and end_s - time_s[-1] <= step_s
    assert 4000 < len(time_s) <= 8641


def test_the_window_begins_at_a_change_of_settings(three_days):
    end_s = T0 + 3 * DAY_S
    with history_to_read(three_days) as history:
        recording = window_of(history, "1800", FACTS, 1.0, end_s - 8 * HOUR_S, end_s)
    assert recording.time_s[0] == end_s - 8 * HOUR_S and "settings changed" in recording.notes[0]


@pytest.mark.parametrize(
    ("from_s", "to_s", "samples"), [(8200, 8600, 400), (7000, 8300, 8600), (8400, 8600, 8600)]
)
def test_only_an_upset_that_lasts_until_now_shortens_the_window(tmp_path, from_s, to_s, samples):
    time_s = np.arange(8600)
    wave = np.sin(time_s / 3) * ((time_s >= from_s) & (time_s < to_s))
    noise = np.random.default_rng(2).normal(0, 0.1, len(time_s))
    with history_to_write(tmp_path, 0) as history:
        add(history, rows_at(T0 + time_s, 50 + wave + noise))
        assert len(window_of(history, "A", FACTS, 1.0, -math.inf, T0 + 8600).pv) == samples


def test_hours_are_dropped_and_their_days_stay(three_days):
    with history_to_read(three_days) as history:
        hours, days = history.indices("300", HOUR_S), history.indices("300", DAY_S)
    assert len(hours) == 24 and [day.start_s for day in days] == [T0, T0 + DAY_S, T0 + 2 * DAY_S]
    metrics = Sums(*days[0].sums).metrics()
    assert metrics["error_sd"] == pytest.approx(math.sqrt(1.5), rel=0.01)
    assert metrics["duration_s"] == pytest.approx(DAY_S, rel=0.001)


def test_sums_weigh_by_time_and_skip_gaps_bad_samples_and_manual():
    rows = np.concatenate(
        [
            rows_at(np.arange(101), op=np.arange(101) % 2 + 50.0),
            rows_at(5000 + 2 * np.arange(51), op=100.0),
            rows_at(5101 + np.arange(100), pv=math.nan),
            rows_at(5201 + np.arange(200), pv=0.0, op=np.arange(200) % 9, normal=0.0),
        ]
    )
    assert Sums.of(rows, (0, 100)).metrics() == pytest.approx(
        {"duration_s": 500, "share_bad": 0.2, "share_normal_mode": 0.5, "share_saturated": 0.5}
        | {"pv_mean": 50, "pv_sd": 0, "error_sd": 0, "op_mean": 75.25, "op_travel_per_h": 1800}
    )


def test_a_loop_whose_error_has_grown_or_that_is_watched_goes_first():
    queue = AssessmentQueue([loop(name) for name in "ABCD"], every_s=300)
    for name, at_s in zip("ABCD", (0, 200, 200, 200), strict=True):
        queue.note_samples(name, rows_at([0, 1], pv=51.0))
        queue.note_assessed(name, at_s, covered_s=8640)
    assert [each.name for each in queue.due(299, ())] == []
    queue.note_samples("C", rows_at([0, 1], pv=56.0))
    assert [each.name for each in queue.due(300, ["D"])] == ["C", "D", "A"]
