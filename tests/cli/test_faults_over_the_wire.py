"""Tests faults with real processes, real signals and real sockets."""

import json
import shutil
import signal
import time

import pytest

from tests.cli.processes import (
    FOUND,
    both_protocols,
    bumpless,
    in_mid_step,
    posix_only,
    running,
    site_with_a_plc,
    status_and_result,
    tags_of,
)

IN_MID_STEP = 'from_tag = "integral", after_write = 2, at_s = 0.5'


def tuned_under(folder, protocol, fault, **options):
    with site_with_a_plc(folder, protocol, f"{{ {fault} }}", **options) as site:
        with running("tune", site.path, "TIC101", "--json") as tune:
            status, result = status_and_result(tune)
        return status, result, tags_of(site)


@pytest.mark.slow_except("opcua")
@both_protocols
def test_kill_9_in_mid_step_and_recover(tmp_path, protocol):
    with site_with_a_plc(tmp_path, protocol, agent="late_write_s = 1") as site:
        with in_mid_step(site) as tune:
            tune.kill()
        stranded = tags_of(site)
        assert stranded["integral"] == 0 and stranded["sp"] != 50
        assert bumpless("recover", site.path).returncode == 0
        assert tags_of(site) == FOUND


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize(
    ("protocol", "name"), [("opcua", "SIGTERM"), ("modbus", "SIGTERM"), ("modbus", "SIGINT")]
)
def test_a_signal_again_and_again_restores_first(tmp_path, protocol, name):
    with site_with_a_plc(tmp_path, protocol) as site, in_mid_step(site) as tune:
        while tune.poll() is None:
            tune.send_signal(getattr(signal, name))
            time.sleep(0.05)
        status, result = status_and_result(tune)
        assert (status, result["outcome"], result["reason"]) == (1, "aborted", "interrupted")
        assert tags_of(site) == FOUND


@pytest.mark.slow
@both_protocols
@pytest.mark.parametrize("fault", ['"link-silent", for_s = 8', '"restart", for_s = 5'])
def test_a_silent_link_and_a_plc_restart(tmp_path, protocol, fault):
    status, result, tags = tuned_under(tmp_path, protocol, f"kind = {fault}, {IN_MID_STEP}")
    assert (status, result["reason"], tags) == (1, "no-link", FOUND), result["message"]
    assert result["steps"] == 2


@pytest.mark.slow
@both_protocols
def test_a_takeover(tmp_path, protocol):
    fault = f'kind = "takeover", tag = "sp", value = 41, {IN_MID_STEP}'
    status, result, tags = tuned_under(tmp_path, protocol, fault)
    assert (status, result["reason"], tags) == (1, "takeover", FOUND | {"sp": 41})


@pytest.mark.slow
@both_protocols
def test_a_write_that_arrives_after_the_restore(tmp_path, protocol):
    fault = 'kind = "late-write", from_tag = "integral", after_write = 1, for_s = 5'
    status, result, tags = tuned_under(tmp_path, protocol, fault)
    assert (status, result["reason"], tags) == (1, "no-link", FOUND)
    assert result["steps"] == 2 and "never seen" not in str(result["warnings"])


@pytest.mark.slow
@both_protocols
def test_a_plc_that_vanishes_exits_3_with_the_values_to_put_back(tmp_path, protocol):
    options = {"agent": "restore_timeout_s = 1"}
    with site_with_a_plc(tmp_path, protocol, **options) as site, in_mid_step(site) as tune:
        site.plc.kill()
        status, result = status_and_result(tune)
    assert status == 3 and "sp = 50" in result["message"]


@pytest.mark.slow
def test_the_plcs_watchdog_restores_the_loop_of_a_killed_agent(tmp_path):
    with site_with_a_plc(tmp_path, "opcua", watchdog=True) as site:
        with in_mid_step(site) as tune:
            tune.kill()
        assert tags_of(site) != FOUND
        time.sleep(5.5)
        assert tags_of(site) == FOUND


@pytest.mark.slow
@posix_only
def test_a_second_process_is_kept_out_even_with_another_state_folder(tmp_path):
    with site_with_a_plc(tmp_path, "modbus") as site, in_mid_step(site) as first:
        first.send_signal(signal.SIGSTOP)
        (tmp_path / "elsewhere").mkdir()
        for path in (site.path, shutil.copy(site.path, tmp_path / "elsewhere")):
            assert json.loads(bumpless("tune", path, "TIC101", "--json").stdout)["reason"] == "busy"


def with_no_room_on_any_disk():
    import resource

    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))


@pytest.mark.slow
@posix_only
def test_a_full_disk_refuses_the_test_but_finishes_the_restore(tmp_path):
    with site_with_a_plc(tmp_path, "modbus", agent="late_write_s = 1") as site:
        with in_mid_step(site) as tune:
            tune.kill()
        full = bumpless("tune", site.path, "TIC101", "--json", preexec_fn=with_no_room_on_any_disk)
        result = json.loads(full.stdout)
        assert (full.returncode, result["reason"]) == (1, "store-failed")
        assert "now restored" in result["warnings"][0] and tags_of(site) == FOUND


@pytest.mark.slow
def test_bench_faults_reports_its_figures_and_times_both_protocols():
    run = bumpless("bench", "faults", "--runs", 3, "--seed", 1, "--timed", 1, "--json")
    figures = json.loads(run.stdout)
    assert (run.returncode, figures["runs"], figures["broken"]) == (0, 3, [])
    assert {"opcua_worst_reaction_ms", "modbus_worst_reaction_ms"} <= set(figures)
