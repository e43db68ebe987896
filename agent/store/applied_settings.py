"""Finds the settings that an apply or a rollback has left in a loop."""

from agent.core.results import Result
from agent.lti.settings import Settings
from agent.store.database import Database
from agent.store.runs import Runs

_LAST_CHANGE = (
    "SELECT run, purpose FROM changes JOIN runs ON runs.id = run"
    " WHERE loop = ? AND closed_at >= ? AND (ending = 'kept' OR purpose = 'rollback')"
    " ORDER BY changes.id DESC LIMIT 1"
)


def settings_written_since(database: Database, loop: str, moment: str) -> Settings | None:
    """Returns what the last apply or rollback left, or None if there was none since `moment`."""
    for row in database.rows(_LAST_CHANGE, loop, moment):
        run = Runs(database).get(row["run"])
        if run and run.result:
            result = Result.from_json(run.result)
            return result.settings if row["purpose"] == "apply" else result.old.settings
    return None
