"""Runs `bumpless serve`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from agent.cli import output
from agent.cli.event_loop import run_at_speed
from agent.cli.process import on_stop_signal
from agent.server.http.server import serve_http
from agent.server.opcua.server import serve_opcua
from agent.service.hosting import serve, service_store
from agent.service.service import Service
from agent.site.loader import SiteFile
from agent.store.database import Database


@output.with_clear_errors
def run_serve(path: Path) -> int:
    site = SiteFile.load(path)
    with service_store(site) as database:
        not_restored = run_at_speed(_until_a_signal(site, database))
    return output.NOT_RESTORED if not_restored else output.OK


async def _until_a_signal(site: SiteFile, database: Database) -> list[str]:
    stop = asyncio.Event()
    with on_stop_signal(stop.set):
        return await serve(site, database, _opcua_and_http, stop)


@asynccontextmanager
async def _opcua_and_http(site: SiteFile, service: Service) -> AsyncIterator[None]:
    async with serve_opcua(site, service):
        with serve_http(site.site.http, service):
            yield
