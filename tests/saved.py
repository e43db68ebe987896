"""Saves a recording of a simulated loop as a run, as `analyze --save` does."""

from types import SimpleNamespace
from unittest.mock import patch

from agent.bench.recordings import setpoint_steps
from agent.core.request import Choices
from agent.service.recordings import BlockDescription, TrendSource, as_trend_file
from agent.service.saved_recordings import analyse_and_save
from agent.site.loader import SiteFile
from agent.site.schema import AgentSection, Site
from agent.site.wiring import Device
from agent.store.audit import Actor
from agent.trends.trend import Hints
from tests.analysis.loops import stepped


def recorded(plant, script=setpoint_steps, period_s=20.0, **keys):
    trend = stepped(plant, script, period_s=period_s, **keys)
    return {"time_s": trend.time_s, "pv": trend.pv, "sp": trend.sp, "op": trend.op}


def saved(state_dir, columns, loop, name="TIC101", device="memory", scan_s=None, **typed):
    """Returns the result. The site file is a stand-in, since a bench's tags have no addresses."""
    site = Site.model_construct(
        agent=AgentSection(state_dir=str(state_dir)),
        connections={loop.connection: SimpleNamespace(device=lambda _: Device(None, device))},
        loops={name: loop},
    )
    with (
        as_trend_file(columns) as path,
        patch.object(SiteFile, "load", lambda path: SiteFile(path, site)),
    ):
        source, block = (
            TrendSource(path, Hints()),
            BlockDescription(state_dir / "site.toml", scan_s=scan_s),
        )
        request = Choices(**typed).request()
        return analyse_and_save(source, block, request, Actor("ann", "a test"), None).result
