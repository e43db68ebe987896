"""Starts the service on a site, with its connections and workers, and stops it in order."""

import asyncio
import gc
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, closing, contextmanager

import structlog

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action
from agent.runtime.connections import links_of
from agent.runtime.scheduler import SharedScheduler
from agent.service.managed_loop import SharedResources
from agent.service.monitor.entry import WORKER_MODULE
from agent.service.service import Service
from agent.service.worker_pool import WorkerPool
from agent.site.loader import SiteFile
from agent.site.schema import Site
from agent.store.database import Database
from agent.store.host_folder import host_folder
from agent.store.locks import LoopBusyError, loop_lock

FrontEnd = Callable[[SiteFile, Service], AbstractAsyncContextManager[None]]
"""A server through which users reach the service, for as long as it is entered."""

_HEAVY_SAMPLES_PER_S = 250
_MONITOR_NICE = 15
# A hundred tests at once hold about half as many.
_OBJECTS_TO_A_COLLECTION = 150_000

_log = structlog.get_logger()


@contextmanager
def service_store(site: SiteFile) -> Iterator[Database]:
    """Opens the site's store for one service. Raises Stop if another service has it."""
    with closing(Database(site.state_dir)) as database:
        try:
            with loop_lock(site.state_dir, "\0service"):
                yield database
        except LoopBusyError:
            seen = f"a service is already running on {site.state_dir}."
            raise Stop(Reason.BUSY, seen, "Stop it first, or use another state_dir.") from None


async def serve(
    site: SiteFile, database: Database, front_end: FrontEnd, stop: asyncio.Event
) -> list[str]:
    """Serves until `stop` is set, restores every loop, and returns those that are not restored."""
    keys = site.site
    _warn_of_oversights(keys)
    database.sync_in_the_background()
    async with AsyncExitStack() as stack:
        links = await stack.enter_async_context(links_of(site, keys.loops.values()))
        fits = stack.enter_context(WorkerPool(keys.service.fit_processes))
        scheduler = SharedScheduler(fits)
        shared = SharedResources(database, keys.agent, host_folder(), scheduler)

        def is_heavy() -> bool:
            return service.samples_per_s > _HEAVY_SAMPLES_PER_S

        if keys.monitor.enabled:
            # A process of its own, so that no fit ever waits for an assessment.
            worker = shared.monitor_worker = WorkerPool(1, [WORKER_MODULE], _MONITOR_NICE)
            stack.callback(worker.kill)
            worker.give_way_when(is_heavy)
        service = Service(keys, links, shared)
        fits.give_way_when(is_heavy)
        scheduler.give_way_when(is_heavy)
        # First, so that open restores are done even if a port or the certificate is not to be had.
        await stack.enter_async_context(service.running())
        await stack.enter_async_context(front_end(site, service))
        _make_garbage_collection_rare()
        _log.info("Serving", endpoint=keys.server.endpoint, loops=len(keys.loops))
        await stop.wait()
        _log.info("Stopping: every loop is restored first")
        await service.stop()  # While HMIs can still watch.
    for loop in service.not_restored:
        _log.error(f"NOT RESTORED. Start the service again, or run {Action('recover')}", loop=loop)
    return service.not_restored


def _make_garbage_collection_rare() -> None:
    """Keeps the garbage collector from stopping all sampling, which it does for up to 0.5 s.

    A job frees what it used when it ends, so little is left for a collection.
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
