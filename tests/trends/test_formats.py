"""CODESYS traces, TwinCAT Scope exports, Home Assistant histories and Klipper's heat test."""

import io
import random
import re
from contextlib import suppress
from datetime import timedelta

import numpy as np
import openpyxl
import pytest

from agent.core.reasons import Stop
from agent.site.toml_file import FileError
from tests.trends.known import (
    COUNT,
    OP,
    PV,
    SP,
    START,
    assert_known,
    lines,
    notes_of,
    read,
    refusal,
)

OVEN = {"GVL.Oven_SP": SP, "GVL.Oven_PV": PV, "GVL.Oven_OUT": OP}
IS_AUTO = np.arange(COUNT) >= 30


def trace(variables=OVEN, flags="16", step=500):
    rows = ["[key]; [value]", "Version; 0x03050000", "Comment; ", "Trigger.Flags; 0"]
    rows += [f"Flags; {flags}"] if flags else []
    for index, (name, values) in enumerate(variables.items()):
        rows += [f"{index}.Variable; {name}", f"{index}.Address.AddrFlags; 0x0", f"{index}.Data; "]
        rows += [f"; {3 + at * step}; {value:.3f}" for at, value in enumerate(values)]
    return rows


@pytest.mark.parametrize(
    ("flags", "step"), [("16", 500), ("20", 500), ("32", 500_000), ("0x24", 500_000)]
)
@pytest.mark.parametrize("mark", ".,")
def test_a_codesys_trace_in_the_unit_of_its_flags(tmp_path, flags, step, mark):
    rows = [r.replace(".", mark) if r[0] == ";" else r for r in trace(flags=flags, step=step)]
    assert_known(trend := read(tmp_path, rows), 0.5)
    assert (trend.name, trend.notes, trend.assumes_seconds) == ("GVL.Oven", (), False)


def test_a_codesys_trace_without_flags(tmp_path):
    assert_known(trend := read(tmp_path, trace(flags=None, step=2)), 0.002)
    assert "--time-unit" in notes_of(trend)
    assert_known(read(tmp_path, trace(flags=None, step=2), time_unit="s"), 2)


def test_a_codesys_block_with_its_mode_and_a_load(tmp_path):
    names = {"PRG.pid.SET_POINT": SP, "PRG.pid.ACTUAL": PV, "PRG.pid.Y": OP}
    names |= {"PRG.pid.Y_MANUAL": 0 * OP, "PRG.pid.MANUAL": ~IS_AUTO, "GVL.feed": 2 * PV}
    assert_known(trend := read(tmp_path, trace(names), disturbance="GVL.feed"), 0.5)
    assert trend.is_auto.tolist() == IS_AUTO.tolist()
    assert trend.disturbance.tolist() == (2 * PV).tolist()
    assert "Left out 120 rows without a value of this loop" in notes_of(trend)


def test_a_codesys_variable_is_known_by_its_values(tmp_path):
    names = {"HMI.SP_Local": SP, "Main_Control.Speed_Scaled": PV, "Main_Control.PID_OUT": OP}
    assert_known(read(tmp_path, trace(names)), 0.5)


def test_a_damaged_codesys_trace(tmp_path):
    rows = trace()
    rows[20:20] = ["operator's remark", "; 12"]
    assert "Left out 2 lines" in notes_of(read(tmp_path, rows))
    assert "without samples" in refusal(tmp_path, trace({"GVL.a": []}))
    commas = [r.replace(".", ",") if r[0] == ";" else r for r in trace()]
    assert "separator" in refusal(tmp_path, [row.replace(";", ",") for row in commas])


def scope(timelines, separator="\t", mark=".", first=0, per_ms=1, symbols=None):
    """Each timeline is its milliseconds between samples, and its channels by name."""

    def header(key, cell):
        return [c for step, own in timelines for c in (key, *(cell(step, name) for name in own))]

    rows = [["Name", "Scope Project"], ["File", "C:\\loop.csv"]]
    rows += [["Starttime of export", "133916886000000000", "Mittwoch, 14. Mai 2025"], [], []]
    rows += [header("Name", lambda _, name: name), header("SymbolComment", lambda *_: "")]
    rows += [header("SampleTime[ms]", lambda step, _: str(step))]
    rows += [header("SymbolName", lambda _, name: (symbols or {}).get(name, f"MAIN.{name}")), []]
    for at in range(COUNT):
        rows.append([])
        for step, own in timelines:
            values = [f"{v[at]:.3f}".replace(".", mark) for v in own.values() if at < len(v)]
            time = str(first + at * step * per_ms)
            rows[-1] += [time, *values] if values else [" "] * (len(own) + 1)
    return [separator.join(row).rstrip() for row in [*rows, ["EOF"]]]


SCOPED = {"fSetpoint": SP, "fActual": PV, "fOut": OP}
OWN_TIMELINES = [(500, {name: values}) for name, values in SCOPED.items()]


@pytest.mark.parametrize("timelines", [OWN_TIMELINES, [(500, SCOPED)]], ids=["own", "shared"])
@pytest.mark.parametrize("marks", ["\t.", "\t,", ";,", ",.", ":.", " ,"])
def test_a_scope_export(tmp_path, timelines, marks):
    assert_known(trend := read(tmp_path, scope(timelines, *marks)), 0.5)
    assert (trend.name, trend.notes, trend.assumes_seconds) == (None, (), False)


def test_a_scope_export_with_full_time_stamps(tmp_path):
    trend = read(tmp_path, scope(OWN_TIMELINES, first=133_916_886_000_000_000, per_ms=10_000))
    assert_known(trend, 0.5)
    assert trend.started_at == "2025-05-14T09:30:00+00:00"


@pytest.mark.parametrize("separator", "\t ")
@pytest.mark.parametrize("order", [1, -1])
def test_a_slower_scope_channel_ends_sooner(tmp_path, separator, order):
    timelines = [(2000, {"fSetpoint": SP[::4]}), (500, {"fActual": PV}), (500, {"fOut": OP})]
    rows = scope(timelines[::order], separator)
    assert_known(read(tmp_path, rows), 0.5)
    assert "cannot pair" in refusal(tmp_path, rows, dt_s=0.5)


def test_two_scope_loops_are_told_apart_by_a_number(tmp_path):
    both = {f"{name}_{n}": values + 2 - n for n in (1, 2) for name, values in SCOPED.items()}
    assert '"1", "2". Give --loop' in refusal(tmp_path, scope([(500, both)]))
    assert_known(read(tmp_path, scope([(500, both)]), loop="2"), 0.5)
    rows = scope([(500, {f"GVL.{name}": values for name, values in both.items()})])
    assert '"gvl_f_1", "gvl_f_2"' in refusal(tmp_path, rows)
    assert_known(read(tmp_path, rows, loop="gvl_f_2"), 0.5)


def test_two_scope_loops_are_told_apart_by_their_symbols(tmp_path):
    both = {name: values + 1 for name, values in SCOPED.items()}
    both |= {f"{name} (1)": values for name, values in SCOPED.items()}
    symbols = {n: f"MAIN.fb{'Dryer' if '(' in n else 'Oven'}.{n.split()[0]}" for n in both}
    rows = scope([(500, both)], symbols=symbols)
    assert '"MAIN.fbOven", "MAIN.fbDryer"' in refusal(tmp_path, rows)
    assert_known(read(tmp_path, rows, loop="dryer"), 0.5)
    assert_known(read(tmp_path, rows, loop="MAIN.fbDryer"), 0.5)


def test_a_damaged_scope_export(tmp_path):
    rows = scope(OWN_TIMELINES)
    rows[40] = rows[40].split("\t", 1)[1]
    trend = read(tmp_path, [*rows, "Marker\t12\t50\t12\t50\t12"])
    assert_known(trend, 0.5, without=[30])
    assert "Left out 2 lines of titles, comments or other text, the first on line 41" in notes_of(
        trend
    )
    assert "separator" in refusal(tmp_path, scope(OWN_TIMELINES, ",", ","))


def test_a_plain_table_with_a_word_of_scope_is_still_one(tmp_path):
    rows = ["SampleTime[ms],SP,PV,OP", *lines("{i}000,{sp},{pv},{op}")]
    assert_known(read(tmp_path, rows))
    assert_known(read(tmp_path, ["Name,Scope", "Starttime of export,133916886000000000", *rows]))


def stamp(seconds):
    return f"{(START + timedelta(seconds=float(seconds))).isoformat(timespec='milliseconds')}Z"


def states(entity, values):
    changes = [at for at in range(len(values)) if at == 0 or values[at] != values[at - 1]]
    return [f"{entity},{values[at]},{stamp(at)}" for at in changes]


HISTORY = "entity_id,state,last_changed"
ROUGH_PV = PV.round(1)


def history(pv=ROUGH_PV):
    rows = states("input_number.oven_target", SP) + states("sensor.oven_temperature", pv)
    return [HISTORY, *rows, *states("sensor.oven_output", OP)]


def assert_held(trend, op=OP, without=()):
    kept = np.delete(np.arange(COUNT), list(without))[: len(trend.pv)]
    assert len(kept) >= COUNT - len(without) - 3  # Nothing tells how long the last values held.
    for signal, values in {"time_s": np.arange(COUNT), "sp": SP, "pv": ROUGH_PV, "op": op}.items():
        np.testing.assert_allclose(getattr(trend, signal), values[kept], atol=1e-6)


def test_a_history_holds_its_states(tmp_path):
    assert_held(trend := read(tmp_path, history()))
    assert trend.started_at == "2024-03-15T10:20:30+00:00"


@pytest.mark.parametrize("word", ["unavailable", "unknown"])
def test_an_entity_that_drops_out_leaves_a_gap(tmp_path, word):
    pv = [word if 70 <= at < 90 else value for at, value in enumerate(ROUGH_PV)]
    assert_held(trend := read(tmp_path, history(pv)), without=range(70, 90))
    assert word in notes_of(trend)


def test_a_history_with_other_entities(tmp_path):
    outside = np.repeat([4.5, 5.0, 7.5], COUNT // 3)
    rows = history() + states("sensor.outside_temperature", outside)
    rows += states("input_boolean.oven_auto", np.where(IS_AUTO, "on", "off"))
    rows += states("select.source", ["PV", '"grid, cheap"'])
    assert_held(trend := read(tmp_path, rows, disturbance="sensor.outside_temperature"))
    assert trend.disturbance.tolist() == outside[: len(trend.pv)].tolist()
    assert trend.is_auto.tolist() == IS_AUTO[: len(trend.pv)].tolist()
    assert "Left out 2 rows without a value of this loop" in notes_of(trend)


def test_a_switch_is_an_output_of_0_and_1(tmp_path):
    is_on = np.arange(COUNT) % 10 < 5 + 4 * (np.arange(COUNT) > 110)
    rows = history()[: -len(states("", OP))] + states("switch.heater", np.where(is_on, "on", "off"))
    assert_held(read(tmp_path, rows), is_on)


def test_hourly_means_before_the_states_are_left_out(tmp_path):
    means = [f"sensor.oven_temperature,20.123,2024-03-15T0{hour}:00:00.000Z" for hour in range(5)]
    assert_held(trend := read(tmp_path, [HISTORY, *means, *history()[1:]]))
    assert "5 rows of hourly means" in notes_of(trend)


def thermostat():
    header = (
        f"{HISTORY},current_temperature,hvac_action,target_temp_high,target_temp_low,temperature"
    )
    return [header] + [
        f"climate.hall,{'heat' if IS_AUTO[at] else 'off'},{stamp(at)},{ROUGH_PV[at]},"
        f"{'heating' if OP[at] > 28 else 'idle'},,,{SP[at]}"
        for at in range(COUNT)
    ]


def test_a_thermostat_alone(tmp_path):
    assert_held(trend := read(tmp_path, thermostat()), OP > 28)
    assert trend.is_auto.tolist() == IS_AUTO.tolist()
    assert trend.name == "hall" and "1 stands for heating" in notes_of(trend)


@pytest.mark.parametrize("entity", ["sensor.hall_valve_position", "sensor.trv_pi_heating_demand"])
def test_a_thermostat_beside_its_valve(tmp_path, entity):
    assert_held(trend := read(tmp_path, thermostat() + states(entity, OP)))
    assert trend.columns["op"] == entity


def test_a_history_of_one_sensor_has_no_output(tmp_path):
    assert "has no output" in refusal(tmp_path, [HISTORY, *states("sensor.hall_temperature", PV)])


def heat_test(first_row):
    """The heater switches every 9 rows, after a long first run."""
    duty = np.where(np.arange(COUNT) < 20, 1, (np.arange(COUNT) - 20) // 9 % 2)
    duty[:first_row] = 0
    switches = np.flatnonzero(np.diff(duty, prepend=0))
    rows = [f"pwm: {500 + at * 0.3:.3f} {duty[at]:.3f}" for at in switches]
    return duty, rows + [f"{500 + at * 0.3:.3f} {pv:.3f}" for at, pv in enumerate(PV)]


@pytest.mark.parametrize("first_row", [0, 1, 7])
def test_a_klipper_heat_test(tmp_path, first_row):
    duty, rows = heat_test(first_row)
    trend = read(tmp_path, "\n".join([*rows, "phase done start: 119"]))
    np.testing.assert_allclose(trend.time_s, np.arange(COUNT) * 0.3)
    assert (trend.pv.tolist(), trend.op.tolist()) == (PV.tolist(), duty.tolist())
    assert (trend.op_before, trend.sp, trend.assumes_seconds) == (0, None, False)
    assert "Left out 1 line" in notes_of(trend)


def test_a_heat_test_without_its_start_or_with_a_damaged_switch(tmp_path):
    _, rows = heat_test(0)
    assert read(tmp_path, rows[:-COUNT] + rows[-COUNT + 10 :]).op_before is None
    for damaged in ("pwm: 508.700", "508.700 1.000 7"):
        assert "line 3" in refusal(tmp_path, [*rows[:2], damaged, *rows[3:]])


@pytest.mark.parametrize("form", ['"{}"', "{},", "{} "])
def test_a_heat_test_that_a_spreadsheet_has_saved(tmp_path, form):
    duty, rows = heat_test(1)
    rows[:2] = rows[0].upper(), rows[1].replace(" ", "\N{NO-BREAK SPACE}", 1)
    assert read(tmp_path, list(map(form.format, rows))).op.tolist() == duty.tolist()


def test_a_heat_test_as_a_table_with_its_peaks_below(tmp_path):
    rows = [f"{at}.5, {PV[at]}, {OP[at]}, {SP[at]}" for at in range(COUNT)]
    peaks = ["sample, low time, low, high time, high, max power", "0, 1.0, 2.0, 3.0, 4.0, 1.0"]
    assert_known(read(tmp_path, ["time, temp, pwm, target", *rows, *peaks]))


SAMPLES = {
    "trace": (trace(), {}),
    "scope": (scope(OWN_TIMELINES), {}),
    "history": (history() + states("sensor.wind", SP), {"disturbance": "sensor.wind"}),
    "thermostat": (thermostat(), {}),
    "heat test": (heat_test(1)[1], {}),
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_format_that_was_saved_again_as_a_workbook(tmp_path, kind):
    rows, hints = SAMPLES[kind]
    book = openpyxl.Workbook()
    for row in rows:
        cells = re.split({"trace": "; ?", "scope": "\t", "heat test": " "}.get(kind, ","), row)
        book.active.append([float(c) if re.fullmatch(r"[\d.]+", c) else c or None for c in cells])
    book.save(data := io.BytesIO())
    saved, original = read(tmp_path, data.getvalue(), **hints), read(tmp_path, rows, **hints)
    for signal in ("time_s", "pv", "op", "sp", "is_auto", "disturbance", "op_before"):
        np.testing.assert_array_equal(getattr(saved, signal), getattr(original, signal))


def read_with_damage(folder, kind, seed):
    dice, (rows, hints) = random.Random(seed), SAMPLES[kind]
    data = bytearray("\n".join(rows).encode())
    for _ in range(dice.choice([1, 3, 30])):
        at = dice.randrange(dice.choice([300, len(data)]))
        junk = dice.choices(b'0123456789,;.:-"\n\t e', k=dice.randrange(4))
        data[at : at + dice.choice([0, 1, 40])] = junk
    with suppress(FileError, Stop):
        trend = read(folder, bytes(data[: dice.choice([200, 600, None, None])]), **hints)
        assert trend.time_s[0] == 0 and (np.diff(trend.time_s) > 0).all()
        signals = [trend.time_s, trend.pv, trend.op, trend.sp, trend.is_auto, trend.disturbance]
        assert np.isfinite([each for each in signals if each is not None]).all()


@pytest.mark.parametrize("kind", SAMPLES)
def test_damage_gives_a_valid_trend_or_a_message(tmp_path, kind):
    for seed in range(15):
        read_with_damage(tmp_path, kind, seed)
