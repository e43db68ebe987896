"""Drops old samples. Results, phases, the journal and the audit trail stay for good."""

import asyncio
from datetime import UTC, datetime, timedelta

from agent.store.audit import BUMPLESS, Audit
from agent.store.database import Database
from agent.store.runs import Runs

# In small batches, since sampling pauses for each.
_SAMPLES_AT_A_TIME, _PAUSE_S = 2000, 0.05


async def drop_old_samples(database: Database, keep_days: float) -> None:
    runs = Runs(database)
    old = runs.with_samples_before(datetime.now(UTC) - timedelta(days=keep_days))
    for run in old:
        dropped = _SAMPLES_AT_A_TIME
        while dropped == _SAMPLES_AT_A_TIME:
            dropped = runs.drop_samples(run, _SAMPLES_AT_A_TIME)
            await asyncio.sleep(_PAUSE_S)
    if old:
        detail = f"Runs older than {keep_days:g} days: {len(old)}."
        Audit(database).record(BUMPLESS, "drop-samples", "done", detail)
