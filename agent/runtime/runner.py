"""Runs jobs on one loop: one at a time, each after any open restore, and each to its end."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import structlog

from agent.controller.block import Block
from agent.controller.cascade import NO_CASCADE, Cascade
from agent.core.reasons import Outcome
from agent.core.remedies import Option
from agent.core.request import Choices, Request
from agent.core.results import Result
from agent.core.valve import VALVE_TEST
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.jobs import apply, apply_messages, tune, undo, valve_test
from agent.runtime.jobs.cascade_warnings import with_new
from agent.runtime.scheduler import Scheduler
from agent.site.schema import AgentSection
from agent.store.audit import BUMPLESS, Actor, Audit
from agent.store.database import Database, StoreError
from agent.store.host_folder import HOST_DIR_VARIABLE, address_of
from agent.store.locks import group_locks, loop_lock
from agent.store.markers import Markers
from agent.store.runs import new_run_id
from agent.tuning.predictions import needs_override
from agent.tuning.proposal import asked_for

T = TypeVar("T")

_DEFAULT_REQUEST = Choices().request()

_log = structlog.get_logger()


class Runner:
    """Runs the jobs of one loop.

    A job reports every failure in its result, outlasts a cancel until the loop is restored, and
    returns once its outcome is on disk.
    """

    def __init__(
        self,
        block: Block,
        database: Database,
        timeouts: AgentSection,
        host_folder: Path | None = None,
        *,
        actor: Actor = BUMPLESS,
        scheduler: Scheduler | None = None,
        cascade: Cascade = NO_CASCADE,
    ) -> None:
        """Takes as `host_folder` one that is shared with processes of another state folder."""
        scheduler, markers = scheduler or Scheduler(), Markers(host_folder)
        self._context = Context(block, database, timeouts, actor.who, scheduler, markers, cascade)
        self.status = self._context.status
        self._block, self._cascade = block, cascade
        self._audit = functools.partial(Audit(database).record, actor, loop=block.name)
        self._proposal_lifetime_s = timeouts.proposal_lifetime_s
        self._state_dir = database.state_dir
        self._host_folder = host_folder
        self._lock_warnings: tuple[str, ...] = ()
        self._is_locked = False

    def abort(self) -> None:
        """Stops the job in hand and any that follows. It never stops a restore."""
        self._context.abort.set()

    @property
    def is_aborted(self) -> bool:
        return self._context.abort.is_set()

    async def tune(
        self, request: Request = _DEFAULT_REQUEST, relay_run: str | None = None
    ) -> Result:
        blank = asked_for(Result(run=new_run_id(), loop=self._block.name), request)

        async def job() -> Result:
            return await tune.tune(self._context, blank, request, relay_run)

        asked = f"method {request.method}, rule {request.rule}, controller {request.controller}"
        return await self._on_record("start", asked, blank, lambda: self._alone(blank, job))

    async def valve_test(self) -> Result:
        """Measures the valve's backlash and stiction in manual. It proposes no settings."""
        blank = Result(run=new_run_id(), loop=self._block.name, method=VALVE_TEST)

        async def job() -> Result:
            return await valve_test.valve_test(self._context, blank)

        asked = f"method {VALVE_TEST}"
        return await self._on_record("start", asked, blank, lambda: self._alone(blank, job))

    async def apply(self, run: str, *, verify: bool = False, allow_high_ms: bool = False) -> Result:
        blank = Result(run=run, loop=self._block.name)

        async def job() -> Result:
            stored = self._context.runs.get(run)
            proposal = apply_messages.proposal_in(stored, self._block)
            assert stored
            apply_messages.check_still_offered(stored, proposal, self._proposal_lifetime_s)
            if not allow_high_ms and (stop := needs_override(proposal)):
                raise stop
            proposal = await self._in_its_cascade(proposal, verify)
            return await apply.apply(self._context, stored, proposal, verify, allow_high_ms)

        options = {"verify": verify, "allow_high_ms": allow_high_ms}
        asked = " ".join(str(Option(name)) for name, is_given in options.items() if is_given)
        return await self._on_record("apply", asked, blank, lambda: self._alone(blank, job))

    async def _in_its_cascade(self, proposal: Result, verify: bool) -> Result:
        """Returns a proposal with its cascade's warnings. Only a check step needs the slaves."""
        context, guard = self._context, self._context.cascade
        if not self._cascade.outermost:
            return proposal
        await guard.read_the_slaves()
        if verify:
            guard.rely_on_the_slaves(context.journal.open_runs())
        warned = await context.with_cascade_warnings(proposal)
        if problem := next(guard.refusals(context.journal.open_runs()), None):
            warned = with_new(warned, [messages.not_tried_in_cascade(problem)])
        for news in warned.warnings[len(proposal.warnings) :]:
            context.status.give_notice(news)  # While an abort still rolls the settings back.
        return warned

    async def rollback(self) -> Result:
        async def job() -> Result:
            # Recovery alone rolls back an apply or a rollback that was cut short.
            unfinished = undo.open_changes(self._context)
            recovered = await self._recover()
            if recovered and recovered.outcome is Outcome.RESTORE_FAILED:
                return recovered
            if recovered and any(change.purpose != "test" for change in unfinished):
                return replace(recovered, outcome=Outcome.ROLLED_BACK, reason=None)
            return await self._after(recovered, blank, lambda: undo.rollback(self._context))

        blank = Result(loop=self._block.name)
        return await self._on_record("rollback", "", blank, job)

    async def recover(self, *, moved: bool = False) -> Result | None:
        """Finishes what a dead process left open. Returns None if there was nothing."""
        blank = Result(loop=self._block.name)
        result = await self._as_job(blank, lambda: self._recover(moved))
        await self._sync_the_store()
        return result

    async def _recover(self, moved: bool = False) -> Result | None:
        was_told = any(change.awaits_a_check for change in undo.open_changes(self._context))
        result = await undo.recover(self._context, moved)
        # The service asks again and again whether the check by hand is done.
        if result and not (was_told and result.restore.check_by_hand):
            is_done = result.outcome is not Outcome.RESTORE_FAILED
            outcome = "restored" if is_done else result.outcome
            self._audit("recover", outcome, result.message, run=result.run)
        return result

    async def _on_record(
        self, action: str, asked: str, blank: Result, job: Callable[[], Awaitable[Result]]
    ) -> Result:
        self._audit(action, "asked", asked, run=blank.run)
        result = (await self._as_job(blank, job)).warned(*self._lock_warnings)
        self._audit(action, result.outcome, result.message, run=result.run)
        await self._sync_the_store()
        return result

    async def _sync_the_store(self) -> None:
        """Waits for the disk, so that no outcome is shown that a power cut could take back."""
        try:
            await self._context.journal.flush()
        except StoreError as error:
            loop = self._block.name
            _log.warning("A power cut could still lose this outcome", loop=loop, cause=str(error))

    async def _alone(self, blank: Result, job: Callable[[], Awaitable[Result]]) -> Result:
        """Runs the job after any open restore, and while no interacting loop is moved."""

        async def locked_job() -> Result:
            if not self._is_locked:
                raise StoreError(f"{self._state_dir} cannot be used (it takes no lock file)")
            with group_locks(self._state_dir, (*self._block.loop.groups, *self._cascade.groups)):
                return await job()

        recovered = await self._recover()
        if recovered and recovered.outcome is Outcome.RESTORE_FAILED:
            return recovered
        return await self._after(recovered, blank, locked_job)

    async def _after(
        self, recovered: Result | None, blank: Result, job: Callable[[], Awaitable[Result]]
    ) -> Result:
        try:
            if not recovered:
                await undo.check_nothing_is_left_behind(self._context)
            result = await job()
        except Exception as error:
            result = _refused(blank, error)
        return result.warned(recovered.message, *recovered.warnings) if recovered else result

    async def _as_job(self, blank: Result, job: Callable[[], Awaitable[T]]) -> T | Result:
        """Runs the job under the loop's locks, as a task of its own that no cancel reaches."""
        try:
            with self._locks():
                return await self._to_the_end(asyncio.ensure_future(job()))
        except Exception as error:
            return _refused(blank, error)

    @contextmanager
    def _locks(self) -> Iterator[None]:
        with ExitStack() as locks:
            self._is_locked = locks.enter_context(loop_lock(self._state_dir, self._block.name))
            address, folder = address_of(self._block.location), self._host_folder
            if not (folder and locks.enter_context(loop_lock(folder, address))):
                locks.enter_context(loop_lock(self._state_dir, address))
                if folder:
                    self._warn_of_no_lock(folder)
            yield

    def _warn_of_no_lock(self, folder: Path) -> None:
        warning = (
            f"{folder} takes no lock file, so nothing keeps a process with another state_dir off "
            f"this loop. Let every account write there, or name a folder in {HOST_DIR_VARIABLE}."
        )
        _log.warning(warning, loop=self._block.name)
        self._lock_warnings = (warning,)

    async def _to_the_end(self, task: asyncio.Future[T]) -> T:
        cancelled = False
        while not task.done():
            try:
                await asyncio.wait([task])
            except asyncio.CancelledError:
                cancelled = True
                self.abort()
        if cancelled:
            raise asyncio.CancelledError
        return task.result()


def _refused(blank: Result, error: Exception) -> Result:
    return blank.stopped(Outcome.REFUSED, messages.as_stop(error), messages.UNTOUCHED)
