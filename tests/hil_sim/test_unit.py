"""The simulated unit: its troubles are really there, and a user can cure them."""

import asyncio
import csv
from datetime import UTC, datetime

import numpy as np
import pytest

from agent.core.reasons import Outcome
from agent.simulation.plant_file import block_on, runner_on_loop_time, throwaway_store
from agent.simulation.unit import unit_site_text
from agent.site.loader import SiteFile
from agent.site.schema import Tags
from hil_sim.unit.coupling import CoupledPlc
from hil_sim.unit.loops import unit_loops
from hil_sim.unit.running import SimulatedUnit
from hil_sim.virtual_time import run_on_virtual_time


@pytest.fixture
def site(tmp_path):
    (tmp_path / "unit.toml").write_text(unit_site_text())
    return SiteFile.load(tmp_path / "unit.toml")


def test_the_site_file_describes_every_loop(site):
    loops = site.site.loops
    assert list(loops) == list(unit_loops()) and loops["TIC105"].master == "TIC104"
    assert all(each.description and each.area and each.type != "other" for each in loops.values())


def downstream_pv(read_upstream_every_s, coupled=True):
    now_s, loops = 0.0, unit_loops()
    level = CoupledPlc(loops["LIC115"], lambda: now_s)
    flow = CoupledPlc(loops["FIC116"], lambda: now_s, level if coupled else None)
    pv = []
    for now_s in range(1, 500):
        if now_s % read_upstream_every_s == 0:
            level.read(["pv"])
        if now_s % 5 == 0:
            pv += flow.read(["pv"])
    return np.array(pv)


def test_the_level_upsets_the_flow_whichever_is_read_first():
    np.testing.assert_array_equal(downstream_pv(1), downstream_pv(1000))
    assert downstream_pv(1).std() > 3 * downstream_pv(1, coupled=False).std()


@pytest.mark.slow
def test_the_export_shows_the_troubles():
    header, *rows = csv.reader(SimulatedUnit().export_lines(datetime(2024, 5, 13, 12, tzinfo=UTC)))
    cells = dict(zip(header, np.array(rows).T, strict=True))
    assert len(rows) == 3600 and cells["Timestamp"][-1] == "2024-05-13 12:00:00+00:00"
    assert set(cells["FIC112.MODE"]) == {"MAN"} and set(cells["TIC105.MODE"]) == {"CAS"}
    assert 0.2 < np.mean(cells["AIC107.PV"] == "Bad") < 0.3
    assert np.mean(cells["FIC111.OP"] == "100") > 0.3
    assert len(set(cells["TIC117.PV"][-1000:])) == 1 and len(set(cells["FIC101.SP"])) == 3

    def strongest_frequency(loop):
        return np.abs(np.fft.rfft(cells[f"{loop}.OP"].astype(float))[10:]).argmax()

    assert strongest_frequency("LIC115") == strongest_frequency("FIC116")
    assert strongest_frequency("LIC115") != strongest_frequency("FIC108")


@pytest.mark.slow
def test_tuning_calms_the_loop_that_rings(site):
    async def pv_sd(plc):
        pvs = []
        for _ in range(300):
            await asyncio.sleep(2)
            pvs += plc.read(["pv"])
        return np.std(pvs)

    async def before_and_after(database):
        unit, loop = SimulatedUnit(), site.loop("PIC103")
        unit.go_live(asyncio.get_running_loop().time)
        link = unit.links["PIC103"]
        loop = loop.model_copy(update={"tags": Tags(**{tag: tag for tag in loop.tags.named()})})
        runner = runner_on_loop_time(block_on(link, link.plc.spec, loop), database)
        before = await pv_sd(link.plc)
        assert (await runner.apply((await runner.tune()).run)).outcome is Outcome.APPLIED
        return before, await pv_sd(link.plc)

    with throwaway_store() as database:
        before, after = run_on_virtual_time(before_and_after(database))
    assert after < before / 2
