"""Checks that an HMI can choose another goal, and applies only what it was shown."""

import asyncio
import json

import pytest
from asyncua import ua
from asyncua.ua import uaerrors

from agent.server.opcua.retune_text import options_in
from agent.server.opcua.variables import groups_with, setting_tags_of
from hil_sim.plc import Plc
from tests.cli.processes import FOUND, tags_of
from tests.harness import plant_of
from tests.server.stand import panel, serving, site_to_serve
from tests.service.site import on_a_stand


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


def test_a_p_only_proposal_is_published_and_applied(tmp_path):
    async def scenario(stand):
        wire = stand.wires["A"]
        wire.__init__(Plc(drum, asyncio.get_running_loop().time))
        async with stand.serving() as service:
            await stand.propose()
            assert stand.ask("retune", options=options_in("level 10 12 controller=p")) is None
            await stand.until("Proposed")
            managed_loop = service.managed_loops["A"]
            shown = {
                variable.name: variable.value(group.source(managed_loop))
                for group in groups_with(setting_tags_of(managed_loop.block))
                for variable in group.variables
            }
            assert stand.ask("apply") is None
            await stand.until("Idle", within_s=5000)
            assert stand.tags()["integral"] == 0, stand.view().message
            return shown

    drum = plant_of([0.02], [1.0, 0.0], 2.0, 0.5, 2.0, 200.0)
    shown = on_a_stand(tmp_path, scenario, {"A": {"sample_time_s": 0.5, "units": "cm"}})
    assert (shown["Proposed.Ti"], shown["Proposed.Integral"], shown["Predicted.IAE"]) == (
        0,
        0,
        None,
    )
    assert (shown["Proposed.MaxFlowChange"], shown["Proposed.MaxDeviation"]) == (10, 12)
    assert "within 12 cm" in shown["Proposed.GoalText"] and shown["Goal.Kind"] == "load"
    result = json.loads(shown["LastRun.Result"], parse_constant=pytest.fail)
    assert result["settings"]["ti_s"] is None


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
