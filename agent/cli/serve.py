"""`bumpless serve`."""

import asyncio
import gc
from collections import Counter
from contextlib import AsyncExitStack, closing
from pathlib import Path

import structlog

from agent.cli import output
from agent.cli.event_loop import run_at_speed
from agent.cli.process import on_stop_signal
from agent.core.reasons import Reason, Stop
from agent.runtime.connections import link_of
from agent.runtime.scheduler import SharedScheduler
from agent.server.http.server import serve_http
from agent.server.opcua.server import serve_opcua
from agent.service.managed_loop import SharedResources
from agent.service.service import Service
from agent.service.worker_pool import WorkerPool
from agent.site.loader import SiteFile
from agent.site.schema import Site
from agent.store.database import Database
from agent.store.host_folder import host_folder
from agent.store.locks import LoopBusyError, loop_lock

_HEAVY_SAMPLES_PER_S = 250
# A hundred tests at once hold about half as many.
_OBJECTS_TO_A_COLLECTION = 150_000

_log = structlog.get_logger()


@output.with_clear_errors
def run_serve(path: Path) -> int:
    site = SiteFile.load(path)
    with closing(Database(site.state_dir)) as database:
        try:
            with loop_lock(site.state_dir, "\0service"):
                not_restored = run_at_speed(_serve(site, database))
        except LoopBusyError:
            seen = f"a service is already running on {site.state_dir}."
            raise Stop(Reason.BUSY, seen, "Stop it first, or use another state_dir.") from None
    return output.NOT_RESTORED if not_restored else output.OK


async def _serve(site: SiteFile, database: Database) -> list[str]:
    keys, stop = site.site, asyncio.Event()
    _warn_of_oversights(keys)
    database.sync_in_the_background()
    async with AsyncExitStack() as stack:
        stack.enter_context(on_stop_signal(stop.set))
        used = dict.fromkeys(loop.connection for loop in keys.loops.values())
        links = {name: await stack.enter_async_context(link_of(site, name)) for name in used}
        fits = stack.enter_context(WorkerPool(keys.service.fit_processes))
        scheduler = SharedScheduler(fits)
        service = Service(
            keys, links, SharedResources(database, keys.agent, host_folder(), scheduler)
        )
        fits.must_give_way = scheduler.is_heavy = lambda: (
            service.samples_per_s > _HEAVY_SAMPLES_PER_S
        )
        # First, so that open restores are done even if a port or the certificate is not to be had.
        await stack.enter_async_context(service.running())
        await stack.enter_async_context(serve_opcua(site, service))
        stack.enter_context(serve_http(keys.http, service))
        _tame_the_collector()
        _log.info("Serving", endpoint=keys.server.endpoint, loops=len(keys.loops))
        await stop.wait()
        _log.info("Stopping: every loop is restored first")
        await service.stop()  # While HMIs can still watch.
    for loop in service.not_restored:
        _log.error("NOT RESTORED. Start the service again, or run `bumpless recover`", loop=loop)
    return service.not_restored


def _tame_the_collector() -> None:
    """A collection stops all sampling: for half a second, if it takes in the address space.

    A job frees what it used when it ends, so there is none until rarer litter has piled up.
    """
    gc.freeze()
    gc.set_threshold(_OBJECTS_TO_A_COLLECTION, 0, 0)


def _warn_of_oversights(site: Site) -> None:
    if site.server.insecure:
        _log.warning("insecure = true: any program on this computer can tune and apply")
    for name, keys in site.connections.items():
        if warning := keys.security_warning():
            _log.warning(warning, connection=name)
    members = Counter(group for loop in site.loops.values() for group in loop.groups)
    for group in (group for group, count in members.items() if count == 1):
        _log.warning("Only one loop is in this group. Check its spelling", group=group)
