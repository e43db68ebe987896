"""Drops old samples. Results, phases, the journal and the audit trail stay for good."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial

from agent.store.applies import Applies
from agent.store.audit import BUMPLESS, Audit
from agent.store.database import Database
from agent.store.runs import Runs

# In small batches, since sampling pauses for each.
_SAMPLES_AT_A_TIME, _PAUSE_S = 2000, 0.05


async def drop_old_samples(database: Database, keep_days: float) -> None:
    """Drops the samples of the tests and of the applies that began over `keep_days` ago."""
    runs, applies = Runs(database), Applies(database)
    moment = datetime.now(UTC) - timedelta(days=keep_days)
    old_tests, old_applies = runs.with_samples_before(moment), applies.with_samples_before(moment)
    for run in old_tests:
        await _in_batches(partial(runs.drop_samples, run))
    for change in old_applies:
        await _in_batches(partial(applies.drop_samples, change))
    if old := {*old_tests, *old_applies.values()}:
        detail = f"Runs older than {keep_days:g} days: {len(old)}."
        Audit(database).record(BUMPLESS, "drop-samples", "done", detail)


async def _in_batches(drop: Callable[[int], int]) -> None:
    dropped = _SAMPLES_AT_A_TIME
    while dropped == _SAMPLES_AT_A_TIME:
        dropped = drop(_SAMPLES_AT_A_TIME)
        await asyncio.sleep(_PAUSE_S)
