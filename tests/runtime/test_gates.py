"""Checks that every way to a proposal passes every gate, and only for the loop that was tested."""

import asyncio
from dataclasses import replace

import pytest

from agent.core.results import (
    Result,
)
from agent.lti.settings import Settings
from agent.runtime.jobs.retune import retune
from agent.service.last_run import read_last_run
from agent.simulation.plant_file import PlantFile
from agent.site.profile_files import profile_named
from agent.site.wiring import NodeTag
from agent.store.runs import Runs
from tests.harness import choices, heater, on_bench, tuned_by

LOOP = heater().loop()
KETTLE = {
    "plant": {"num": [12.0], "den": [900000.0, 20045.0, 1.0], "delay_s": 25.0},
    "controller": {"scan_s": 2.0, "kc": 8.0, "ti_s": 600.0},
    "limits": {"pv": [30, 70], "op": [45, 100], "max_step": 2, "max_duration_s": 28800},
    "sensor": {"noise": 0.01, "quantum": 0.0625},
}


def with_tags(**tags):
    return {"tags": LOOP.tags.model_copy(update=tags)}


def with_profile(**keys):
    return {"profile": LOOP.profile.model_copy(update=keys)}


IN_MINUTES = with_profile(integral=LOOP.profile.integral.model_copy(update={"unit": "min"}))
CHANGES = {
    "pv_range": {"pv_range": (0.0, 200.0)},
    "op_range": {"op_range": (0.0, 200.0)},
    "action": {"action": "direct"},
    "derivative_on": {"derivative_on": "error"},
    "sample_time_s": {"sample_time_s": 0.1},
    "p_on": {"p_on": "pv"},
    "profile": {"profile": profile_named("generic-series")},
    "pv tag": with_tags(pv=NodeTag(node="pv", scale=1.1)),
    "derivative tag": with_tags(derivative=NodeTag(node="derivative", scale=60.0)),
}
HARMLESS = {
    "limits": {"limits": LOOP.limits.model_copy(update={"max_step": 3.0, "pv": (30.0, 70.0)})},
    "groups": {"groups": ("reactor",), "probation_s": 10.0},
    "a guard": with_tags(permissive=None),
    "the same node": with_tags(pv=NodeTag(node="pv")),
    "prose": with_profile(name="ours.toml", description="Our copy"),
}


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    bench, result = tuned_by(tmp_path_factory.mktemp("tested"), heater(), "auto")
    assert result.outcome == "proposed"
    return Runs(bench.database).get(result.run)


def after_an_edit(folder, run, keys):
    """Retunes the stored run, and then applies it, under an edited site file."""

    async def scenario(bench):
        runs = Runs(bench.database)
        runs.add(run)
        offered = read_last_run(bench.database, bench.runner._block, 1e5).proposal
        retuned = retune(runs, run, bench.loop, choices(ms=1.4))
        await asyncio.sleep(5)
        return offered, retuned, await bench.runner.apply(run.id)

    bench, results = on_bench(folder, scenario, loop=keys)
    return bench, *results


@pytest.mark.parametrize("key", CHANGES)
def test_a_run_is_refused_once_its_meaning_has_changed(tmp_path, tested, key):
    bench, offered, retuned, applied = after_an_edit(tmp_path, tested, CHANGES[key])
    for result in (retuned, applied):
        assert (result.outcome, result.reason) == ("refused", "settings-changed")
        assert f"{key} changed" in result.message
    assert (offered, bench.wire.writes) == (None, [])


@pytest.mark.parametrize("edit", HARMLESS)
def test_a_harmless_edit_keeps_the_run(tmp_path, tested, edit):
    _, offered, retuned, applied = after_an_edit(tmp_path, tested, HARMLESS[edit])
    assert offered and (retuned.outcome, applied.outcome) == ("proposed", "applied")
    assert retuned.warnings == applied.warnings == ()


@pytest.mark.parametrize(
    "keys", [CHANGES["pv_range"], IN_MINUTES, {"profile": profile_named("generic-parallel")}]
)
def test_a_run_without_its_keys_is_held_to_what_its_values_meant(tmp_path, tested, keys):
    bench, _, retuned, applied = after_an_edit(tmp_path, replace(tested, setup=None), keys)
    assert (retuned.reason, applied.reason) == ("settings-changed", "settings-changed")
    assert bench.wire.writes == []


def test_a_run_without_its_keys_says_what_could_not_be_checked(tmp_path, tested):
    bench, _, retuned, applied = after_an_edit(tmp_path, replace(tested, setup=None), {})
    runs = Runs(bench.database)
    again = retune(runs, runs.get(retuned.run), LOOP, choices())
    assert (applied.outcome, again.outcome) == ("applied", "proposed")
    for result in (retuned, applied, again):
        assert sum("no copy of the loop's keys" in each for each in result.warnings) == 1


def test_a_kappa_test_takes_no_relay_run_from_before_a_change(tmp_path):
    async def scenario(bench):
        relay = await bench.tune("relay")
        bench.wire.writes.clear()
        bench.loop = bench.loop.model_copy(update=CHANGES["pv tag"])
        return await bench.new_runner().tune(choices("kappa").request(), relay.run)

    bench, result = on_bench(tmp_path, scenario)
    assert (result.reason, bench.wire.writes) == ("settings-changed", [])


def retuned_from(folder, run, **typed):
    async def scenario(bench):
        return retune(Runs(bench.database), run, bench.loop, choices(**typed))

    return on_bench(folder, scenario)[1]


@pytest.mark.parametrize("detune", [0.5, 0.7])
def test_settings_at_or_near_instability_are_never_proposed(tmp_path, tested, detune):
    _, tuned = tuned_by(tmp_path, heater(), "auto", ms=3.0, detune=detune)
    for result in (tuned, retuned_from(tmp_path, tested, ms=3.0, detune=detune)):
        assert (result.reason, result.settings) == ("unsafe-settings", None)


def test_the_gate_judges_the_settings_as_the_block_would_hold_them(tmp_path, tested):
    coarse = replace(tested, result=tested.result | {"resolution": {"gain": 3.0}})
    coarse.result["model"] = coarse.result["model"] | {"delay_s": 5.0}
    assert retuned_from(tmp_path, coarse).reason == "unsafe-settings"


def test_a_model_that_fits_loosely_also_guards_a_retune(tmp_path):
    bench, test = tuned_by(tmp_path, heater(), "overshoot")
    loose = test.as_json() | {"model": None, "rough_model": test.as_json()["model"]}
    run = replace(Runs(bench.database).get(test.run), result=loose)
    assert retuned_from(tmp_path, run, detune=0.3).reason == "unsafe-settings"
    assert retuned_from(tmp_path, run).outcome == "proposed"


def test_a_stored_proposal_that_is_predicted_unstable_is_never_written(tmp_path, tested):
    stored, gain = Result.from_json(tested.result), 9.0
    proposal = replace(
        stored.proposal,
        settings=Settings(gain, stored.settings.ti_s),
        native=stored.native | {"gain": gain},
        predicted=replace(
            stored.predicted, new=replace(stored.predicted.new, stable=False, ms=None)
        ),
    )
    unstable = replace(stored, proposal=proposal)

    async def scenario(bench):
        Runs(bench.database).add(replace(tested, result=unstable.as_json()))
        return await bench.runner.apply(tested.id, allow_high_ms=True)

    bench, result = on_bench(tmp_path, scenario)
    assert (result.reason, bench.wire.writes) == ("unsafe-settings", [])


def warns_of_ms(result):
    return any(f"Ms is {result.predicted.new.ms:.2f}" in each for each in result.warnings)


@pytest.mark.parametrize(("ms", "is_warned"), [(1.9, False), (2.0, False), (2.1, True)])
def test_an_ms_over_2_gets_a_warning(tmp_path, tested, ms, is_warned):
    assert warns_of_ms(retuned_from(tmp_path, tested, ms=ms)) is is_warned


@pytest.mark.slow
def test_so_it_does_after_a_relay(tmp_path):
    _, result = tuned_by(tmp_path, PlantFile.model_validate(KETTLE), "relay")
    assert result.predicted.new.ms > 2 and warns_of_ms(result)
