"""A profile is not trusted: the block's output must bear it out."""

import asyncio

import pytest

from agent.bench.block_runs import MISTAKES, on_block, random_case, run_on_block
from agent.core.request import Method
from agent.site.profile_files import profile_named
from hil_sim.spec import BLOCK_NAMES
from tests.harness import heater, on_bench, plant_of, true_ms, tuned_by

CAUSES = {
    "time unit": ("time units", "seems to count"),
    "band or gain": ("seems to hold", "a band"),
    "sign": ("sign",),
    "normalising": ("seems to hold",),
}
METHODS = (Method.AUTO, Method.RELAY, Method.OVERSHOOT)


def with_profile(name, **keys):
    return {"profile": profile_named(name).model_copy(update=keys)}


def settings_written(bench):
    return [tag for tag, _ in bench.wire.writes if tag != "sp"]


@pytest.mark.slow_except("0-generic-ideal-band or gain", "4-siemens-pid-compact-normalising")
@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize(("number", "block"), list(enumerate(BLOCK_NAMES)))
def test_wrong_units_are_named_and_the_loop_is_restored(number, block, mistake):
    case = on_block(random_case(number % 4, noise=(0.1, 0.0)[number % 2]), block)
    method = Method.AUTO if block == "omron-e5cc" else METHODS[number % 3]
    run = run_on_block((case, method, mistake))
    assert run.result.reason == "wrong-profile", run.result.message
    assert any(words in run.result.message for words in CAUSES[mistake]), run.result.message
    assert run.is_as_found
    assert run.largest_bump == 0


WELL_HIDDEN = {
    "behind a slow derivative": (0, "siemens-fb41", Method.AUTO, "time unit"),
    "behind a derivative in whole seconds": (47, "delta-dtb", Method.AUTO, "time unit"),
    "by a derivative that fits badly": (32, "emerson-deltav", Method.RELAY, "time unit"),
    "by a pulse of under one count": (0, "eurotherm-3200", Method.RELAY, "band or gain"),
    "by a refusal for want of headroom": (18, "generic-ideal", Method.OVERSHOOT, "band or gain"),
    "until the plant has responded": (19, "delta-dtb", Method.RELAY, "normalising"),
    "by a gain that stays uncertain": (13, "omron-e5cc", Method.AUTO, "normalising"),
}


@pytest.mark.slow_except("by a refusal for want of headroom")
@pytest.mark.parametrize("how", WELL_HIDDEN)
def test_wrong_units_are_named_though_hidden(how):
    seed, block, method, mistake = WELL_HIDDEN[how]
    run = run_on_block((on_block(random_case(seed, noise=0.1), block), method, mistake))
    assert run.result.reason == "wrong-profile", run.result.message
    assert any(words in run.result.message for words in CAUSES[mistake]), run.result.message
    assert run.is_as_found


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("method", ["auto", "relay"])
def test_the_wrong_action_is_named_before_any_setting_is_written(tmp_path, method, noise):
    plant, direct = heater(sensor={"noise": noise}), {"action": "direct"}
    bench, result = on_bench(tmp_path, lambda bench: bench.tune(method), plant, loop=direct)
    assert result.reason == "wrong-action"
    assert settings_written(bench) == []
    bench.assert_as_found()


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"p_on": "pv"}, "P seems to act on PV"),
        ({"sp_filter_s": 8.0}, "ramp or filter"),
        ({"sp_ramp_per_s": 0.2}, "ramp"),
        ({"setpoint_weight": 0.5}, "setpoint weight"),
    ],
)
def test_a_softened_setpoint_is_named(tmp_path, keys, words, noise):
    plant, told = heater(controller=keys, sensor={"noise": noise}), heater().loop()
    unaware = {"tags": told.tags, "p_on": "error"}
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto"), plant, loop=unaware)
    assert result.reason == "wrong-profile", result.message
    assert words in result.message
    bench.assert_as_found()


@pytest.mark.parametrize("method", ["auto", "overshoot"])
def test_settings_that_do_not_take_effect_in_auto_are_named(tmp_path, method):
    plant = heater(controller={"block": "codesys-pid"})
    hasty = with_profile("codesys-pid", changes="ramp")
    bench, result = on_bench(tmp_path, lambda bench: bench.tune(method), plant, loop=hasty)
    assert result.reason == "wrong-profile", result.message
    assert "did not take effect" in result.message
    bench.assert_as_found()


def test_an_integral_that_zero_does_not_switch_off_is_noticed(tmp_path):
    plant, spec = heater(controller={"block": "siemens-fb41"}), profile_named("siemens-fb41")
    by_zero = spec.integral.model_copy(update={"off": "zero"})
    tags = plant.loop().tags.model_copy(update={"integral_hold": None})
    loop = with_profile("siemens-fb41", integral=by_zero) | {"tags": tags}
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto"), plant, loop=loop)
    assert result.outcome == "aborted"
    assert "integral" in result.message, result.message
    bench.assert_as_found()


@pytest.mark.slow
def test_from_manual_nothing_can_confirm_the_units_but_an_earlier_run(tmp_path):
    in_manual = heater(controller={"mode": "manual"})
    _, result = tuned_by(tmp_path, in_manual, "step")
    assert result.test.confirmed_profile is None
    assert any("could not be confirmed" in warning for warning in result.warnings)
    assert tuned_by(tmp_path, heater(), "step")[1].test.confirmed_profile
    _, result = tuned_by(tmp_path, in_manual, "step")
    assert not any("could not be confirmed" in warning for warning in result.warnings)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("block", ["siemens-pid-compact", "rockwell-pid-dependent", "iec-61131"])
def test_a_bias_that_zero_drops_is_named(tmp_path, block, noise):
    plant, spec = heater(controller={"block": block}, sensor={"noise": noise}), profile_named(block)
    by_zero = spec.integral.model_copy(update={"off": "zero"})
    loop = with_profile(block, integral=by_zero, changes="ramp")
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto"), plant, loop=loop)
    assert result.reason == "bump", result.message
    assert bench.plc.settings() == pytest.approx((0.3, 60, 0))


def test_a_proposal_is_not_applied_under_another_profile(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("auto")
        spec = bench.loop.profile
        in_minutes = spec.integral.model_copy(update={"unit": "min"})
        bench.loop = bench.loop.model_copy(update=with_profile(spec.name, integral=in_minutes))
        return await bench.new_runner().apply(proposal.run)

    bench, result = on_bench(tmp_path, scenario)
    assert result.outcome == "refused" and "profile" in result.message
    bench.assert_as_found()


FLAWS = {
    "an output a scan old": ("op", lambda value, scans: scans[-2].op),
    "a PV two scans old": ("pv", lambda value, scans: scans[-3].pv),
    "an output in whole percent": ("op", lambda value, scans: float(round(value))),
}


def tuned_through(folder, flaw, noise, method="auto"):
    async def scenario(bench):
        read, (flawed, spoil) = bench.wire.read, FLAWS[flaw]

        async def spoiled(tags):
            pairs = zip(tags, await read(tags), strict=True)
            return [spoil(each, bench.plc.scans) if tag == flawed else each for tag, each in pairs]

        await asyncio.sleep(5)
        bench.wire.read = spoiled
        return await bench.tune(method)

    plant = plant_of([2.0], [60.0, 1.0], 8.0, 0.25, 0.8, 60.0, sensor={"noise": noise})
    return plant, on_bench(folder, scenario, plant)[1]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_right_profile_is_not_blamed_for_imperfect_readings(tmp_path, flaw, noise):
    plant, result = tuned_through(tmp_path, flaw, noise)
    assert result.outcome == "proposed", result.message
    assert true_ms(plant, result.settings) < 1.8
