"""`bumpless recover`: finishes the restores that a crash or a lost link left open."""

import asyncio
from contextlib import ExitStack, closing
from pathlib import Path

from agent.cli import output
from agent.cli.jobs import cannot_interrupt, runner_for
from agent.cli.process import on_stop_signal
from agent.controller.block import Block
from agent.core.reasons import Reason, Stop
from agent.core.results import Outcome
from agent.runtime import messages
from agent.runtime.connections import link_of, open_link
from agent.runtime.jobs.accept import accept, drop_the_marker
from agent.runtime.restore.open_restores import Owners, left_behind
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError
from agent.store.audit import Actor
from agent.store.database import Database, StoreError
from agent.store.host_folder import host_folder
from agent.store.journal import Journal, OpenRun
from agent.store.locks import LoopBusyError
from agent.store.markers import Marker, Markers
from drivers.base import LinkError

_NO_ALL_CLEAR = "So Bumpless cannot tell whether a loop was left in a test."


@output.with_clear_errors
def run_recover(path: Path, moved: bool, keep: str | None = None) -> int:
    site = SiteFile.load(path)
    blocks = asyncio.run(_blocks_of(site))
    if keep is not None:
        return _keep(site, blocks, keep)
    with ExitStack() as stack:
        database, entries, status = None, [], output.OK
        try:
            database = stack.enter_context(closing(_journal_of(site)))
            entries = Journal(database).open_runs()
        except StoreError as error:
            output.say(f"{error}. {_NO_ALL_CLEAR} {error.remedy}", "red")
            database, status = None, output.REFUSED
        status = max(status, asyncio.run(_recover(site, blocks, database, entries, moved)))
    if status == output.OK and not entries:
        output.say("No restore is open.")
    return status


class _NoJournalError(StoreError):
    remedy = (
        "If a loop has been tuned with this site file, check state_dir. `bumpless check` shows "
        "each loop's mode and settings."
    )


def _journal_of(site: SiteFile) -> Database:
    """Makes no journal where there is none: the next call would take that for an all-clear."""
    if not Database.exists_in(site.state_dir):
        raise _NoJournalError(f"There is no journal in {site.state_dir}")
    database = Database(site.state_dir)
    with ExitStack() as unless_usable:
        unless_usable.callback(database.close)
        if Journal(database).is_empty():
            raise _NoJournalError(f"The journal in {site.state_dir} has no run on record")
        unless_usable.pop_all()
    return database


async def _blocks_of(site: SiteFile) -> list[Block]:
    """Returns the loops for their addresses alone, which takes no secret and no connection."""
    blocks = []
    for name, keys in site.site.connections.items():
        async with open_link(keys) as link:
            loops = site.site.loops.items()
            blocks += [link.block(each, loop) for each, loop in loops if loop.connection == name]
    return blocks


async def _recover(
    site: SiteFile,
    blocks: list[Block],
    database: Database | None,
    entries: list[OpenRun],
    moved: bool,
) -> int:
    by_loop, markers = Owners(blocks).by_loop(entries), Markers(host_folder())
    jobs = []
    for block in blocks:
        if database and block.name in by_loop:
            jobs.append(_restore(site, block.name, database, moved))
        elif marker := markers.read(block.location):
            jobs.append(_look_for_what_is_left(site, block.name, marker))
    # Side by side, so that one dead PLC does not keep the other loops waiting.
    with on_stop_signal(cannot_interrupt):
        statuses = await asyncio.gather(*jobs)
    for loop in {entry.loop for entry in by_loop.get(None, ())}:
        assert database
        for change in Journal(database).open_changes(loop):
            output.say(
                f"{loop}: a restore is open at {change.location}, but {site.path} has no such "
                f"loop. Add it. {messages.what_to_put_back(change, loop)}",
                "red",
            )
        statuses.append(output.NOT_RESTORED)
    return max(statuses, default=output.OK)


async def _restore(site: SiteFile, loop: str, database: Database, moved: bool) -> int:
    try:
        async with runner_for(site, loop, database) as runner:
            result = await runner.recover(moved=moved)
    except FileError as error:  # One PLC's missing secret must not end the other restores.
        output.say(f"{loop}: a restore is open, but {error}", "red")
        return output.NOT_RESTORED
    if result is None:
        return output.OK
    status = output.report(result, as_json=False)
    return output.OK if result.outcome is Outcome.ABORTED else status


async def _look_for_what_is_left(site: SiteFile, loop: str, marker: Marker) -> int:
    """For a run that this journal does not have. It only reads."""
    keys = site.loop(loop)
    try:
        async with link_of(site, keys.connection) as link:
            block = link.block(loop, keys)
            told = str(left_behind(marker, block, await block.read()) or "")
    except (FileError, LinkError) as error:
        told = f"run {marker.run} in {marker.state_dir} has not finished, and {error}."
    if told:
        output.say(f"{loop}: NOT RESTORED: {told}", "red")
    return output.NOT_RESTORED if told else output.OK


def _keep(site: SiteFile, blocks: list[Block], loop: str) -> int:
    markers = Markers(host_folder())
    try:
        told = _accept_its_entries(site, blocks, markers, loop) or "".join(
            drop_the_marker(markers, block) for block in blocks if block.name == loop
        )
    except LoopBusyError as error:
        output.say(f"{loop}: {messages.as_stop(error)}", "red")
        return output.REFUSED
    if not told:
        seen = f"the journal in {site.state_dir} has no open restore for {loop}."
        raise Stop(Reason.BAD_USAGE, seen, "`bumpless recover` without --keep lists those it has.")
    output.say(told)
    return output.OK


def _accept_its_entries(site: SiteFile, blocks: list[Block], markers: Markers, loop: str) -> str:
    if not Database.exists_in(site.state_dir):
        return ""
    with closing(Database(site.state_dir)) as database:
        owners, open_runs = Owners(blocks), Journal(database).open_runs()
        entries = [each for each in open_runs if loop in (each.loop, owners.loop_of(each))]
        return accept(database, markers, entries, Actor.at_the_command_line())
