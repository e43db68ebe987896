"""Reads a loop's last run from the store, so that a proposal survives a restart."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

from agent.controller.block import Block
from agent.core.reasons import Outcome, Stop
from agent.core.results import Result
from agent.runtime.jobs.apply_messages import expiry_of
from agent.runtime.jobs.cascade_warnings import slave_changes
from agent.runtime.jobs.same_loop import check_same_loop
from agent.store.database import Database
from agent.store.journal import Journal
from agent.store.runs import Runs, StoredRun


@dataclass(frozen=True)
class LastRun:
    """Holds a loop's newest run, and whether its settings are still on offer."""

    run: StoredRun | None = None
    result: Result | None = None
    message: str = "No test has been run on this loop."
    expires: datetime | None = None
    """Set while the newest run's settings are on offer."""
    can_roll_back: bool = False

    @property
    def proposal(self) -> Result | None:
        return self.result if self.expires else None

    @property
    def is_out_of_date(self) -> bool:
        return self.expires is not None and self.expires <= datetime.now(UTC)

    def withdrawn(self, why: str) -> "LastRun":
        assert self.run
        message = f"{self.run.loop}: the proposal of run {self.run.id} {why}."
        return replace(self, message=message, expires=None)


def read_last_run(database: Database, block: Block, lifetime_s: float) -> LastRun:
    """Returns the loop's newest run. A proposal that cannot be applied is withdrawn."""
    run = Runs(database).newest(block.name)
    if run is None:
        return LastRun()
    last = LastRun(run, can_roll_back=_can_roll_back(database, block))
    if run.result is None:
        return replace(last, message=f"{run.loop}: run {run.id} has not finished.")
    result = Result.from_json(run.result)
    last = replace(last, result=result, message=result.message)
    if result.outcome is not Outcome.PROPOSED:
        return last
    if run.discarded_at:
        return last.withdrawn("was discarded")
    if run.location != block.location:
        return last.withdrawn("is for a loop at another address")
    try:
        check_same_loop(Runs(database), run, block.loop)
    except Stop:
        return last.withdrawn("is withdrawn, since the loop has changed in the site file")
    if Journal(database).has_tried_to_apply(run.id):
        return last.withdrawn("is withdrawn, since its apply did not finish")
    last = replace(last, result=result.warned(*slave_changes(database, result)))
    last = replace(last, expires=expiry_of(run, result, lifetime_s))
    return last.withdrawn("has expired") if last.is_out_of_date else last


def _can_roll_back(database: Database, block: Block) -> bool:
    applied = Journal(database).last_apply(block.name)
    run = Runs(database).get(applied.run) if applied else None
    if run is None or run.location != block.location:
        return False
    return run.result is None or run.result["outcome"] != Outcome.ROLLED_BACK
