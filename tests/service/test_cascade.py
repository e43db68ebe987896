"""A cascade in the service, and in the check before a test."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from agent.commissioning import check as commissioning
from agent.site.loader import SiteFile
from agent.site.schema import Site
from tests.cascades import GENERIC, MASTER, SLAVE, on_the_reactor, reactor
from tests.service.site import ServiceStand


def site_of(stand):
    connections = {name: {"protocol": "modbus-tcp", "host": "127.0.0.1"} for name in stand.loops}
    agent = {"state_dir": str(stand.database.state_dir)}
    return Site.model_validate({"agent": agent, "connections": connections, "loops": stand.loops})


class ServedReactor(ServiceStand):
    def __init__(self, stand):
        self.site, self.links, self.database = site_of(stand), stand.links, stand.database
        self.changes = []


def served(state_dir, scenario):
    async def while_serving(stand):
        service = ServedReactor(stand)
        async with service.serving():
            await scenario(stand, service)

    on_the_reactor(state_dir, while_serving)


def test_the_service_keeps_the_two_apart_and_watches_the_slave(tmp_path):
    async def scenario(stand, service):
        assert service.ask("start", MASTER) is None
        await service.until("Testing", MASTER)
        assert service.ask("start", SLAVE) == "busy" and "cascade of TIC101" in service.refusal
        stand.inject("takeover", tag="mode", value=1.0, at_s=5.0)
        await service.until("Idle", MASTER)
        assert service.view(MASTER).reason == "slave-not-following"
        stand.assert_master_as_found()
        assert service.ask("start", SLAVE) is None

    served(tmp_path, scenario)


@pytest.mark.slow
def test_a_masters_proposal_says_when_its_slave_has_been_retuned(tmp_path):
    async def scenario(_, service):
        def is_out_of_date():
            return any("has been retuned" in each for each in service.view(MASTER).warnings)

        await service.propose(MASTER)
        await service.propose(SLAVE)
        assert not is_out_of_date()
        for command, expected in (("apply", True), ("rollback", False)):
            assert service.ask(command, SLAVE) is None
            await service.until("Idle", SLAVE)
            await asyncio.sleep(0)
            assert (service.view(MASTER).state, is_out_of_date()) == ("Proposed", expected)

    served(tmp_path, scenario)


@pytest.fixture
def checked(tmp_path, monkeypatch):
    def checked(plant, loop):
        async def scenario(stand):
            @asynccontextmanager
            async def links_of(_, loops):
                yield {each.connection: stand.links[each.connection] for each in loops}

            monkeypatch.setattr(commissioning, "links_of", links_of)
            return await commissioning.check(SiteFile(tmp_path / "site.toml", site_of(stand)), loop)

        stand, (found,) = on_the_reactor(tmp_path, scenario, plant)
        assert not any(wire.writes for wire in stand.wires.values())
        return found

    return checked


def test_a_check_of_the_master_alone_reads_its_slave(checked):
    found = checked(reactor(controller={"mode": "auto"}), MASTER)
    assert [each.reason for each in found.precheck.problems] == ["slave-not-following"]
    assert any("Tune TIC102 first" in each for each in found.warnings)


@pytest.mark.parametrize("connected", [True, False])
def test_a_check_doubts_a_setpoint_that_stands_still(checked, connected):
    found = checked(reactor(controller=GENERIC, connected=connected), MASTER)
    assert found.is_ready
    assert any("local setpoint" in each for each in found.warnings) is not connected


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_a_check_of_the_slave_warns_of_a_master_in_auto(checked, mode):
    found = checked(reactor({"controller": {"mode": mode}}), SLAVE)
    assert found.is_ready
    assert any("Put TIC101 in manual" in each for each in found.warnings) is (mode == "auto")
