"""Closes a loop's open restore at an engineer's word, and leaves the loop as it stands."""

from collections.abc import Sequence
from contextlib import ExitStack

from agent.controller.block import Block
from agent.core.reasons import Outcome, Reason
from agent.core.results import Result
from agent.runtime import messages
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from agent.store.host_folder import address_of, host_folder
from agent.store.journal import Journal, OpenRun
from agent.store.locks import loop_lock
from agent.store.markers import Markers
from agent.store.runs import Runs


def accept(database: Database, markers: Markers, entries: Sequence[OpenRun], actor: Actor) -> str:
    """Closes the entries and says so. Raises LoopBusyError while a run is still at work."""
    journal, runs, told = Journal(database, markers=markers), Runs(database), []
    with ExitStack() as locks:
        for loop in {entry.loop for entry in entries}:
            locks.enter_context(loop_lock(database.state_dir, loop))
            for change in journal.open_changes(loop):
                journal.close(change, "accepted")
                message = f"{loop}: run {change.run} is closed, with the loop accepted as it stood."
                Audit(database).record(
                    actor, "recover", "accepted", message, loop=loop, run=change.run
                )
                if change.purpose == "test" and (run := runs.get(change.run)):
                    ending = Result(
                        run=run.id,
                        loop=loop,
                        message=message,
                        outcome=Outcome.ABORTED,
                        reason=Reason.INTERRUPTED,
                    )
                    runs.save_result(run.id, messages.recovered_run(run, ending).as_json())
                told.append(message)
    return "\n".join(told)


def drop_the_marker(markers: Markers, block: Block) -> str:
    """Accepts a loop whose run's journal is lost or elsewhere, and says so if there was one."""
    with loop_lock(host_folder(), address_of(block.location)):
        if (marker := markers.read(block.location)) is None:
            return ""
        markers.remove(block.location, marker.run)
    return f"{block.name}: run {marker.run} no longer blocks the loop, which stays as it stands."
