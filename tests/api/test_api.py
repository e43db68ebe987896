"""The Python API, as a notebook would use it."""

import asyncio
import doctest
import json
import logging
from pathlib import Path

import control
import numpy as np
import pytest
import structlog
from typer.testing import CliRunner

from agent import api
from agent.cli.app import app
from agent.core.request import Rule
from hil_sim.blocks import tags_of
from hil_sim.plc import Plc
from tests.harness import HEATER, heater

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "python-api.md"
LOOP = {
    "profile": "generic-ideal",
    "action": "reverse",
    "pv_range": (0, 100),
    "op_range": (0, 100),
    "limits": HEATER["limits"],
}


class OwnSimulator:
    """Shows one of hil_sim's blocks as a dict of tags."""

    def __init__(self, **controller):
        self.now_s, plant = 0.0, heater(controller={"scan_s": 0.5} | controller)
        self.plc, self.scan_s = Plc(plant, lambda: self.now_s, seed=0), plant.controller.scan_s
        self.names = [tag for tag in tags_of(plant) if tag not in ("heartbeat", "arm")]
        self.tags, self.rows = {}, []
        self._shown = {}

    def scan(self):
        for tag, value in self._shown.items():
            if self.tags[tag] != value:
                self.plc.write(tag, self.tags[tag])
        self.now_s += self.scan_s
        self._shown = dict(zip(self.names, self.plc.read(self.names), strict=True))
        self.tags = self._shown | {"a_tag_of_my_own": 7.0}
        self.rows.append((self.now_s, *map(self.tags.get, ("sp", "pv", "op"))))


@pytest.fixture(scope="module")
def trend():
    plc = OwnSimulator()
    for scan in range(1000):
        plc.scan()
        plc.tags["sp"] = 55.0 if 100 <= scan < 550 else 50.0
    return dict(zip(("time_s", "sp", "pv", "op"), np.array(plc.rows).T, strict=True))


def test_the_examples_in_the_manual():
    failed, tried = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert tried and not failed


def test_the_manual_lists_the_public_names():
    assert [name for name in api.__all__ if f"`{name}`" not in PAGE.read_text("utf-8")] == []


def test_columns_a_file_and_the_command_give_one_result(trend, tmp_path):
    path = tmp_path / "data.csv"
    table = np.array(list(trend.values())).T
    np.savetxt(path, table, "%.17g", ",", header=",".join(trend), comments="")
    flags = ["--ms", "smooth", "--profile", "emerson-deltav", "--pv-range", "0", "10", "--json"]
    printed = json.loads(CliRunner().invoke(app, ["analyze", str(path), *flags]).stdout)
    options = {"ms": "smooth", "profile": "emerson-deltav", "pv_range": (0, 10)}
    assert api.analyze(path, **options) == api.analyze(trend, **options) == printed
    assert printed["native"]["gain"] == pytest.approx(printed["settings"]["kc"] / 10)
    assert f"GAIN {printed['native']['gain']:.3g} and RESET" in printed["message"]


@pytest.mark.slow
def test_gaps_and_times_of_day_in_columns_are_read(trend, tmp_path):
    stamps = np.datetime64("2026-03-01T08:00", "ns") + (1e9 * trend["time_s"]).astype("m8[ns]")
    pv = np.where(np.arange(1000) == 30, np.nan, trend["pv"])
    columns = {"Time": stamps, "sp": list(trend["sp"]), "pv": pv, "op": trend["op"]}
    result = api.analyze(columns, report=tmp_path / "report.html")
    assert result["recording"]["rows"] == 999 and result["recording"]["started_at"][:4] == "2026"
    assert result["recording"]["plant"]["gain"] == pytest.approx(3.5, rel=0.05)
    assert "<svg" in (tmp_path / "report.html").read_text("utf-8")


def test_an_unreadable_file_and_a_refusal_are_results(tmp_path):
    assert api.analyze(tmp_path / "none.csv")["reason"] == "bad-file"
    rows = np.arange(100.0)
    result = api.analyze({"time_s": rows, "pv": np.sqrt(rows), "op": np.full(100, 40.0)})
    assert (result["outcome"], result["reason"]) == ("refused", "no-usable-part")
    assert "`op_before`" in result["message"] and "--" not in result["message"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"detunes": 2}, TypeError, "Did you mean detune"),
        ({"rule": "best"}, ValueError, "must be one of optimal"),
        ({"ms": 9}, ValueError, "ms=9 is not between"),
        ({"detune": float("nan")}, ValueError, "detune=nan"),
        ({"pv_range": (10, 0)}, ValueError, "low end first"),
        ({"profile": "emerson-deltav"}, ValueError, r"pv_range=\(0, 200\)"),
        ({"rule": "simc", "ms": 1.4}, ValueError, "rule='simc' and ms=1.4 do not go together"),
    ],
)
def test_a_wrong_option_is_named(trend, options, error, words):
    with pytest.raises(error, match=words):
        api.analyze(trend, **options)


@pytest.mark.parametrize(
    ("source", "error", "words"),
    [
        ([1, 2, 3], TypeError, "a path, a mapping or a DataFrame"),
        ({}, ValueError, "one length"),
        ({"time_s": [0, 1], "pv": [1, 2, 3], "op": [1, 2, 3]}, ValueError, r"time_s \(2,\)"),
        ({"pv": range(50), "op": range(50)}, ValueError, "The source has no column .* dt=1"),
    ],
)
def test_wrong_columns_are_named(source, error, words):
    with pytest.raises(error, match=words):
        api.analyze(source)


@pytest.mark.parametrize("controller", ["pi", "pid"])
@pytest.mark.parametrize(
    ("num", "den", "delay_s"),
    [([2], [30, 1], 5), ([-0.02], [4, 1, 0], 2), ([1], [1, 3, 3, 1], 0), ([-1], [-5, 1], 0.2)],
)
def test_a_design_has_the_ms_that_python_control_finds(num, den, delay_s, controller):
    result = api.design(num, den, delay_s, ms=1.6, controller=controller)
    new, s = result["settings"], control.tf("s")
    pid = new["kc"] * (
        1 + 1 / (new["ti_s"] * s) + new["td_s"] * s / (1 + new["td_s"] * s / new["n"])
    )
    at = 1j * np.geomspace(1e-4, 1e3, 20_000)
    loop = np.sign(num[-1] * den[0]) * (control.tf(num, den) * pid)(at) * np.exp(-delay_s * at)
    ms = np.abs(1 / (1 + loop)).max()
    assert ms < 1.61 and result["predicted"]["new"]["ms"] == pytest.approx(ms, abs=0.01)
    assert result["native"] is None and result["predicted"]["new"]["setpoint_overshoot"] >= 0


def test_simc_gives_its_papers_settings():
    settings = api.design([2], [30, 1], 5, rule="simc")["settings"]
    assert (settings["kc"], settings["ti_s"]) == pytest.approx((1.5, 30), rel=0.01)


@pytest.mark.slow
def test_every_rule_passes_the_same_gates_as_after_a_test():
    reasons = {rule: api.design([2], [120, 34, 1], 5, rule=rule)["reason"] for rule in Rule}
    refused = {rule: reason for rule, reason in reasons.items() if reason}
    assert refused == {"good-gain": "wrong-rule", "ziegler-nichols-step": "unsafe-settings"}


def test_a_model_that_cannot_be_stabilised_gets_no_settings():
    result = api.design([1], [1, -1], 3)
    assert result["settings"] is None and "no P-only controller stabilises" in result["message"]


def test_a_model_without_dead_time_says_what_limits_its_gain():
    assumed, stated = (api.design([2], [30, 1], 0, scan=scan) for scan in (None, 1.0))
    assert "assumed scan of 3 s" in assumed["warnings"][0] and not stated["warnings"]
    assert stated["settings"]["kc"] > assumed["settings"]["kc"]


@pytest.mark.parametrize(
    "model",
    [([], [1, 1], 1), ([1, 0], [1, 1], 1), ([1, 1], [1], 1), ([1], [1, np.nan], 1), ([1], [1], -1)],
)
def test_what_is_no_process_is_refused(model):
    with pytest.raises(ValueError, match="must"):
        api.design(*model)


def test_a_rehearsal_restores_the_loop_and_prints_nothing(capsys, caplog):
    structlog.reset_defaults()
    plc = OwnSimulator()
    with caplog.at_level(logging.INFO, "bumpless"):
        result = api.rehearse(plc, LOOP, method="relay")
    assert result["outcome"] == "proposed" and result["features"]["ku"] > 0
    assert [plc.tags[tag] for tag in ("sp", "gain", "integral", "mode")] == [50, 0.3, 60, 1]
    assert capsys.readouterr().out == "" and "Restoring" in caplog.text
    assert not structlog.is_configured()


@pytest.mark.slow
def test_a_rehearsal_applies_to_a_vendors_block_inside_a_running_event_loop(tmp_path):
    async def notebook_cell():
        loop = LOOP | {"profile": "emerson-deltav", "description": "Air heater"}
        return api.rehearse(plc, loop, apply=True, verify=True, report=tmp_path / "report.html")

    plc = OwnSimulator(block="emerson-deltav")
    result = asyncio.run(notebook_cell())
    assert result["outcome"] == "applied" and result["verification"]
    assert plc.tags["gain"] == result["native"]["gain"] and "RESET" in result["message"]
    assert "Air heater" in (tmp_path / "report.html").read_text("utf-8")


def test_an_error_in_the_simulator_reaches_its_author():
    class Faulty(OwnSimulator):
        def scan(self):
            super().scan()
            return 1 / (self.tags["sp"] == 50)

    with pytest.raises(ZeroDivisionError):
        api.rehearse(Faulty(), LOOP)


@pytest.mark.slow
def test_a_valve_test_is_rehearsed_and_takes_no_design_options():
    plc = OwnSimulator()
    result = api.rehearse(plc, LOOP, method="valve-test")
    assert result["outcome"] == "measured" and result["valve"] and plc.tags["mode"] == 1
    with pytest.raises(ValueError, match="Leave out ms"):
        api.rehearse(plc, LOOP, method="valve-test", ms=1.6)


def test_a_wrong_loop_is_refused_as_in_a_site_file():
    plc = OwnSimulator()
    plc.names.remove("gain")
    loop = LOOP | {"acton": "direct", "limits": LOOP["limits"] | {"max_step": 50}}
    with pytest.raises(ValueError, match="loop: ") as refusal:
        api.rehearse(plc, loop)
    assert all(key in str(refusal.value) for key in ("acton:", "tags.gain:", "limits.max_step:"))


def test_a_warning_labels_settings_that_are_not_the_blocks_own():
    block = {"profile": "emerson-deltav", "pv_range": (0, 10)}
    warnings = api.design([0.05], [30, 1], 1, noise_sd=0.3, **block)["warnings"]
    assert [each for each in warnings if "Kc" in each and "(ideal form" in each] == warnings != []
