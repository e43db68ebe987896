"""Checks that an HMI can choose another goal, and applies only what it was shown."""

import asyncio

import pytest
from asyncua import ua
from asyncua.ua import uaerrors

from agent.server.opcua.retune_text import options_in
from tests.cli.processes import FOUND, tags_of
from tests.server.stand import panel, serving, site_to_serve


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (" ", {}),
        ("Lambda 30", {"goal": "lambda", "lambda_s": "30"}),
        ("level 20 25", {"goal": "level", "max_flow_change": "20", "max_deviation": "25"}),
        (
            "level max_deviation = 5 controller=P",
            {"goal": "level", "max_deviation": "5", "controller": "p"},
        ),
    ],
)
def test_a_goal_and_its_numbers_are_read_from_one_string(text, options):
    assert options_in(text) == options


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("fast", "'fast' is no goal"),
        ("load 5", "'5' is more than"),
        ("load detune=0.5", "'detune' is no option"),
        ("lambda 5 lambda_s=6", "twice"),
        ("level " * 100, "too long"),
    ],
    ids=lambda text: text[:20],
)
def test_other_text_is_refused(text, told):
    with pytest.raises(ValueError, match=told):
        options_in(text)


@pytest.mark.slow
def test_an_operator_retunes_and_an_engineer_applies_over_the_wire(tmp_path):
    async def scenario(site):
        async with panel(site, "otto") as otto, panel(site, "erin") as erin:
            assert (await otto.read("Goal.Kind"), await otto.read("Goal.Lambda")) == ("lambda", 2)
            await otto.call("Start", "")
            await otto.until_state("Proposed")
            assert (await erin.read("Proposed.Goal"), await erin.read("Proposed.Lambda")) == (
                "lambda",
                2,
            )
            first = await erin.read("LastRun.Id")

            with pytest.raises(uaerrors.BadInvalidArgument):
                await otto.call("Retune", "level")
            assert "max_flow_change" in await otto.read("CommandResult")
            await otto.node("CommandCode").write_value(11, ua.VariantType.UInt16)
            await otto.until_state("Proposed")
            assert await otto.read("Proposed.Goal") == "load"
            with pytest.raises(uaerrors.BadNoData):
                await otto.read("Proposed.Lambda")
            with pytest.raises(uaerrors.BadInvalidState):
                await erin.call("Apply")
            assert "has replaced the one before" in await erin.read("CommandResult")

            await otto.node("Command").write_value("retune lambda 3")
            await otto.until_state("Proposed")
            assert await otto.read("Proposed.Lambda") == 3
            for attempt, error in [
                (lambda: erin.call("ApplyRun", first), uaerrors.BadInvalidState),
                (lambda: erin.call("ApplyRun", ""), uaerrors.BadInvalidArgument),
                (
                    lambda: erin.node("Command").write_value(f"Apply {first}"),
                    uaerrors.BadInvalidState,
                ),
                (lambda: otto.call("ApplyRun", first), uaerrors.BadUserAccessDenied),
            ]:
                with pytest.raises(error):
                    await attempt()
            assert await asyncio.to_thread(tags_of, site) == FOUND

            await otto.call("Retune", "setpoint 10")
            await otto.until_state("Proposed")
            assert await erin.read("Proposed.MaxOvershoot") == 10
            gain = await erin.read("Proposed.Gain")
            await erin.call("Apply")
            await erin.until_state("Idle")
            return gain

    goal = '[loops.TIC101.goal]\nkind = "lambda"\nlambda_s = 2\n'
    with site_to_serve(tmp_path, more=goal) as site, serving(site):
        gain = asyncio.run(scenario(site))
        assert tags_of(site)["gain"] == pytest.approx(gain)
