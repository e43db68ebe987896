"""Reproduces Shamsuzzoha and Skogestad (2010) on the simulator, with our own peak finder."""

import csv
import math
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from agent.core.features import Features
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.signals.peaks import find_swing
from agent.tuning.rules.overshoot import pi_settings
from hil_sim.plc import Plc
from hil_sim.spec import LoopSpec

PLANTS = {
    plant["name"]: {key: plant[key] for key in ("num", "den", "delay_s")}
    for plant in tomllib.loads((files("hil_sim.plant") / "benchmark_plants.toml").read_text())[
        "plants"
    ]
} | {
    "pure-delay": {"num": [1.0], "den": [1.0], "delay_s": 1.0},
    "unstable": {"num": [1.0], "den": [5.0, -1.0], "delay_s": 1.0},
}
TABLE = (Path(__file__).parent.parent / "data" / "overshoot-table.csv").read_text().splitlines()
ROWS = [
    {key: value if key == "plant" else float(value) for key, value in row.items()}
    for row in csv.DictReader(line for line in TABLE if not line.startswith("#"))
]
each_row = pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['plant']}-{row['kc0']}")


def p_only_step(plant, kc0, scan_s):
    """Returns the swing as found on line, and the value at which the response then settles."""
    now_s, step = 0.0, min(1.0, 10 / kc0)
    spec = LoopSpec(plant=plant, controller={"scan_s": scan_s, "kc": kc0, "ti_s": 0.0})
    plc = Plc(spec, lambda: now_s)
    plc.write("sp", 50 + step)

    def response_after(wait_s):
        nonlocal now_s
        now_s += wait_s
        return (plc.read(["pv"])[0] - 50) / step

    response, swing = [], None
    while not (swing and swing.complete):
        response += [response_after(scan_s) for _ in range(20)]
        swing = find_swing(np.arange(len(response)) * scan_s, np.array(response), 0.001)
    tail = [response[-1], response_after(now_s), response_after(now_s / 2)]
    while np.ptp(tail[-3:]) > 5e-4 * tail[-1]:
        tail.append(response_after(now_s / 2))
    return swing, tail[-1]


def test_the_table_is_whole():
    assert len(ROWS) == 66


@pytest.mark.slow_except("near-pure-delay-0.3", "double-lag-1-1.0")
@each_row
def test_the_simulated_step_gives_the_published_features(row):
    scan_s = row["tp"] / 400
    swing, settled = p_only_step(PLANTS[row["plant"]], row["kc0"], scan_s)
    found = swing.features(row["kc0"], settled)
    tp_tolerance = 0.05 if row["plant"] == "second-order" else 0.02
    assert found.overshoot == pytest.approx(row["overshoot"], abs=0.02)
    assert found.tp_s == pytest.approx(row["tp"], abs=tp_tolerance * row["tp"] + scan_s)
    assert found.b == pytest.approx(row["b"], abs=0.01)


@each_row
def test_the_rule_gives_the_published_settings(row):
    settings = pi_settings(Features(row["kc0"], row["overshoot"], row["tp"], row["b"]))
    assert settings.kc == pytest.approx(row["kc"], rel=0.01)
    assert settings.ti_s == pytest.approx(row["ti"], rel=0.01)


@each_row
def test_the_published_settings_give_the_published_ms(row):
    ms = peak_sensitivity(Model(**PLANTS[row["plant"]]), Settings(row["kc"], row["ti"]))
    assert ms == pytest.approx(row["ms"], abs=0.01)


def test_the_refinery_pressure_loop():
    y0, setpoint, peak, undershoot = 1.805, 1.700, 1.671, 1.741
    points = {0: y0, 6: y0, 25: peak, 50: undershoot, 75: 1.705, 100: 1.72}
    time_s = np.arange(0.0, 100.0, 0.5)
    pressure = PchipInterpolator(list(points), list(points.values()))(time_s)
    swing = find_swing(time_s, (pressure - y0) / (setpoint - y0), noise_sd=0.0)
    settings = pi_settings(swing.features(kc0=35), detune=1.2)
    assert settings.kc == pytest.approx(14.08, abs=0.005)
    assert settings.ti_s / 60 == pytest.approx(0.969, abs=0.0005)


def test_detuning_lowers_the_gain_and_lengthens_only_the_second_branch():
    integrating, short_lag = Features(1.0, 0.3, 10.0, 1.0), Features(1.0, 0.3, 10.0, 0.5)
    assert pi_settings(integrating, 2).kc == pi_settings(integrating).kc / 2
    assert math.isclose(pi_settings(integrating, 2).ti_s, 2 * 24.4)
    assert pi_settings(short_lag, 2).ti_s == pi_settings(short_lag).ti_s
