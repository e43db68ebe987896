"""`bumpless check`."""

import asyncio
from contextlib import AsyncExitStack, closing
from pathlib import Path

from agent.cli import output
from agent.cli.commissioning.check_views import json_of, show
from agent.commissioning.inspection import Inspection, inspect
from agent.core.reasons import Reason, Stop
from agent.runtime.connections import link_of
from agent.runtime.restore.open_restores import Owners, left_behind
from agent.site.loader import SiteFile
from agent.store.database import Database
from agent.store.host_folder import host_folder
from agent.store.journal import Journal, OpenRun
from agent.store.markers import Markers


@output.with_clear_errors
def run_check(path: Path, loop: str | None, *, as_json: bool) -> int:
    site = SiteFile.load(path)
    findings = asyncio.run(inspect_all(site, [loop] if loop else list(site.site.loops)))
    unfinished = Owners(found.block for found in findings).by_loop(_open_runs(site))
    markers = Markers(host_folder())
    for found in findings:
        block, sample = found.block, found.precheck.sample
        if entries := unfinished.get(block.name):
            remedy = f"If no other process is running it, run `bumpless recover {path}`."
            busy = Stop(Reason.BUSY, f"run {entries[0].run} has not finished.", remedy)
            found.precheck.problems.insert(0, busy)
        elif (marker := markers.read(block.location)) and sample:
            found.precheck.problems[:0] = filter(None, [left_behind(marker, block, sample)])
    if as_json:
        output.print_json({"format": 1, "loops": [json_of(found) for found in findings]})
    else:
        for found in findings:
            show(found)
    return output.REFUSED if any(found.precheck.problems for found in findings) else output.OK


async def inspect_all(site: SiteFile, names: list[str]) -> list[Inspection]:
    loops = {name: site.loop(name) for name in names}
    async with AsyncExitStack() as stack:
        links = {
            name: await stack.enter_async_context(link_of(site, name))
            for name in {loop.connection for loop in loops.values()}
        }
        return await inspect(loops, links)


def _open_runs(site: SiteFile) -> list[OpenRun]:
    if not Database.exists_in(site.state_dir):
        return []
    with closing(Database(site.state_dir)) as database:
        return Journal(database).open_runs()
