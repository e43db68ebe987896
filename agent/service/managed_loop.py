"""One loop of the service: its job in hand, and what it shows between jobs.

Each job gets a runner of its own. The station follows that runner's states, but comes to rest only
when the job has ended and its result is stored, so that the next command can follow at once.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import structlog

from agent.controller.block import Block
from agent.core.reasons import Reason
from agent.core.results import Outcome, Result
from agent.runtime.lifecycle import State
from agent.runtime.restore.open_restores import Owners
from agent.runtime.runner import Runner
from agent.runtime.scheduler import Scheduler
from agent.service.last_run import LastRun, read_last_run
from agent.service.poller import Poller
from agent.service.progress import progress
from agent.site.schema import AgentSection
from agent.store.audit import BUMPLESS, Actor
from agent.store.database import Database, StoreError
from agent.store.journal import Journal
from agent.store.markers import Markers

Job = Callable[[Runner], Awaitable[Result | None]]

_AT_REST = (State.IDLE, State.PROPOSED, State.RESTORE_FAILED)
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 30.0
_WHILE = {
    State.CHECKING: "Checking the loop. Nothing has been changed yet.",
    State.TESTING: "Testing. Abort stops the test and restores the loop.",
    State.RESTORING: "Putting the original settings back.",
    State.APPLYING: "Writing the new settings. Abort puts the old ones back.",
    State.VERIFYING: "Watching the loop under the new settings. Abort puts the old ones back.",
}

_log = structlog.get_logger()


@dataclass(frozen=True)
class LoopView:
    """What a loop shows now."""

    state: State
    message: str
    reason: Reason | None = None
    warnings: tuple[str, ...] = ()
    phase: str = ""
    progress: int = 0
    elapsed_s: int = 0


@dataclass
class SharedResources:
    """What all the stations of a service have in common."""

    database: Database
    timeouts: AgentSection
    host_folder: Path | None = None
    scheduler: Scheduler = field(default_factory=Scheduler)
    on_change: list[Callable[["ManagedLoop", State], None]] = field(default_factory=list)
    """Each gets the state before."""
    on_result: list[Callable[[Result], None]] = field(default_factory=list)
    on_sample: list[Callable[[float], None]] = field(default_factory=list)
    """Each gets the seconds by which a sample was late."""


class ManagedLoop:
    def __init__(self, block: Block, poller: Poller, shared: SharedResources) -> None:
        self.name, self.block, self.poller = block.name, block, poller
        self.state = State.IDLE
        self.past = LastRun()
        self.task: asyncio.Task[None] | None = None
        self._shared = shared
        self._journal = Journal(shared.database, markers=Markers(shared.host_folder))
        self._clock = asyncio.get_running_loop().time
        self._runner: Runner | None = None
        self._began_s = 0.0
        self._told = LoopView(State.IDLE, self.past.message)
        self._retry_at_s = self._retry_s = 0.0
        self._restored_run: str | None = None
        self._was_open = False
        self.refresh()

    @property
    def is_busy(self) -> bool:
        return self.state not in _AT_REST

    @property
    def view(self) -> LoopView:
        if self.is_busy:
            assert self._runner
            status, elapsed_s = self._runner.status, self._clock() - self._began_s
            done = progress(self.state, status, elapsed_s, self.block.loop.limits.max_duration_s)
            message = f"{self.name}: {_WHILE[self.state]}"
            return LoopView(
                self.state, message, None, status.notices, status.phase, done, int(elapsed_s)
            )
        if self.state is State.IDLE and (problem := self.poller.problem):
            return LoopView(self.state, f"{self.name}: {problem}", problem.reason)
        return self._told

    def begin(self, state: State | None, actor: Actor, job: Job) -> None:
        """A recovery may find nothing to do, and so has no `state` to show yet."""
        shared = self._shared
        runner = self._runner = Runner(
            self.block, shared.database, shared.timeouts, shared.host_folder,
            actor=actor, scheduler=shared.scheduler,
        )  # fmt: skip
        runner.status.on_state, runner.status.on_sample = self._follow, self._note_sample
        self._began_s = self._clock()
        self.task = asyncio.ensure_future(self._run(runner, job))
        if state is State.CHECKING and self.past.proposal:
            self.past = self.past.withdrawn("is withdrawn for a new test")
        if state:
            self._enter(state)

    def abort(self) -> None:
        if self._runner:
            self._runner.abort()

    def refresh(self) -> None:
        """After something other than a job of ours has changed the store."""
        if self.task or self.state is State.RESTORE_FAILED:
            return
        before, self.past = self.past, self._read_past()
        if self.past != before:
            result = self.past.result
            is_its_own = result is not None and result.message == self.past.message
            self._rest(result if result and is_its_own else Result(message=self.past.message))

    def tend(self, open_run: str | None, *, at_once: bool = False) -> None:
        """Sees to it that an open restore gets done, whoever left it."""
        if self.task:
            return
        has_failed = self.state is State.RESTORE_FAILED
        if open_run is None:
            if has_failed and self._was_open:
                self.past = self._read_past()
                self._rest(
                    Result(message=f"{self.name}: `bumpless recover` has closed its open run.")
                )
        elif open_run == self._restored_run:
            self._close_the_entry()
        elif not has_failed or (self.block.latest and (at_once or self._is_retry_due)):
            self.begin(None, BUMPLESS, Runner.recover)

    @property
    def _is_retry_due(self) -> bool:
        return self._clock() >= self._retry_at_s

    async def _run(self, runner: Runner, job: Job) -> None:
        result = await job(runner)
        with suppress(StoreError):  # No outcome is shown that a power cut could still take back.
            await self._journal.flush()
        self.task = None
        if not self.is_busy and (result is None or result.outcome is Outcome.REFUSED):
            self._runner = None  # A recovery that found the loop in another process's hands.
            return
        assert result
        self.past = self._read_past()
        if result.outcome is Outcome.RESTORE_FAILED:
            self._latch(result)
        else:
            self._note_whether_restored(result)
            self._rest(result)
        self._runner = None
        for listener in self._shared.on_result:
            listener(result)

    def _follow(self, state: State) -> None:
        if state not in _AT_REST and self.state is not State.RESTORE_FAILED:
            self._enter(state)

    def _rest(self, result: Result) -> None:
        state = State.PROPOSED if self.past.proposal else State.IDLE
        done = 100 if state is State.PROPOSED or result.outcome is Outcome.APPLIED else 0
        self._told = LoopView(state, result.message, result.reason, result.warnings, progress=done)
        self._retry_s = 0.0
        _log.info(result.message, loop=self.name, state=state.value)
        self._enter(state)

    def _latch(self, result: Result) -> None:
        self._retry_s = min(2 * self._retry_s or _FIRST_RETRY_S, _LONGEST_RETRY_S)
        self._retry_at_s = self._clock() + self._retry_s
        self._was_open = self._open_run() is not None
        doing = "looking for that" if result.check_by_hand else "trying"
        message = result.message + f" The service keeps {doing}." * self._was_open
        self._told = LoopView(State.RESTORE_FAILED, message, result.reason, result.warnings)
        _log.error(message, loop=self.name, state=State.RESTORE_FAILED.value)
        self._enter(State.RESTORE_FAILED)

    def _enter(self, state: State) -> None:
        before, self.state = self.state, state
        if state is not before:
            for listener in self._shared.on_change:
                listener(self, before)

    def _note_whether_restored(self, result: Result) -> None:
        """On a full disk its entry stays open. Restoring it again would fight the operator."""
        is_restored = result.outcome is not Outcome.REFUSED and result.run == self._open_run()
        self._restored_run = result.run if is_restored else None

    def _close_the_entry(self) -> None:
        with suppress(StoreError):
            for change in self._journal.open_changes():
                if change.run == self._restored_run:
                    self._journal.close(change, "restored")
            self._restored_run = None

    def _open_run(self) -> str | None:
        with suppress(StoreError):
            entries = Owners([self.block]).by_loop(self._journal.open_runs())
            return entries[self.name][0].run if self.name in entries else None
        return None

    def _read_past(self) -> LastRun:
        shared = self._shared
        try:
            return read_last_run(shared.database, self.block, shared.timeouts.proposal_lifetime_s)
        except (StoreError, ValueError) as error:
            message = f"{self.name}: its last run cannot be read ({str(error)[:200]})."
            return replace(self.past, message=message, expires=None)

    def _note_sample(self, late_s: float) -> None:
        """A sample that is later than the next was due has cost that one too."""
        period_s = self.block.loop.sample_time_s
        for skipped in range(min(int(late_s / period_s), 100) + 1):
            for listener in self._shared.on_sample:
                listener(late_s - skipped * period_s)
