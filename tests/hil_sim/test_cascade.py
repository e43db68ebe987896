"""The simulated cascade, against its transfer functions."""

import numpy as np
import pytest

from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.lti.time_response import LaplaceInversion
from agent.simulation.plant_file import PlantFile
from agent.site.toml_file import FileError
from hil_sim.blocks.base import AUTO, CASCADE
from tests.cascades import REACTOR_PLANT, reactor


class Pair:
    def __init__(self, plant):
        self.now_s = 0.0
        self.master, self.slave = plant.plcs(lambda: self.now_s, 0, record=True)

    def after(self, time_s):
        self.now_s += time_s
        self.slave.catch_up()
        return self


def quiet(master=None, **slave):
    return reactor({"sensor": {"noise": 0.0}} | (master or {}), sensor={"noise": 0.0}, **slave)


@pytest.mark.parametrize("block", ["emerson-deltav", "rockwell-pide-dependent", "generic-ideal"])
@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_a_setpoint_step_of_the_master_follows_the_two_closed_loops(block, scale):
    mode = "auto" if block == "generic-ideal" else "cascade"
    inner = {"block": block, "mode": mode, "kc": 1.33, "ti_s": 4.0}
    outer = {"controller": {"kc": 1.67, "ti_s": 60.0}}
    pair = Pair(quiet(outer, controller=inner, sp_per_op=scale))
    pair.master.operate("sp", 52)
    scans = pair.after(120).master.scans[1:]

    inversion = LaplaceInversion(400.0, 8192, 10.0)
    s = inversion.s
    slave = Model((1,), (4, 1), 1.05).laplace(s) * Settings(1.33, 4).laplace(s)
    master = Model((2 * scale,), (60, 1), 6.25).laplace(s) * Settings(1.67, 60).laplace(s)
    loop = master * slave / (1 + slave)
    # The model's hold of half a scan stands for a step that falls midway between two scans.
    times_s = [scan.time_s - scans[0].time_s + 0.25 for scan in scans]
    expected = 50 + 2 * np.interp(
        times_s, inversion.time_s, inversion.step_response(loop / (1 + loop))
    )
    assert [scan.pv for scan in scans] == pytest.approx(expected, abs=0.015)


def test_the_order_of_the_reads_changes_nothing():
    often, once = Pair(reactor()), Pair(reactor())
    for step in range(400):
        often.now_s += 0.125
        (often.master if step % 3 else often.slave).read(["pv"])
    once.after(50)
    assert (often.master.scans, often.slave.scans) == (once.master.scans, once.slave.scans)


@pytest.mark.parametrize(("master_tracks", "bump"), [(False, -5.3), (True, 0.0)])
def test_out_of_cascade_the_master_winds_up_unless_it_tracks(master_tracks, bump):
    pair = Pair(quiet(controller={"mode": "auto"}, master_tracks=master_tracks))
    pair.slave.operate("sp", 52)
    assert pair.after(170).slave.block.sp == 52 and pair.slave.block.mode == AUTO
    pair.slave.operate("mode", CASCADE)
    assert pair.after(1).slave.block.sp - 52 == pytest.approx(bump, abs=0.5)


def test_both_loops_have_been_running():
    wander = [{"kind": "sinusoid", "size": 5.0, "time_s": 40.0}]
    pair = Pair(quiet({"controller": {"running_for_s": 100.0}}, wander=wander)).after(0)
    assert pair.master.read(["pv"]) != [50] != pair.slave.read(["pv"])
    assert pair.slave.scans[0].time_s == 0


@pytest.mark.parametrize(
    ("added", "expected"),
    [
        ("[valve]\nbacklash = 1.0", "valve: belongs to the slave"),
        ("[slave]\nsp_per_op = 0.0", "slave.sp_per_op: is 0"),
        ("delay_s = 1e6", "slave.sensor.delay_s: 1e+06 s is over the limit"),
    ],
)
def test_a_wrong_cascade_is_refused(tmp_path, added, expected):
    (tmp_path / "plant.toml").write_text(f"{REACTOR_PLANT.read_text()}{added}\n")
    with pytest.raises(FileError) as error:
        PlantFile.read(tmp_path / "plant.toml")
    assert expected in str(error.value)
