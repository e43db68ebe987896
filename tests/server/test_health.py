"""Tests health on OPC UA and in the metrics, and the nodes that are made on demand."""

import asyncio
import json
import time

import psutil
import pytest
from asyncua import ua
from prometheus_client import generate_latest

from agent.core.reasons import Stop
from agent.server.http.metrics import registry_of
from agent.server.opcua.access import OpenAccess
from agent.server.opcua.address_space import build, loop_node, node_id
from agent.server.opcua.gate import GatedServer
from agent.server.opcua.publisher import Publisher
from tests.cli.processes import bumpless, posix_only
from tests.server.stand import page, panel, serving, site_to_serve
from tests.service.monitored import monitored

pytestmark = pytest.mark.slow


async def published(service):
    server = GatedServer(OpenAccess())
    await server.init()
    await build(server, service)
    return server, await Publisher.of(server, service)


def test_health_alerts_and_the_comparison_show_on_opcua_and_in_the_metrics(tmp_path):
    async def scenario(stand):
        async with stand.serving() as service:
            (server, publisher), events = await published(service), []
            registry = registry_of(service)

            async def note(event, *_, **__):
                events.append((event.Loop, event.Reason, event.Severity, event.Message.Text))

            def read(*path):
                return server.read_attribute_value(node_id(*path)).Value.Value

            assert (read("Loops.A.Health.Status"), read("Service.Health.Unknown")) == ("unknown", 2)
            await asyncio.sleep(300)
            run = (await stand.propose()).run
            stand.ask("apply")
            await stand.until("Idle")
            await publisher.catch_up()
            server.iserver.subscription_service.trigger_event = note
            stand.inject("plant-gain", value=5.0)
            await asyncio.sleep(600)
            await publisher.catch_up()
            ((loop, reason, severity, text),) = set(events)
            assert (loop, reason, severity) == ("A", "oscillating-after-apply", 500)
            assert "Rollback puts" in text and text.endswith(read("Loops.A.AfterApply.Alerts"))
            assert (read("Loops.A.Health.Status"), read("Loops.A.Health.Rank")) == ("poor", 1)
            assert read("Loops.A.Health.Period") > 5 and read("Loops.A.Health.Advice")
            assert (read("Service.Health.Poor"), read("Service.Health.Worst")) == (1, "A")
            assert read("Loops.A.AfterApply.Run") == run and read("Loops.B.AfterApply.Run") == ""
            before, after = (read(f"Loops.A.AfterApply.ErrorSd{x}") for x in ("Before", "After"))
            assert after > 10 * before and read("Loops.A.AfterApply.NormalModeAfter") == 100
            assert {
                'bumpless_loop_health{loop="A"} 3.0',
                'bumpless_loops_by_health{status="poor"} 1.0',
                'bumpless_alerts_total{kind="oscillating-after-apply"} 1.0',
                "bumpless_history_up 1.0",
            } <= set(generate_latest(registry).decode().splitlines())

    monitored(tmp_path, scenario, {"A": {}, "B": {}})


def test_nodes_made_on_demand_can_be_browsed_and_subscribed_to(tmp_path):
    async def scenario(stand):
        async with stand.serving() as service:
            server, publisher = await published(service)
            loops, space = server.get_node(node_id("Loops")), server.iserver.aspace
            assert [x.nodeid for x in await loops.get_children()] == [*map(loop_node, names)]
            for name in names:
                kc = await loops.get_child([f"2:{name}", "2:Current", "2:Kc"])
                assert kc.nodeid == loop_node(name, "Current.Kc")
                loop = await (await kc.get_parent()).get_parent()
                assert (await loop.read_display_name()).Text == name
                assert (await loop.get_parent()).nodeid == loops.nodeid
            for text in ("Loops.C.PV", "Loops.A.", "Loops.A.Pv", "Loops.\0.PV", "Loops."):
                assert node_id(text) not in space
            sent = []

            async def note(handle, value):
                sent.append(value.Value.Value)

            await asyncio.sleep(2)
            publishing = asyncio.ensure_future(publisher.run())
            _, handle = space.add_datachange_callback(
                loop_node("A", "SP"), ua.AttributeIds.Value, note
            )
            for sp in (51.0, 52.0):
                stand.wires["A"].plc.write("sp", sp)
                await asyncio.sleep(3)
                space.delete_datachange_callback(handle)
            publishing.cancel()
            assert sent == [51.0]

    names = ["A", "U1.FIC.2", "A.B"]
    monitored(tmp_path, scenario, {name: {} for name in names})


def test_a_loop_named_like_anothers_node_is_refused(tmp_path):
    async def scenario(stand):
        async with stand.serving() as service:
            with pytest.raises(Stop, match=r"two nodes would have the id Loops\.A\.Goal"):
                await published(service)

    monitored(tmp_path, scenario, {"A": {}, "A.Goal": {}})


@posix_only
async def test_a_hung_or_dead_monitor_holds_up_no_test_and_no_stop(tmp_path):
    def monitor_of(service):
        return max(psutil.Process(service.pid).children(), key=psutil.Process.nice)

    more = "[service]\npoll_s = 0.1\n"
    with site_to_serve(tmp_path, insecure=True, more=more) as site, serving(site) as service:
        async with panel(site) as hmi:
            await hmi.until("Health.Assessed", bool)
            monitor_of(service).kill()
            first = await hmi.read("Health.Assessed")
            await hmi.until("Health.Assessed", lambda at: (at - first).total_seconds() > 4)
            hung = monitor_of(service)
            hung.suspend()
            await hmi.call("Start", "")
            await hmi.until_state("Proposed")
        assert 'bumpless_loop_health{loop="TIC101"}' in page(site, "/metrics").text
        service.terminate()
        began_s = time.monotonic()
        assert service.wait(60) == 0 and time.monotonic() - began_s < 30
        assert psutil.wait_procs([hung], timeout=10)[1] == []
    (loop,) = json.loads(bumpless("assess", site.path, "--json").stdout)["loops"]
    assert loop["loop"] == "TIC101" and loop["metrics"]["duration_s"] > 3
