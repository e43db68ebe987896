"""Retunes a loop of the running service: the design goes to a worker, and can be aborted."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeVar, TypeVarTuple

from agent.core.request import Choices
from agent.core.results import Result
from agent.runtime import messages
from agent.runtime.jobs.apply_messages import expiry_of
from agent.runtime.jobs.cascade_warnings import review, with_new
from agent.runtime.jobs.retune import proposal_from, refusal, store_retune
from agent.runtime.jobs.same_loop import check_same_loop
from agent.service.commands import Command
from agent.site.schema import Loop
from agent.store.audit import Actor, Audit
from agent.store.database import Database, StoreError
from agent.store.runs import Runs, StoredRun

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Retuning:
    """Runs one retune. It reports every failure in its result, and then stores no run."""

    def __init__(
        self,
        database: Database,
        workers: Executor | None,
        loops: Mapping[str, Loop],
        lifetime_s: float,
    ) -> None:
        """Takes as `loops` the loop and its slaves."""
        self._database, self._workers = database, workers
        self._runs, self._loops, self._lifetime_s = Runs(database), loops, lifetime_s
        self._aborted = asyncio.Event()

    def abort(self) -> None:
        self._aborted.set()

    async def run(self, source: StoredRun, choices: Choices, actor: Actor) -> Result:
        try:
            result = await self._designed(source, choices)
            store_retune(self._runs, source, self._loops[source.loop], result)
        except Exception as error:
            result = refusal(source, messages.as_stop(error))
        Audit(self._database).record(
            actor, Command.RETUNE, result.outcome, result.message, loop=source.loop, run=result.run
        )
        with suppress(StoreError):  # The proposal is stored, and only a power cut could lose it.
            await self._database.flush()
        return result

    async def _designed(self, source: StoredRun, choices: Choices) -> Result:
        loop = self._loops[source.loop]
        warnings = check_same_loop(self._runs, source, loop)
        result = await self._computed(proposal_from, source, loop, choices, warnings)
        if loop.master or len(self._loops) > 1:
            found = review(self._database, self._loops, result)
            result = with_new(result, await self._computed(found.warnings))
        return self._with_its_age(result)

    async def _computed(self, function: Callable[[*Ts], T], *args: *Ts) -> T:
        work = asyncio.get_running_loop().run_in_executor(self._workers, function, *args)
        abort = asyncio.ensure_future(self._aborted.wait())
        await asyncio.wait((work, abort), return_when=asyncio.FIRST_COMPLETED)
        abort.cancel()
        if work.cancel():
            raise messages.interrupted("Ask again when you are ready.")
        return work.result()

    def _with_its_age(self, result: Result) -> Result:
        """Warns of a test whose own proposal has expired, since an HMI shows only the new date."""
        test = self._runs.get(result.source_run or "")
        if not (test and test.result):
            return result
        if expiry_of(test, Result.from_json(test.result), self._lifetime_s) > datetime.now(UTC):
            return result
        return result.warned(
            f"These settings rest on a run of {test.started_at[:10]}. If the plant has changed "
            "since, test it again."
        )
