"""Stores what each apply saw: its samples, its phases and its check step.

They belong to the apply's journal entry, since a run may be applied more than once.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from datetime import datetime

from agent.core.check_step import CheckStep, PredictedStep
from agent.core.features import Verification
from agent.store.database import Database, timestamp


@dataclass(frozen=True)
class PastApply:
    """Holds one apply as it is on record, but for its samples."""

    change: int
    """Its row in the journal."""
    stopped_by: str | None
    """What was seen, if the apply was stopped."""
    phases: tuple[tuple[float, str], ...]
    check_step: CheckStep | None


class Applies:
    """Writes and reads the records of applies. One from before store format 6 has none."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def add(
        self,
        change: int,
        phases: Iterable[tuple[float, str]],
        check_step: CheckStep | None,
        stopped_by: str | None,
    ) -> None:
        step = json.dumps(asdict(replace(check_step, predicted=None))) if check_step else None
        predicted = check_step.predicted if check_step else None
        curve = json.dumps({"time_s": predicted.time_s, "pv": predicted.pv}) if predicted else None
        with self._database.transaction() as connection:
            connection.execute(
                "INSERT INTO applies VALUES (?, ?, ?, ?, ?)",
                (change, stopped_by, json.dumps(list(phases)), step, curve),
            )

    def save_samples(self, change: int, samples: Iterable[tuple[float, ...]]) -> None:
        with self._database.transaction() as connection:
            connection.executemany(
                "INSERT INTO apply_samples VALUES (?, ?, ?, ?, ?)",
                ((change, *row) for row in samples),
            )

    def of_run(self, run: str) -> list[PastApply]:
        """Returns a run's applies, oldest first."""
        query = (
            "SELECT applies.* FROM applies JOIN changes ON changes.id = change"
            " WHERE run = ? ORDER BY change"
        )
        return [
            PastApply(
                row["change"],
                row["stopped_by"],
                tuple((at_s, phase) for at_s, phase in json.loads(row["phases"])),
                _check_step(row["check_step"], row["predicted"]),
            )
            for row in self._database.rows(query, run)
        ]

    def samples(self, change: int) -> list[tuple[float, float, float, float]]:
        """Returns rows of time, PV, setpoint and output."""
        query = "SELECT time_s, pv, sp, op FROM apply_samples WHERE change = ? ORDER BY rowid"
        return [tuple(row) for row in self._database.stream(query, change)]

    def with_samples_before(self, moment: datetime) -> dict[int, str]:
        """Returns the run of each apply that began before a moment and still has samples."""
        query = (
            "SELECT id, run FROM changes WHERE opened_at < ?"
            " AND EXISTS (SELECT 1 FROM apply_samples WHERE change = changes.id)"
        )
        return {row["id"]: row["run"] for row in self._database.rows(query, timestamp(moment))}

    def drop_samples(self, change: int, max_rows: int) -> int:
        """Deletes up to `max_rows` samples, and the predicted curve. Returns how many went."""
        with self._database.transaction() as connection:
            connection.execute("UPDATE applies SET predicted = NULL WHERE change = ?", (change,))
            return connection.execute(
                "DELETE FROM apply_samples WHERE rowid IN"
                " (SELECT rowid FROM apply_samples WHERE change = ? LIMIT ?)",
                (change, max_rows),
            ).rowcount


def _check_step(step_json: str | None, curve_json: str | None) -> CheckStep | None:
    if step_json is None:
        return None
    step, curve = json.loads(step_json), json.loads(curve_json or "null")
    step["measured"] = Verification(**step["measured"]) if step["measured"] else None
    step["predicted"] = PredictedStep(tuple(curve["time_s"]), tuple(curve["pv"])) if curve else None
    return CheckStep(**step)
