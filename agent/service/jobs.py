"""Runs one job on a site's loop, start to finish: a test, a retune, an apply or a rollback.

Each call opens the store and the connection, runs an event loop of its own, and returns once the
loop is restored. A running service starts its jobs through agent.service.dispatcher instead.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, closing
from dataclasses import asdict, dataclass, replace
from typing import TypeVar

from agent.controller.cascade import NO_CASCADE, Cascade
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Choices, Method, Request
from agent.core.results import Result
from agent.core.samples import Trace
from agent.runtime.connections import blocks_of, links_of
from agent.runtime.jobs import retune as retuning
from agent.runtime.jobs.cascade_warnings import with_cascade_warnings
from agent.runtime.runner import Runner
from agent.runtime.status import Attendant, unattended
from agent.service.queries import no_such_run
from agent.site.cascades import CascadeTree
from agent.site.loader import SiteFile
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from agent.store.host_folder import host_folder
from agent.store.runs import Runs, StoredRun

T = TypeVar("T")


@dataclass(frozen=True)
class ApplyOptions:
    """Says how a proposal is to be applied."""

    verify: bool = False
    allow_high_ms: bool = False


@dataclass(frozen=True)
class FinishedTest:
    """Holds the result of a tune or a valve test, and the samples of its test."""

    result: Result
    trace: Trace


def tune_request(choices: Choices, relay_run: str | None = None) -> Request:
    """Completes the choices for a test. To go on from a stored relay test implies kappa."""
    if relay_run and choices.method not in (None, Method.KAPPA):
        seen = f"{Option('relay_run')} is for {Option('method', Method.KAPPA)}."
        raise Stop(Reason.BAD_USAGE, seen, "Leave out one of the two.")
    return (replace(choices, method=Method.KAPPA) if relay_run else choices).request()


@dataclass(frozen=True)
class SiteJobs:
    """Runs jobs on a site for one actor. A job's own failure is in its result, and not raised."""

    site: SiteFile
    actor: Actor
    attendant: Attendant = unattended

    def tune(
        self,
        loop: str,
        request: Request,
        relay_run: str | None = None,
        then_apply: ApplyOptions | None = None,
    ) -> FinishedTest:
        """Tests the loop, restores it and proposes settings, which it may go on to apply."""

        async def job(runner: Runner) -> FinishedTest:
            result, trace = await runner.tune(request, relay_run), runner.status.trace
            if then_apply and result.run and result.outcome is Outcome.PROPOSED:
                result = await runner.apply(result.run, **asdict(then_apply))
            return FinishedTest(result, trace)

        return self._run(loop, job, with_cascade=True)

    def valve_test(self, loop: str) -> FinishedTest:
        """Measures the valve's backlash and stiction in manual, and restores the loop."""

        async def job(runner: Runner) -> FinishedTest:
            return FinishedTest(await runner.valve_test(), runner.status.trace)

        return self._run(loop, job, with_cascade=True)

    def retune(self, run_id: str, choices: Choices, also: Sequence[str] = ()) -> Result:
        """Proposes other settings from a stored run, as a new run. It connects to nothing."""
        run, *others = map(self._stored_run, (run_id, *also))
        with closing(Database(self.site.state_dir)) as database:
            result = retuning.retune(Runs(database), run, self.site.loop(run.loop), choices, others)
            result = with_cascade_warnings(database, self.site.site.loops, result)
            told = "retune", result.outcome, result.message
            Audit(database).record(self.actor, *told, loop=run.loop, run=result.run)
        return result

    def apply(self, run_id: str, options: ApplyOptions) -> Result:
        """Writes a run's proposal and monitors the loop. On trouble it rolls back."""
        loop = self._stored_run(run_id).loop
        return self._run(
            loop, lambda runner: runner.apply(run_id, **asdict(options)), with_cascade=True
        )

    def rollback(self, loop: str) -> Result:
        """Puts back the settings from before the loop's last apply."""
        return self._run(loop, Runner.rollback, with_cascade=False)

    def _stored_run(self, run_id: str) -> StoredRun:
        with closing(Database(self.site.state_dir)) as database:
            if run := Runs(database).get(run_id):
                return run
        raise no_such_run(self.site, run_id)

    def _run(self, loop: str, job: Callable[[Runner], Awaitable[T]], *, with_cascade: bool) -> T:
        async def attended(database: Database) -> T:
            async with runner_for(
                self.site, loop, database, self.actor, with_cascade=with_cascade
            ) as runner:
                with self.attendant(runner.status, runner.abort):
                    return await job(runner)

        self.site.loop(loop)  # A wrong name must not create a store.
        with closing(Database(self.site.state_dir)) as database:
            return asyncio.run(attended(database))


@asynccontextmanager
async def runner_for(
    site: SiteFile, loop: str, database: Database, actor: Actor, *, with_cascade: bool = False
) -> AsyncIterator[Runner]:
    """Yields a runner on the loop's connection, which a hung disk cannot hold up.

    Only a test or an apply runs `with_cascade`: no restore may need another loop's connection.
    """
    database.sync_in_the_background()
    tree = CascadeTree(site.site.loops)
    names = (loop, *tree.relatives_of(loop)) if with_cascade else (loop,)
    loops = {name: site.loop(name) for name in names}
    async with links_of(site, loops.values()) as links:
        blocks = blocks_of(loops, links)
        cascade = Cascade.around(loop, tree, blocks) if with_cascade else NO_CASCADE
        yield Runner(
            blocks[loop], database, site.site.agent, host_folder(), actor=actor, cascade=cascade
        )
