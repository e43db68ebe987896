"""Checks the service as a process: signals, crashes, dead PLCs, and what an HMI sees of them."""

import asyncio
import json
import signal
import socket

import psutil
import pytest
from asyncua import ua
from prometheus_client.parser import text_string_to_metric_families

from tests.cli.processes import FOUND, ROOT, bumpless, posix_only, running, tags_of
from tests.server.stand import Panel, page, panel, serving, site_to_serve


def metrics(site):
    families = text_string_to_metric_families(page(site, "/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def with_the_panel(site, scenario):
    async def main():
        async with panel(site) as hmi:
            return await scenario(hmi)

    return asyncio.run(main())


async def into_the_step(hmi):
    await hmi.call("Start", "overshoot")
    assert await hmi.read("State") == "Checking"
    await hmi.until("Phase", lambda phase: phase.startswith("Step 1"))


def test_the_command_variables_drive_a_run_beside_a_plc_that_never_answers(tmp_path):
    async def scenario(hmi):
        await hmi.listen(hmi.node())
        assert (await hmi.node("Proposed.Kc").read_data_value(False)).StatusCode.name == "BadNoData"
        await hmi.node("Command").write_value("start auto")
        await hmi.node("Command").write_value("")
        await hmi.until_state("Proposed")
        result = json.loads(await hmi.read("LastRun.Result"))
        assert await hmi.read("Proposed.Kc") == result["settings"]["kc"]
        assert await hmi.read("Proposed.Integral") == result["native"]["integral"]
        assert 1.4 < await hmi.read("Predicted.Ms") < 1.7 and await hmi.read("Current.Ti") == 3
        await hmi.node("CommandCode").write_value(4, ua.VariantType.UInt16)
        assert await hmi.read("State") == "Idle" and "discarded" in await hmi.read("Message")
        dead = Panel(hmi.client, "Dead")
        assert (await dead.read("Online"), await dead.read("Reason")) == (False, "no-link")
        assert (
            await dead.node("PV").read_data_value(False)
        ).StatusCode.name == "BadNoCommunication"
        await asyncio.sleep(0.5)
        return [event.State for event in hmi.events]

    with socket.create_server(("127.0.0.1", 0)) as silent:
        loop = (ROOT / "config" / "site-opcua.toml").read_text().partition("[loops.")[2]
        more = f'[connections.dead]\nprotocol = "opcua"\nendpoint = "opc.tcp://127.0.0.1:{silent.getsockname()[1]}"\n'
        more += f"[loops.{loop}".replace("loops.TIC101", "loops.Dead").replace('"plc"', '"dead"')
        with site_to_serve(tmp_path, "modbus", insecure=True, more=more) as site, serving(site):
            states = with_the_panel(site, scenario)
            health, figures = page(site, "/health"), metrics(site)
    assert states == ["Checking", "Testing", "Restoring", "Proposed", "Idle"]
    assert (health.status, json.loads(health.text)["problems"]) == (200, ["no link to dead"])
    assert (
        figures["bumpless_jobs_total", "proposed", ""]
        == figures["bumpless_connection_up", "plc"]
        == 1
    )
    assert figures["bumpless_loops", "Idle"] == 2 and figures["bumpless_connection_up", "dead"] == 0
    assert figures["bumpless_sample_lateness_seconds_count",] > 100


@pytest.mark.slow
@posix_only
def test_sigterm_restores_and_after_a_kill_the_next_start_does(tmp_path):
    with site_to_serve(tmp_path, insecure=True) as site:
        with serving(site) as service:
            with_the_panel(site, into_the_step)
            helpers = psutil.Process(service.pid).children()
        assert tags_of(site) != FOUND
        _, alive = psutil.wait_procs(helpers, 5)
        assert helpers and all(each.status() == psutil.STATUS_ZOMBIE for each in alive)
        with serving(site) as service:
            with_the_panel(site, lambda hmi: hmi.until("Message", lambda m: "now restored" in m))
            assert tags_of(site) == FOUND
            with_the_panel(site, into_the_step)
            service.send_signal(signal.SIGTERM)
            assert service.wait(60) == 0 and tags_of(site) == FOUND


@pytest.mark.slow
@posix_only
def test_a_failed_restore_raises_the_alarm_and_the_exit_status(tmp_path):
    async def scenario(hmi):
        await hmi.listen()
        await into_the_step(hmi)
        site.plc.kill()
        await hmi.until_state("RestoreFailed")
        assert await hmi.client.get_node("ns=2;s=Service.NotRestored").read_value() == 1
        await asyncio.sleep(1)
        return hmi.events[-1]

    more = "[service]\nalarm_after_s = 1"
    with (
        site_to_serve(tmp_path, "modbus", insecure=True, more=more) as site,
        serving(site) as service,
    ):
        event = with_the_panel(site, scenario)
        assert page(site, "/health").status == 503
        assert metrics(site)["bumpless_not_restored", "TIC101"] == 1
        service.send_signal(signal.SIGTERM)
        assert service.wait(60) == 3
    assert (event.State, event.Severity, event.SourceName) == ("RestoreFailed", 1000, "TIC101")
    assert event.Reason == "restore-failed" and "Put back by hand" in event.Message.Text


@pytest.mark.slow
@pytest.mark.parametrize("is_secured", [False, True])
def test_a_start_that_cannot_work_says_why(tmp_path, is_secured):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        keys = f'\n[server]\nendpoint = "opc.tcp://127.0.0.1:{taken.getsockname()[1]}"\n'
        text = (ROOT / "config" / "site-modbus.toml").read_text()
        text = text.replace("= 5020", f"= {taken.getsockname()[1]}")
        (tmp_path / "site.toml").write_text(text + keys + "insecure = true" * (not is_secured))
        result = bumpless("serve", tmp_path / "site.toml")
    told = "`bumpless cert SITE` creates it" if is_secured else "change endpoint under [server]"
    assert result.returncode == 2 and told in result.stderr and "Traceback" not in result.stderr


@pytest.mark.slow
def test_a_loop_whose_name_is_another_loops_node(tmp_path):
    loop = (ROOT / "config" / "site-opcua.toml").read_text().partition("[loops.")[2]
    more = f"[loops.{loop}".replace("loops.TIC101", 'loops."TIC101.State"')
    with site_to_serve(tmp_path, insecure=True, more=more) as site:
        result = bumpless("serve", site.path)
    assert result.returncode == 2 and "the id Loops.TIC101.State" in result.stderr


@pytest.mark.slow
def test_the_benchmark_runs_and_its_exit_status_follows_its_misses():
    options = "--protocol", "modbus", "--loops", "2", "--runs", "2", "--json"
    with running("bench", "service", *options) as bench:
        printed, told = bench.communicate(timeout=400)
    report = json.loads(printed)
    figures = report["modbus"]
    assert figures["no_proposal"] == {}, told
    assert figures["proposals"] == figures["most_testing_at_once"] == 2 and figures["samples"] > 200
    assert bench.returncode == bool(report["missed"])
