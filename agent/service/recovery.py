"""Finishes the restores that a crash or a lost link left open on a site."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass

from agent.controller.block import Block
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.results import Result
from agent.runtime import messages
from agent.runtime.connections import link_of, open_link
from agent.runtime.jobs.accept import accept, drop_the_marker
from agent.runtime.restore.open_restores import Owners, left_behind
from agent.service.jobs import runner_for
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


@dataclass(frozen=True)
class RecoveryProblem:
    """Says why a loop is not restored or, with no loop, why the journal cannot be read."""

    loop: str | None
    message: str


RecoveryOutcome = Result | RecoveryProblem


@dataclass(frozen=True)
class Recovery:
    """Holds what a recovery did, in the order in which its loops finished."""

    open_runs: list[OpenRun]
    """Those that the journal had at the start."""
    outcomes: list[RecoveryOutcome]

    @property
    def found_nothing_open(self) -> bool:
        return not (self.open_runs or self.outcomes)


class StillRunningError(Exception):
    """Says that another process is still at work on the loop."""


class _NoJournalError(StoreError):
    remedy = (
        f"If a loop has been tuned with this site file, check state_dir. {Action('check')} shows "
        "each loop's mode and settings."
    )


def recover(
    site: SiteFile,
    actor: Actor,
    *,
    moved: bool = False,
    on_outcome: Callable[[RecoveryOutcome], None] = lambda _: None,
    guard: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Recovery:
    """Restores every loop that has an open run, side by side, so that no dead PLC delays another.

    `on_outcome` gets each outcome as it comes, and may not wait. `guard` is entered on the event
    loop for as long as loops are being restored. `moved` accepts a loop at a new address.
    """
    blocks, outcomes = asyncio.run(_blocks_of(site)), list[RecoveryOutcome]()

    def note(outcome: RecoveryOutcome | None) -> None:
        if outcome:
            outcomes.append(outcome)
            on_outcome(outcome)

    async def noted(job: Awaitable[RecoveryOutcome | None]) -> None:
        note(await job)

    async def restore_all(database: Database | None, loops: set[str | None]) -> None:
        markers, jobs = Markers(host_folder()), []
        for block in blocks:
            if database and block.name in loops:
                jobs.append(_restore(site, block.name, database, actor, moved))
            elif marker := markers.read(block.location):
                jobs.append(_left_by_another_journal(site, block.name, marker))
        with guard():
            await asyncio.gather(*map(noted, jobs))

    with ExitStack() as stack:
        try:
            database = stack.enter_context(closing(_journal_of(site)))
            open_runs = Journal(database).open_runs()
        except StoreError as error:
            note(RecoveryProblem(None, f"{error}. {_NO_ALL_CLEAR} {error.remedy}"))
            asyncio.run(restore_all(None, set()))
            return Recovery([], outcomes)
        by_loop = Owners(blocks).by_loop(open_runs)
        asyncio.run(restore_all(database, set(by_loop)))
        for problem in _unknown_loops(site, database, by_loop.get(None, [])):
            note(problem)
    return Recovery(open_runs, outcomes)


def keep(site: SiteFile, loop: str, actor: Actor) -> str:
    """Closes a loop's open restore and leaves the loop as it stands. Returns what was closed."""
    blocks, markers = asyncio.run(_blocks_of(site)), Markers(host_folder())
    try:
        message = _accept_its_entries(site, blocks, markers, loop, actor) or "".join(
            drop_the_marker(markers, block) for block in blocks if block.name == loop
        )
    except LoopBusyError as error:
        raise StillRunningError(f"{loop}: {messages.as_stop(error)}") from error
    if not message:
        seen = f"the journal in {site.state_dir} has no open restore for {loop}."
        remedy = f"{Action('recover')} without {Option('keep')} lists those it has."
        raise Stop(Reason.BAD_USAGE, seen, remedy)
    return message


def _journal_of(site: SiteFile) -> Database:
    """Opens the journal, but creates none: the next call would take that for an all-clear."""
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


async def _restore(
    site: SiteFile, loop: str, database: Database, actor: Actor, moved: bool
) -> RecoveryOutcome | None:
    try:
        async with runner_for(site, loop, database, actor) as runner:
            return await runner.recover(moved=moved)
    except FileError as error:  # One PLC's missing secret must not end the other restores.
        return RecoveryProblem(loop, f"{loop}: a restore is open, but {error}")


async def _left_by_another_journal(
    site: SiteFile, loop: str, marker: Marker
) -> RecoveryOutcome | None:
    """Reads whether the loop still holds the values of a run that this journal does not have."""
    keys = site.loop(loop)
    try:
        async with link_of(site, keys.connection) as link:
            block = link.block(loop, keys)
            left = str(left_behind(marker, block, await block.read()) or "")
    except (FileError, LinkError) as error:
        left = f"run {marker.run} in {marker.state_dir} has not finished, and {error}."
        if isinstance(error, LinkError):
            left += f" {messages.as_stop(error).remedy}"
    return RecoveryProblem(loop, f"{loop}: NOT RESTORED: {left}") if left else None


def _unknown_loops(
    site: SiteFile, database: Database, entries: list[OpenRun]
) -> list[RecoveryProblem]:
    return [
        RecoveryProblem(
            loop,
            f"{loop}: a restore is open at {change.location}, but {site.path} has no such "
            f"loop. Add it. {messages.what_to_put_back(change, loop)}",
        )
        for loop in dict.fromkeys(entry.loop for entry in entries)
        for change in Journal(database).open_changes(loop)
    ]


def _accept_its_entries(
    site: SiteFile, blocks: list[Block], markers: Markers, loop: str, actor: Actor
) -> str:
    if not Database.exists_in(site.state_dir):
        return ""
    with closing(Database(site.state_dir)) as database:
        owners, open_runs = Owners(blocks), Journal(database).open_runs()
        entries = [each for each in open_runs if loop in (each.loop, owners.loop_of(each))]
        return accept(database, markers, entries, actor)
