"""Dates, times of day, counts, and the order of rows."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.trends.known import (
    COUNT,
    OP,
    PV,
    SP,
    START,
    TIME_S,
    assert_known,
    lines,
    notes_of,
    plain,
    read,
    refusal,
    stamped,
)

UNIX_S = START.replace(tzinfo=UTC).timestamp()
SERIAL = (START - datetime(1899, 12, 30)).total_seconds() / 86_400


def dated(form, start=START, step_s=1.0):
    return stamped(lines(f"{{t:{form}}}", start, step_s))


def local(zone, start_utc, step_s=120, form="%Y-%m-%d %H:%M:%S"):
    start = datetime(*start_utc, tzinfo=UTC)
    instants = (start + timedelta(seconds=step_s * at) for at in range(COUNT))
    return stamped(instant.astimezone(ZoneInfo(zone)).strftime(form) for instant in instants)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,000",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%Y %H.%M.%S",
        "%d/%m/%Y, %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y at %I:%M:%S%p",
        "%A, %d. März %Y %H:%M:%S",
        "%d mars %Y %H:%M:%S",
        "%H:%M:%S %d/%m/%Y",
        "%Y年%m月%d日 %H时%M分%S秒",
        "%Y/%m/%d 上午 %I:%M:%S",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "DT#%Y-%m-%d-%H:%M:%S",
    ],
)
def test_dates_in_the_usual_spellings(tmp_path, form):
    trend = read(tmp_path, dated(form))
    assert_known(trend)
    assert trend.started_at == "2024-03-15T10:20:30"


@pytest.mark.parametrize(
    ("suffix", "offset"),
    [("Z", "+00:00"), ("+01:00", "+01:00"), (" -0530", "-05:30"), (" GMT+2", "+02:00")],
)
def test_an_offset_is_kept(tmp_path, suffix, offset):
    trend = read(tmp_path, dated(f"%Y-%m-%dT%H:%M:%S{suffix}"))
    assert_known(trend)
    assert trend.started_at == f"2024-03-15T10:20:30{offset}"


@pytest.mark.parametrize("form", ["%H:%M:%S", "%I:%M:%S %p", "%m/%d/%Y %I:%M:%S %p", "%M:%S.0"])
@pytest.mark.parametrize("hour", [11, 12, 23])
def test_time_runs_on_through_noon_and_midnight(tmp_path, form, hour):
    assert_known(read(tmp_path, dated(form, datetime(2024, 3, 15, hour, 59, 10))))


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_epoch_times(tmp_path, per_second):
    trend = read(tmp_path, stamped(int(UNIX_S + at) * per_second for at in range(COUNT)))
    assert_known(trend)
    assert trend.started_at == "2024-03-15T10:20:30+00:00"


@pytest.mark.parametrize("decimals", [5, 6, 8, 11])
@pytest.mark.parametrize("step_s", [1, 10, 60])
def test_a_spreadsheets_serial_dates(tmp_path, decimals, step_s):
    trend = read(tmp_path, stamped(f"{SERIAL + s * step_s / 86_400:.{decimals}f}" for s in TIME_S))
    assert_known(trend, step_s)
    assert trend.started_at == "2024-03-15T10:20:30"


@pytest.mark.parametrize(
    ("stamps", "step_s"),
    [
        ([f"{(86_350 + s) % 86_400 / 86_400:.9f}" for s in TIME_S], 1),
        ([f"{45_000 + s / 100:.2f}" for s in TIME_S], 0.01),
        ([f"{s / 2000:.4f}" for s in TIME_S], 0.0005),
        (lines("{t:%H%M%S}"), 1),
        (lines("{t:%y%m%d%H%M%S}"), 1),
        ([f"{s / 2:g} min" for s in TIME_S], 30),
    ],
    ids=[
        "fraction of a day",
        "seconds of the day",
        "fast",
        "hhmmss",
        "yymmddhhmmss",
        "unit in the cell",
    ],
)
def test_numbers_that_look_alike(tmp_path, stamps, step_s):
    assert_known(read(tmp_path, stamped(stamps)), step_s)


@pytest.mark.parametrize(
    ("header", "step_s"),
    [
        ("Time (min)", 60),
        ("t/ms", 0.001),
        ("time_h", 3600),
        ("ElapsedMs", 0.001),
        ("TIME [100 ms]", 0.1),
        ("Minutes", 60),
        ("H-101 Time", 1),
        ("Zeit in Sekunden", 1),
        ("时间(秒)", 1),
    ],
)
def test_the_unit_in_the_header(tmp_path, header, step_s):
    assert_known(read(tmp_path, [f"{header},SP,PV,OP", *plain()[1:]]), step_s)


def test_a_count_that_may_be_milliseconds_is_asked_about(tmp_path):
    rows = stamped(250 * at for at in range(COUNT))
    assert "moves by 250 a row" in refusal(tmp_path, rows)
    assert_known(read(tmp_path, rows, time_unit="MS"), 0.25)


@pytest.mark.parametrize("stamps", [UNIX_S + TIME_S, SERIAL + TIME_S / 86_400])
def test_numbers_that_are_dates_need_no_header_that_says_so(tmp_path, stamps):
    assert_known(read(tmp_path, ["tagname;SP;PV;OP", *stamped(stamps)[1:]]))


def test_sixtieths_may_be_minutes(tmp_path):
    assert "--time-unit min" in refusal(tmp_path, stamped(TIME_S / 60))


def test_a_row_of_lower_limits_is_no_unit(tmp_path):
    assert_known(read(tmp_path, ["Time,SP,PV,OP", "Min,0,0,0", *plain()[1:]]))
    assert_known(read(tmp_path, ["Time,SP,PV,OP", "min,C,C,%", *plain()[1:]]), 60)


def test_hours_minutes_and_seconds_in_columns_of_their_own(tmp_path):
    rows = lines("{t:%H,%M,%S},{sp},{pv},{op}", datetime(2024, 3, 15, 23, 58), 7)
    assert_known(read(tmp_path, ["Hour,Min,Sec,SP,PV,OP", *rows]), 7)


def test_milliseconds_without_their_leading_zeros(tmp_path):
    rows = stamped(f"10:00:{at * 35 // 1000:02}.{at * 35 % 1000}" for at in range(COUNT))
    assert_known(read(tmp_path, rows), 0.035)
    assert_known(read(tmp_path, stamped(f"10:00:{at * 0.125:g}" for at in range(COUNT))), 0.125)


def test_a_twelve_hour_clock_without_am_and_pm_is_refused(tmp_path):
    rows = dated("%Y-%m-%d %I:%M:%S", datetime(2024, 3, 15, 12, 59))
    assert "lack AM and PM" in refusal(tmp_path, rows)


def test_minutes_and_seconds_or_hours_and_minutes(tmp_path):
    rows = dated("%M:%S", datetime(2024, 3, 15))
    assert "--time-unit s for mm:ss" in refusal(tmp_path, rows)
    assert_known(read(tmp_path, rows, time_unit="s"))
    assert_known(read(tmp_path, rows, time_unit="min"), 60)
    assert_known(read(tmp_path, ["Time (mm:ss);SP;PV;OP", *rows[1:]]))
    assert_known(read(tmp_path, dated("%H:%M", datetime(2024, 3, 15, 23), 60)), 60)


def test_within_one_day_the_order_of_day_and_month_is_left_open(tmp_path):
    rows = dated("%d/%m/%Y %H:%M:%S", datetime(2024, 3, 5, 10))
    assert_known(trend := read(tmp_path, rows))
    assert trend.started_at is None
    assert read(tmp_path, rows, date_order="MDY").started_at == "2024-05-03T10:00:00"


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%y-%m-%d", "%d.%m.%y"])
def test_midnight_tells_the_day_from_the_month(tmp_path, form):
    trend = read(tmp_path, dated(f"{form} %H:%M:%S", datetime(2024, 3, 5, 23, 59)))
    assert_known(trend)
    assert trend.started_at == "2024-03-05T23:59:00"


def test_two_days_apart_the_order_is_asked_for(tmp_path):
    rows = dated("%d/%m/%Y %H:%M:%S", datetime(2024, 3, 5, 10))[:61]
    rows += dated("%d/%m/%Y %H:%M:%S", datetime(2024, 3, 7, 10))[61:]
    message = refusal(tmp_path, rows)
    assert 'line 2 has "05/03/2024 10:00:00"' in message and "--date-order dmy" in message
    assert_known(read(tmp_path, rows, date_order="dmy"), time_s=TIME_S + (TIME_S >= 60) * 172_800)


def test_a_date_order_that_the_dates_rule_out(tmp_path):
    message = refusal(tmp_path, dated("%d/%m/%Y %H:%M:%S"), date_order="mdy")
    assert "no date in the order mdy" in message


CHANGES = [
    ("Europe/Berlin", (2024, 3, 30, 23)),
    ("Europe/Berlin", (2024, 10, 26, 23)),
    ("Europe/London", (2023, 10, 28, 23, 1)),
    ("America/Chicago", (2024, 3, 10, 6, 0, 7)),
    ("America/Chicago", (2024, 11, 3, 5)),
    ("Australia/Sydney", (2024, 4, 6, 14)),
]


@pytest.mark.parametrize(("zone", "start"), CHANGES)
@pytest.mark.parametrize("newest_first", [False, True])
def test_daylight_saving_is_taken_out(tmp_path, zone, start, newest_first):
    header, *rows = local(zone, start)
    rows = [header, *(rows[::-1] if newest_first else rows)]
    assert_known(trend := read(tmp_path, rows), 120)
    assert "daylight saving" in notes_of(trend)
    assert_known(trend := read(tmp_path, rows, timezone=zone.lower()), 120)
    assert datetime.fromisoformat(trend.started_at) == datetime(*start, tzinfo=UTC)


@pytest.mark.parametrize(("zone", "start"), CHANGES)
@pytest.mark.parametrize("form", ["%FT%T%z", "%F %T %Z", "%m/%d/%Y %H:%M:%S"])
def test_daylight_saving_in_other_forms(tmp_path, zone, start, form):
    form = form.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    assert_known(read(tmp_path, local(zone, start, form=form)), 120)


def test_an_hours_gap_on_another_night_stays_a_gap(tmp_path):
    rows = [row.replace("03-31", "03-20") for row in local(*CHANGES[0])]
    assert_known(trend := read(tmp_path, rows), time_s=TIME_S * 120 + (TIME_S >= 60) * 3600)
    assert "1 gap" in notes_of(trend)


def test_utc_keeps_the_stamps_as_they_are(tmp_path):
    trend = read(tmp_path, local(*CHANGES[0]), timezone="UTC")
    assert_known(trend, time_s=TIME_S * 120 + (TIME_S >= 60) * 3600)


@pytest.mark.parametrize("change", CHANGES[:2])
def test_an_outage_at_the_change_needs_the_zone(tmp_path, change):
    rows = local(*change)
    del rows[56:66]
    assert "--timezone" in refusal(tmp_path, rows)
    assert_known(read(tmp_path, rows, timezone=change[0]), 120, without=range(55, 65))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("step_s", [120, 97])
def test_the_repeated_hour_sorted_into_itself_is_refused(tmp_path, zone, step_s):
    header, *rows = local(*CHANGES[1], step_s)
    assert "Export in UTC" in refusal(tmp_path, [header, *sorted(rows)], timezone=zone)


def test_a_zone_that_skips_the_files_times_is_refused(tmp_path):
    rows = local("UTC", (2024, 3, 31, 0))
    assert "was skipped" in refusal(tmp_path, rows, timezone="Europe/Berlin")


def test_a_clock_that_is_set_back_on_another_night_is_refused(tmp_path):
    rows = [row.replace("10-27", "10-20") for row in local(*CHANGES[1])]
    assert "time goes back by 3480 s on line 62" in refusal(tmp_path, rows)


def test_a_second_run_is_not_mixed_into_the_first(tmp_path):
    rows = stamped([*range(60), *range(60)])
    assert "line 62" in refusal(tmp_path, rows)
    assert_known(read(tmp_path, rows, dt_s=1))


@pytest.mark.parametrize(
    "order",
    [
        range(COUNT)[::-1],
        [*range(50), 51, 50, *range(52, COUNT)],
        [*range(80), *range(40, COUNT)],
        [*range(60, COUNT), *range(60)],
        sorted([*range(COUNT)] * 2),
        sorted([*range(COUNT), 7, 7, 90]),
        np.random.default_rng(0).permutation(COUNT),
    ],
    ids=["newest first", "late", "overlap", "swapped halves", "doubled", "repeats", "shuffled"],
)
def test_rows_out_of_order(tmp_path, order):
    header, *rows = dated("%Y-%m-%d %H:%M:%S")
    assert_known(trend := read(tmp_path, [header, *(rows[at] for at in order)]))
    assert trend.notes


def test_dt_still_sees_that_the_newest_comes_first(tmp_path):
    header, *rows = dated("%Y-%m-%d %H:%M")
    assert_known(read(tmp_path, [header, *rows[::-1]], dt_s=1))


@pytest.mark.parametrize(
    ("form", "step_s"), [("%H:%M:%S", 0.25), ("%H:%M:%S", 0.4), ("%m/%d/%Y %H:%M", 10)]
)
def test_stamps_coarser_than_the_sampling_are_spread(tmp_path, form, step_s):
    trend = read(tmp_path, dated(form, START + timedelta(seconds=0.5), step_s))
    np.testing.assert_allclose(trend.time_s, TIME_S * step_s, rtol=0.01)
    np.testing.assert_array_equal(trend.pv, PV)


def test_coarse_stamps_keep_a_gap(tmp_path):
    rows = dated("%H:%M:%S", step_s=0.25)
    del rows[43:83]
    assert_known(read(tmp_path, rows), 0.25, without=range(42, 82))


@pytest.mark.parametrize("step_s", [1, 3600])
def test_dates_without_a_time_of_day_need_dt(tmp_path, step_s):
    assert "--dt" in refusal(tmp_path, dated("%Y-%m-%d", step_s=step_s))


def test_jitter_and_gaps_stay(tmp_path):
    time_s = (TIME_S + np.random.default_rng(0).uniform(0, 0.4, COUNT) + 500 * (TIME_S > 70)).round(
        3
    )
    assert_known(read(tmp_path, stamped(time_s)), time_s=time_s)


def test_a_bad_stamp_costs_one_row(tmp_path):
    rows = dated("%Y-%m-%d %H:%M:%S")
    rows[30] = rows[30].replace("03-15", "13-45")
    assert_known(trend := read(tmp_path, rows), without=[29])
    assert "1 row without a time; line 31" in notes_of(trend)


def on_change(tag, values, late_s=0.0):
    changes = np.flatnonzero(np.diff(values, prepend=np.nan))
    return [(at + late_s, tag, values[at]) for at in changes]


def by_tag(events):
    return ["Time (s),Tag,Value", *(",".join(map(str, event)) for event in events)]


@pytest.mark.parametrize("arrange", [list, sorted, lambda events: sorted(events)[::-1]])
def test_tags_logged_on_change_and_a_little_apart_hold(tmp_path, arrange):
    pv = [(float(at), "F1.PV", value) for at, value in enumerate(PV)]
    events = [*on_change("F1.SP", SP, -3), *pv, *on_change("F1.OP", OP, 0.02)]
    events[1] = (40.01, *events[1][1:])
    assert_known(read(tmp_path, by_tag(arrange(events))))


def test_a_step_between_two_samples_keeps_its_time(tmp_path):
    events = [(at * 10, "PV", at * 2.0) for at in range(12)] + [(0, "OP", 20), (35, "OP", 30)]
    trend = read(tmp_path, by_tag(sorted(events)))
    assert trend.time_s[3:6].tolist() == [30, 35, 40]
    assert trend.pv[3:6].tolist() == [6, 7, 8]
    assert trend.op.tolist() == [20] * 4 + [30] * 9


def test_a_value_is_not_held_backwards(tmp_path):
    events = [(at, "PV", at * 2.0) for at in range(12)] + [(5, "OP", 30)]
    trend = read(tmp_path, by_tag(sorted(events)))
    assert trend.pv[0] == 10 and "first 5 s, before the output" in notes_of(trend)


def test_empty_cells_of_a_setpoint_that_is_logged_on_change(tmp_path):
    rows = [f"{at},{SP[at] if at in (0, 40) else ''},{PV[at]},{OP[at]}" for at in range(COUNT)]
    assert_known(read(tmp_path, [plain()[0], *rows]))


def test_an_output_that_falls_silent_is_not_held(tmp_path):
    rows = [f"{at},{SP[at]},{PV[at]},{OP[at] if at < 50 else ''}" for at in range(COUNT)]
    assert_known(read(tmp_path, [plain()[0], *rows]), without=range(50, COUNT))


def test_each_tag_with_its_own_column_of_times(tmp_path):
    stamps = lines("{t:%Y-%m-%d %H:%M:%S}")
    sp = [f"{stamps[0]},50", f"{stamps[40]},55"] + [","] * (COUNT - 2)
    rows = [f"{sp[at]},{stamps[at]},{PV[at]},{stamps[at]},{OP[at]}" for at in range(COUNT)]
    assert_known(read(tmp_path, ["Time,SP,Time,PV,Time,OP", *rows]))


def test_another_column_of_dates_is_no_clock(tmp_path):
    rows = lines("{t},{sp},{pv},2024-01-02 03:04:05,{op}")
    assert_known(read(tmp_path, ["Time,SP,PV,Last alarm,OP", *rows]))


@pytest.mark.parametrize("change", CHANGES[:2])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_daylight_saving_with_a_row_for_each_tag(tmp_path, change, in_blocks):
    cells = [row.split(";") for row in local(*change)[1:]]
    rows = [f"{row[0]};{tag};{row[at]}" for row in cells for at, tag in ((2, "PV"), (3, "OP"))]
    rows = rows[::2] + rows[1::2] if in_blocks else rows
    assert_known(read(tmp_path, ["Time;Tag;Value", *rows]), 120, has_sp=False)


def counter(first, step, jitter):
    steps = step + np.random.default_rng(0).integers(0, jitter + 1, COUNT)
    return first + np.cumsum(steps) - steps[0]


@pytest.mark.parametrize(
    ("first", "step", "jitter"),
    [
        (1013, 20, 0),
        (1000, 20, 0),
        (1013, 10, 0),
        (2507, 30, 0),
        (52, 5, 1),
        (0, 10, 1),
        (3, 100, 2),
        (1_000_204, 20_000, 12),
        (900_000_000, 1000, 12),
    ],
)
def test_a_count_of_milliseconds_or_microseconds_is_asked_about(tmp_path, first, step, jitter):
    counts = counter(first, step, jitter)
    assert "--time-unit ms, or us" in refusal(tmp_path, stamped(counts))
    assert_known(trend := read(tmp_path, stamped(counts), time_unit="ms"), time_s=counts / 1000)
    assert not trend.assumes_seconds


@pytest.mark.parametrize(
    ("first", "step", "jitter"),
    [
        *((0, step, 0) for step in (1, 2, 5, 10, 15, 20, 30, 60, 300)),
        *((step, step, 0) for step in (5, 20)),
        (1, 10, 0),
        (3600, 10, 0),
        (1013, 1, 0),
        (36_013, 60, 0),
        (0, 5, 1),
    ],
)
def test_whole_seconds_need_no_flag_and_are_said_to_be_assumed(tmp_path, first, step, jitter):
    counts = counter(first, step, jitter)
    assert_known(trend := read(tmp_path, stamped(counts)), time_s=counts)
    assert trend.assumes_seconds


def test_seconds_are_not_assumed_where_something_tells_them(tmp_path):
    for rows in (plain(), dated("%H:%M:%S"), stamped(int(UNIX_S) + counter(13, 20, 1))):
        assert not read(tmp_path, rows).assumes_seconds
    assert not read(tmp_path, stamped(TIME_S), dt_s=1).assumes_seconds


def test_two_rows_at_the_first_time_are_before_and_after_a_step(tmp_path):
    header, first, *rest = plain()
    assert_known(trend := read(tmp_path, [header, "0,50,50,0", first, *rest]))
    assert trend.op_before == 0
    assert read(tmp_path, [header, *rest[::-1], first, "0,50,50,7"]).op_before == 7
    assert read(tmp_path, [header, first, first, *rest]).op_before is None
    assert read(tmp_path, [header, "0,50,50,0", "0,50,Bad,25", *rest]).op_before is None
    assert read(tmp_path, plain()).op_before is None


@pytest.mark.parametrize(
    ("outputs", "before"),
    [([(0, 20), (0, 30)], 20), ([(-600, 20), (0, 30)], 20), ([(-1, 20), (0, 30)], None)],
)
def test_a_tag_that_steps_at_the_first_time(tmp_path, outputs, before):
    events = [(at, "PV", at * 2.0) for at in range(12)] + [(at, "OP", op) for at, op in outputs]
    trend = read(tmp_path, by_tag(events))
    assert (trend.op_before, trend.op.tolist()) == (before, [30] * 12)


def test_a_historian_that_writes_both_sides_of_each_step(tmp_path):
    rows = [
        f"{at},{SP[at - late]},{PV[at]},{OP[at - late]}" for at in range(COUNT) for late in (1, 0)
    ]
    assert_known(read(tmp_path, [plain()[0], *rows[1:]]))
    events = [(at, "PV", PV[at]) for at in range(COUNT)]
    events += [(at, "OP", OP[at - late]) for at in range(COUNT) for late in (1, 0)][1:]
    assert_known(read(tmp_path, by_tag(events)), has_sp=False)
