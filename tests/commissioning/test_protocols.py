"""Tests that a protocol needs no more than its class, once that is registered."""

import asyncio
from typing import Literal

import pytest

from agent.commissioning.browse import browse
from agent.commissioning.browse_nodes import NodeQuery
from agent.commissioning.browse_registers import RegisterQuery
from agent.commissioning.check import check
from agent.core.reasons import Stop
from agent.site.loader import SiteFile
from agent.site.schema import Site
from agent.site.wiring import PROTOCOLS, ConnectionKeys, Device
from agent.site.wiring_checks import tag_problems
from drivers.memory import MemoryDriver
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from tests.commissioning.stand import plant_with

PLANT = plant_with()


class MemoryConnection(ConnectionKeys):
    protocol: Literal["memory"]

    @classmethod
    def tag_problems(cls, tags, written, write_function):
        yield from ((tag, "is no name") for tag, at in tags.items() if not isinstance(at, str))

    def device(self, credentials):
        return Device(MemoryDriver(faulty_link(Plc(PLANT, asyncio.get_running_loop().time))), "ram")


@pytest.fixture
def site(tmp_path):
    connections = {"plc": MemoryConnection(protocol="memory")}
    keys = Site.model_construct(connections=connections, loops={"TIC101": PLANT.loop()})
    return SiteFile(tmp_path / "site.toml", keys)


def test_the_registered_protocols():
    assert list(PROTOCOLS) == ["opcua", "modbus-tcp", "modbus-rtu"]


def test_its_tags_are_checked(monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "memory", MemoryConnection)
    assert list(tag_problems("memory", {"pv": 1, "sp": "sp"}, ())) == [("tags.pv", "is no name")]


async def test_its_loops_are_read(site):
    (found,) = await check(site)
    assert (found.block.device, found.mode, found.settings.kc) == ("ram", "auto", 1.2)


async def test_browse_says_that_it_cannot_list_its_tags(site):
    with pytest.raises(Stop, match="by memory cannot be browsed"):
        await browse(site, None, NodeQuery(), RegisterQuery())
