"""Tests the small files of the shared folder `cases`, against the table in its README.md."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from agent.cli.app import app
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from tests.needs import SHARED, needs_shared

pytestmark = [needs_shared, pytest.mark.slow]


def analyze(words):
    name, *flags = words.split()
    ran = CliRunner().invoke(app, ["analyze", str(SHARED / "cases" / name), "--json", *flags])
    return json.loads(ran.stdout)


@pytest.mark.parametrize(
    ("words", "num", "lags_s", "delay_s"),
    [
        ("inverse-response.csv", (-7.7, 1.1), (7, 2.5), 0),
        ("pulse-at-start.csv", (280,), (520, 16, 5), 14),
        ("step-in-first-row.csv --op-before 0", (0.8,), (70,), 4),
        ("output-logged-late.csv", (2,), (30,), 8),
        ("step-at-a-repeated-time.csv --pv T --op Heater", (0.9,), (95, 14), 0),
        ("step-in-first-row-3000-rows.csv --op-before 0", (0.35,), (2600, 90), 0),
        ("step-in-first-row-no-delay.csv --op-before 0", (0.8,), (70,), 0),
        ("start-up-in-auto.csv --op-before 0", (0.7,), (30,), 1),
        ("heat-then-cool.csv --op-before 0", (0.3,), (2500, 45), 20),
        ("interpolated.csv", (2,), (30,), 8),
        ("millis.csv --time-unit ms", (2,), (0.8,), 0.12),
        ("no-header.txt --sp 2 --pv 3 --op 5", (1.5,), (20,), 3),
        ("codesys.trace.csv", (1.5,), (20,), 3),
        ("twincat-scope.csv", (1.5,), (20,), 3),
        ("twincat-two-loops.csv --loop 1", (1.5,), (20,), 3),
        ("home-assistant.csv", (1.5,), (20,), 3),
        ("klipper-heattest.txt", (380,), (150, 6), 2),
    ],
)
def test_the_settings_suit_the_true_plant(words, num, lags_s, delay_s):
    result = analyze(words)
    found, settings = result["recording"], result["settings"]
    den = np.poly([-1 / each for each in lags_s]) * np.prod(lags_s)
    plant = Model(num, tuple(den), delay_s).sampled_every(min(found["scan_s"], 2))
    assert found["action"] == "reverse" and found["valve"] is None
    # The pulse shows only the first half of its slow decay.
    assert found["plant"]["gain"] == pytest.approx(num[-1], rel=0.25 if "pulse" in words else 0.05)
    assert peak_sensitivity(plant, Settings(settings["kc"], settings["ti_s"])) < 1.7


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("slow-master.csv", "too slowly"),
        ("unrelated-pv.csv", "Nothing is proposed"),
        ("random-walks.csv", "Nothing is proposed"),
        ("rotated-columns.csv", "try --sp OP --pv SP --op PV"),
        ("swapped-sp-op.csv", "try --sp OP --pv PV --op SP"),
        ("compressed.csv", "Export raw values"),
        ("millis.csv", "--time-unit ms"),
        ("no-header.txt", "--sp 2 --pv 3 --op 5"),
        ("pv-only.csv", "has no output"),
        ("twincat-two-loops.csv", "--loop"),
    ],
)
def test_what_gives_no_settings_says_why(name, words):
    result = analyze(name)
    assert result["settings"] is None and words in result["message"]


@pytest.mark.parametrize("name", ["no-valve-pi.csv", "no-valve-p-only.csv"])
def test_a_start_up_is_no_backlash(name):
    found = analyze(name)["recording"]
    assert found["valve"] is None and found["plant"]["ku"] == pytest.approx(470, rel=0.05)


@pytest.mark.parametrize("name", ["equal-percentage.csv", "split-range.csv"])
def test_a_gain_that_varies_is_no_friction(name):
    result = analyze(name)
    found, warnings = result["recording"], " ".join(result["warnings"])
    is_named = "split range that changes over at an output of about 50" in warnings
    assert is_named == ("split range" in warnings) == (name == "split-range.csv")
    gains = [point["gain"] for point in found["operating_points"]]
    assert found["valve"] is None and 3 < max(gains) / min(gains) < 5


@pytest.mark.parametrize(("name", "band"), [("cycle", 1.4), ("one-step", 1.9), ("two-hours", 3)])
def test_stiction_is_measured(name, band):
    result = analyze(f"sticky-{name}.csv")
    assert result["reason"] == "valve-fault"
    assert result["recording"]["valve"] == {"trouble": "stiction", "band": pytest.approx(band, 0.1)}


def test_a_cycle_gives_the_blocks_integral_time():
    assert analyze("cycling-pressure.csv")["old_settings"]["ti_s"] == pytest.approx(6, rel=0.05)
