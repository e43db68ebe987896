"""Manages one loop of the service: its running job, and what it shows between jobs.

Each job gets a runner of its own. The managed loop follows that runner's states, but shows Idle,
Proposed or RestoreFailed only once the job has ended and its result is stored, so that the next
command can follow at once. Its state changes only by the events of agent.runtime.lifecycle.

A retune or another process can replace a proposal at a moment's notice. The managed loop then keeps
track of who has been shown the new one, so that no one applies it in mistake for the old.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import structlog

from agent.controller.block import Block
from agent.controller.cascade import NO_CASCADE, Cascade
from agent.core.reasons import Outcome, Reason
from agent.core.remedies import Action
from agent.core.request import Choices
from agent.core.results import Result
from agent.runtime.lifecycle import BETWEEN_JOBS, Event, State, after, route
from agent.runtime.restore.open_restores import Owners
from agent.runtime.runner import Runner
from agent.runtime.scheduler import Scheduler
from agent.service.last_run import LastRun, read_last_run
from agent.service.poller import Poller
from agent.service.progress import progress
from agent.service.retuning import Retuning
from agent.site.schema import AgentSection
from agent.store.audit import BUMPLESS, Actor
from agent.store.database import Database, StoreError
from agent.store.journal import Journal
from agent.store.markers import Markers
from agent.store.runs import StoredRun

Job = Callable[[Runner], Awaitable[Result | None]]

_FIRST_RETRY_S, _MAX_RETRY_S = 2.0, 30.0
_JOB_MESSAGES = {
    State.CHECKING: "Checking the loop. Nothing has been changed yet.",
    State.TESTING: "Testing. Abort stops the test and restores the loop.",
    State.RESTORING: "Putting the original settings back.",
    State.APPLYING: "Writing the new settings. Abort puts the old ones back.",
    State.VERIFYING: "Watching the loop under the new settings. Abort puts the old ones back.",
    State.RETUNING: "Designing other settings from the last run. The plant is not touched.",
}

_log = structlog.get_logger()


@dataclass(frozen=True)
class LoopView:
    """Holds what a loop shows at one moment."""

    state: State
    message: str
    reason: Reason | None = None
    warnings: tuple[str, ...] = ()
    phase: str = ""
    progress: int = 0
    elapsed_s: int = 0


@dataclass
class SharedResources:
    """Holds what the loops of a service share, and the listeners to all of them."""

    database: Database
    timeouts: AgentSection
    host_folder: Path | None = None
    scheduler: Scheduler = field(default_factory=Scheduler)
    monitor_worker: Executor | None = None
    """Where monitoring's work is done. Without it nothing is recorded."""
    on_change: list[Callable[["ManagedLoop", State], None]] = field(default_factory=list)
    """Each gets the state before."""
    on_result: list[Callable[[Result], None]] = field(default_factory=list)
    on_sample: list[Callable[[float], None]] = field(default_factory=list)
    """Each gets the seconds by which a sample was late."""


class ManagedLoop:
    """Runs one job at a time on a loop, and keeps retrying a restore that has failed."""

    def __init__(
        self, block: Block, poller: Poller, shared: SharedResources, cascade: Cascade = NO_CASCADE
    ) -> None:
        self.name, self.block, self.poller = block.name, block, poller
        self.cascade, self.groups = cascade, {*block.loop.groups, *cascade.groups}
        self.last_run = LastRun()
        self.task: asyncio.Task[None] | None = None
        self._state = State.IDLE
        self._shared = shared
        self._journal = Journal(shared.database, markers=Markers(shared.host_folder))
        self._clock = asyncio.get_running_loop().time
        self._runner: Runner | None = None
        self._runner_state = State.IDLE
        self._retuning: Retuning | None = None
        self._shown_to: set[Actor] | None = None
        """Who knows of a proposal that has replaced another. None for any other proposal."""
        self._began_s = 0.0
        self._last_view = LoopView(State.IDLE, self.last_run.message)
        self._retry_at_s = self._retry_s = 0.0
        self._restored_run: str | None = None
        self._was_open = False
        self.refresh()

    @property
    def state(self) -> State:
        return self._state

    @property
    def is_busy(self) -> bool:
        return self.state not in BETWEEN_JOBS

    @property
    def view(self) -> LoopView:
        if self.is_busy:
            message = f"{self.name}: {_JOB_MESSAGES[self.state]}"
            elapsed_s = self._clock() - self._began_s
            if self.state is State.RETUNING:
                return LoopView(self.state, message, phase="Designing", elapsed_s=int(elapsed_s))
            assert self._runner
            status = self._runner.status
            done = progress(self.state, status, elapsed_s, self.block.loop.limits.max_duration_s)
            return LoopView(
                self.state, message, None, status.notices, status.phase, done, int(elapsed_s)
            )
        if self.state is State.IDLE and (problem := self.poller.problem_of(self.block)):
            return LoopView(self.state, f"{self.name}: {problem}", problem.reason)
        return self._last_view

    def begin(self, event: Event | None, actor: Actor, job: Job) -> None:
        """Starts a job. A recovery may find nothing to do, and so has no `event` of its own."""
        shared = self._shared
        runner = self._runner = Runner(
            self.block, shared.database, shared.timeouts, shared.host_folder,
            actor=actor, scheduler=shared.scheduler, cascade=self.cascade,
        )  # fmt: skip
        runner.status.subscribe(self._follow, self._note_sample)
        self._began_s = self._clock()
        self.task = asyncio.ensure_future(self._run(runner, job))
        if event is Event.START and self.last_run.proposal:
            self.last_run = self.last_run.withdrawn("is withdrawn for a new test")
        if event:
            self._on(event)

    def retune(self, actor: Actor, source: StoredRun, choices: Choices) -> None:
        """Starts a design from a stored run. Any proposal stands until that has given another."""
        shared = self._shared
        loops = {each.name: each.loop for each in (self.block, *self.cascade.slaves)}
        retuning = self._retuning = Retuning(
            shared.database, shared.scheduler.fits, loops, shared.timeouts.proposal_lifetime_s
        )
        self._began_s = self._clock()
        self.task = asyncio.ensure_future(self._retune(retuning.run(source, choices, actor), actor))
        self._on(Event.RETUNE)

    def abort(self) -> None:
        if job := self._runner or self._retuning:
            job.abort()

    def is_news_to(self, actor: Actor) -> bool:
        """Tells whether the proposal has replaced another, which this user may still be seeing."""
        return self._shown_to is not None and actor not in self._shown_to

    def note_shown(self, actor: Actor, run: str | None) -> None:
        proposal = self.last_run.proposal
        if self._shown_to is not None and proposal and proposal.run == run:
            self._shown_to.add(actor)

    def refresh(self) -> None:
        """Reads the last run again, after something other than its own job changed the store."""
        if self.task or self.state is State.RESTORE_FAILED:
            return
        before = self.last_run
        self._update_last_run()
        if self.last_run != before:
            result = self.last_run.result
            is_its_own = result is not None and result.message == self.last_run.message
            self._show_outcome(
                result if result and is_its_own else Result(message=self.last_run.message)
            )

    def ensure_restored(self, open_run: str | None, *, at_once: bool = False) -> None:
        """Starts or retries the restore of the loop's open run, whoever left it."""
        if self.task:
            return
        has_failed = self.state is State.RESTORE_FAILED
        if open_run is None:
            if has_failed and self._was_open:
                self._update_last_run()
                self._show_outcome(
                    Result(message=f"{self.name}: {Action('recover')} has closed its open run.")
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
        self.task = None
        if not self.is_busy and (result is None or result.outcome is Outcome.REFUSED):
            self._runner = None  # A recovery that found the loop in another process's hands.
            return
        assert result
        self._update_last_run(own_run=result.run)
        if result.outcome is Outcome.RESTORE_FAILED:
            self._latch(result)
        else:
            self._note_whether_restored(result)
            self._show_outcome(result)
        self._runner = None
        for listener in self._shared.on_result:
            listener(result)

    async def _retune(self, retuning: Awaitable[Result], actor: Actor) -> None:
        result = await retuning
        self.task = self._retuning = None
        self._update_last_run()
        self.note_shown(actor, result.run)
        standing = self.last_run.proposal
        if standing and standing.run != result.run:
            message = f"{result.message} The proposal on offer is that of run {standing.run}."
            self._show_outcome(replace(result, message=message, warnings=standing.warnings))
        else:
            self._show_outcome(result)
        for listener in self._shared.on_result:
            listener(result)

    def _update_last_run(self, own_run: str | None = None) -> None:
        """Reads the last run. `own_run` is that of a test, which no one can have missed."""
        before, self.last_run = self.last_run, self._read_last_run()
        if (run := self.last_run.run) and before.run and run.id != before.run.id:
            had_settings = bool(before.result and before.result.settings)
            self._shown_to = set() if had_settings and run.id != own_run else None

    def _follow(self, state: State) -> None:
        before, self._runner_state = self._runner_state, state
        # The profile check of a saved recording is a test to the runner, and part of the apply.
        if self.state is State.APPLYING and {before, state} & {State.CHECKING, State.TESTING}:
            return
        if state not in BETWEEN_JOBS and self.state is not State.RESTORE_FAILED:
            self._move_to(state)

    def _show_outcome(self, result: Result) -> None:
        state = State.PROPOSED if self.last_run.proposal else State.IDLE
        done = 100 if state is State.PROPOSED or result.outcome is Outcome.APPLIED else 0
        self._last_view = LoopView(
            state, result.message, result.reason, result.warnings, progress=done
        )
        self._retry_s = 0.0
        _log.info(result.message, loop=self.name, state=state.value)
        self._move_to(state)

    def _latch(self, result: Result) -> None:
        self._retry_s = min(2 * self._retry_s or _FIRST_RETRY_S, _MAX_RETRY_S)
        self._retry_at_s = self._clock() + self._retry_s
        self._was_open = self._open_run() is not None
        doing = "looking for that" if result.restore.check_by_hand else "trying"
        message = result.message + f" The service keeps {doing}." * self._was_open
        self._last_view = LoopView(State.RESTORE_FAILED, message, result.reason, result.warnings)
        _log.error(message, loop=self.name, state=State.RESTORE_FAILED.value)
        self._move_to(State.RESTORE_FAILED)

    def _move_to(self, state: State) -> None:
        self._on(*route(self._state, state))

    def _on(self, *events: Event) -> None:
        """Takes the events through the lifecycle table, and tells the listeners where they led."""
        before, self._state = self._state, functools.reduce(after, events, self._state)
        if self._state is not before:
            for listener in self._shared.on_change:
                listener(self, before)

    def _note_whether_restored(self, result: Result) -> None:
        """Remembers a restored run whose entry a full disk kept open, so as not to repeat it."""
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

    def _read_last_run(self) -> LastRun:
        shared = self._shared
        try:
            return read_last_run(shared.database, self.block, shared.timeouts.proposal_lifetime_s)
        except (StoreError, ValueError) as error:
            message = f"{self.name}: its last run cannot be read ({str(error)[:200]})."
            return replace(self.last_run, message=message, expires=None)

    def _note_sample(self, late_s: float) -> None:
        """Reports a sample's lateness, and that of each later one which it made us miss."""
        period_s = self.block.loop.sample_time_s
        self.poller.expect_a_sample(self.name, self._clock() + period_s - late_s % period_s)
        for skipped in range(min(int(late_s / period_s), 100) + 1):
            for listener in self._shared.on_sample:
                listener(late_s - skipped * period_s)
