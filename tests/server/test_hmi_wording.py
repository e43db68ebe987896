"""Checks that an operator reads remedies as method calls, and sees the loop's own keys."""

import json

import pytest

from agent.core.remedies import Action, Option
from agent.server.http.server import _json_body
from agent.server.opcua.access import OpenAccess
from agent.server.opcua.address_space import COMMAND_RESULT, build, loop_node
from agent.server.opcua.gate import GatedServer
from agent.server.opcua.publisher import Publisher
from agent.server.opcua.wording import for_the_hmi
from agent.store.runs import Runs
from tests.service.site import served

STEP = Option("method", "step")
ENGINEER = "Only an engineer at the command line can"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Nothing to do", "Nothing to do"),
        (f"Use {STEP}.", "Use Start(step)."),
        (f"Use {Action('tune', options=(STEP,))}.", "Use Start(step)."),
        (f"Use {Option('goal', 'level')} or {Action('retune')}.", "Use Retune(level) or Retune."),
        (
            f"Use {Action('retune', options=(Option('goal', 'lambda'), Option('lambda_s', 30)))}.",
            "Use Retune(lambda lambda_s=30).",
        ),
        (
            f"Try {Option('max_deviation', 31)}.",
            "Try max_deviation=31. Retune takes such options after the goal, as name=value.",
        ),
        (f"{Action('rollback')} undoes {Action('apply')}.", "Rollback undoes Apply."),
        (
            f"No link. {Action('recover')} restores it.",
            f"No link. The recover command restores it. {ENGINEER} run the recover command.",
        ),
        (
            f"Use {STEP} with {Option('detune', 2)} or {Option('detune', 4)}.",
            f"Use Start(step) with detune = 2 or detune = 4. {ENGINEER} set the detune option.",
        ),
        (
            f"Use {Action('apply', options=(Option('verify'),))}.",
            f"Use the apply command with the verify option. {ENGINEER} run that command.",
        ),
    ],
)
def test_a_remedy_is_a_method_call_or_an_engineers_task(text, expected):
    assert for_the_hmi(text) == expected


def test_http_words_its_json():
    body = _json_body({"problems": [f"Run {Action('recover')}."]})
    assert json.loads(body) == {"problems": ["Run the recover command."]}


def test_nodes_and_events_show_worded_text_and_the_loops_keys(tmp_path):
    keys = {"description": '<b>"Feed"</b> 温度', "units": "°C", "area": "U100", "type": "flow"}
    told, worded = f"Use {STEP}.", "Use Start(step)."

    async def scenario(works):
        proposal = await works.propose()
        stored = proposal.as_json() | {"message": told, "warnings": [told, told]}
        server, events = GatedServer(OpenAccess()), []
        await server.init()

        async def note(event, *_, **__):
            events.append(event.Message.Text)

        server.iserver.subscription_service.trigger_event = note
        managed_loop = works.service.managed_loops["A"]
        await build(server, works.service)
        publisher = await Publisher.of(server, works.service)
        Runs(works.database).save_result(proposal.run, stored)
        managed_loop.refresh()
        publisher._note_change(managed_loop, managed_loop.state)
        await publisher.catch_up()
        await publisher.show_answer("A", told)

        def read(name):
            return server.read_attribute_value(loop_node("A", name)).Value.Value

        assert {key: read(key.title()) for key in keys} == keys
        for node, predicted in (("", proposal.predicted.new), ("Old", proposal.predicted.old)):
            assert read(f"Predicted.{node}SetpointOvershoot") == 100 * predicted.setpoint_overshoot
        assert read("Message") == read("LastRun.Message") == read(COMMAND_RESULT) == worded
        assert read("Warnings").splitlines() == [worded, worded]
        result = json.loads(read("LastRun.Result"))
        assert result == stored | {"message": worded, "warnings": [worded, worded]}
        assert set(events) == {f"Proposed. {worded}"}

    served(tmp_path, scenario, {"A": keys})
