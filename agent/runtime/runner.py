"""Takes one loop through a test, an apply or a recovery. What it cannot finish, it undoes."""

import asyncio
from collections.abc import Coroutine
from typing import Any, Literal, TypeVar

import structlog

from agent.controller.block import Block, Sample, same
from agent.controller.profile import SETTING_TAGS, settings_in
from agent.experiments.baseline import watch_baseline
from agent.experiments.evidence import Proposal
from agent.experiments.overshoot import overshoot_test
from agent.reasons import Reason, Stop
from agent.runtime import messages
from agent.runtime.lifecycle import Event, State
from agent.runtime.live_rig import LiveRig
from agent.runtime.restore import Restore, Restored
from agent.runtime.result import Outcome, Result
from agent.runtime.status import Status
from agent.runtime.supervisor import quality_problems, readiness_problems
from agent.runtime.writer import WRITTEN_TAGS, Writer
from agent.store.database import Database, StoreError
from agent.store.journal import Change, Journal
from agent.store.locks import loop_lock
from agent.store.runs import Runs, StoredRun, new_run_id
from agent.tuning.noise import noise_in_motion

T = TypeVar("T")

_SAMPLES_FOR_NOISE = 1000
_URGENT = {Reason.PV_LIMIT, Reason.OP_LIMIT, Reason.WRONG_DIRECTION}

_log = structlog.get_logger()


class Runner:
    """Its three jobs report every failure in their result, and outlast a cancel until restored."""

    def __init__(self, block: Block, database: Database, restore_timeout_s: float) -> None:
        self.status = Status(block.name)
        self._block = block
        self._state_dir = database.state_dir
        self._journal = Journal(database)
        self._runs = Runs(database)
        self._restore_timeout_s = restore_timeout_s
        self._abort = asyncio.Event()
        self._noise_sd: float | None = None

    def abort(self) -> None:
        """Stops the job in hand and any that follows. It never stops a restore."""
        self._abort.set()

    @property
    def is_aborted(self) -> bool:
        return self._abort.is_set()

    async def tune(self, detune: float = 1.0) -> Result:
        result = Result(run=new_run_id(), loop=self._block.name, method="overshoot")
        return await self._as_job(result, self._tune(result, detune))

    async def apply(self, run: str) -> Result:
        result = Result(run=run, loop=self._block.name)
        return await self._as_job(result, self._apply(result))

    async def recover(self, *, moved: bool = False) -> Result | None:
        """Finish what a dead process left open. None if there was nothing."""
        return await self._as_job(Result(loop=self._block.name), self._recover(moved))

    async def _as_job(self, blank: Result, job: Coroutine[Any, Any, T]) -> T | Result:
        """Runs the job under the loop's lock, as a task of its own that no cancel reaches."""
        try:
            with loop_lock(self._state_dir, self._block.name):
                return await self._to_the_end(asyncio.ensure_future(job))
        except Exception as error:
            job.close()
            return blank.stopped(Outcome.REFUSED, messages.as_stop(error), messages.UNTOUCHED)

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

    async def _tune(self, result: Result, detune: float) -> Result:
        assert result.run and result.method
        recovered = await self._recover()
        if recovered and recovered.outcome is Outcome.RESTORE_FAILED:
            return recovered
        self._runs.start(result.run, self._block.name, self._block.location, result.method)
        self.status.on(Event.START)
        self._noise_sd = None
        try:
            first = await self._block.read()
            if problem := next(readiness_problems(self._block, first), None):
                raise problem
        except Exception as error:
            return self._saved(self._refused(result, messages.as_stop(error)))
        if recovered:
            result = result.updated(warnings=(recovered.message,))
        return self._saved(await self._test(result, first, detune))

    async def _test(self, result: Result, first: Sample, detune: float) -> Result:
        writer = self._writer(result, "test", first)
        rig = LiveRig(writer, self.status, first, watch_limits=True)
        result = result.updated(old_settings=rig.settings, old_native=settings_in(first.values))
        try:
            proposal = await rig.supervise(
                lambda: self._check_and_test(rig, writer, detune), self._wait_for_abort()
            )
        except Exception as error:
            result = await self._undo(result, writer, messages.as_stop(error))
        else:
            result = await self._restore_and_propose(result, writer, proposal)
        self._save_recording(writer.change.run, rig)
        steps = sum(write.tag == "sp" and not write.refused for write in writer.change.writes)
        return result.updated(steps=steps, elapsed_s=round(rig.now_s, 3))

    async def _check_and_test(self, rig: LiveRig, writer: Writer, detune: float) -> Proposal:
        baseline = await watch_baseline(rig)
        self._noise_sd = baseline.pv.noise_sd
        self._journal.open(writer.change)
        self.status.on(Event.PASS)
        try:
            return await overshoot_test(rig, baseline, detune)
        finally:
            # A sensor that reports in steps shows its noise only once it moves.
            recent = rig.trace.since(rig.now_s, at_least=_SAMPLES_FOR_NOISE)
            self._noise_sd = max(self._noise_sd, noise_in_motion(recent.pv))

    async def _restore_and_propose(
        self, result: Result, writer: Writer, proposal: Proposal
    ) -> Result:
        restored = await self._restore(writer, urgent=False)
        if restored.by_hand:
            return self._failed(result, restored, "the test was done.")
        if restored.upset:
            return self._aborted(result, writer, messages.disturbed(), restored)
        self.status.on(Event.PROPOSE)
        native = self._block.profile.to_native(proposal.settings)
        return messages.proposed(result, proposal, native, restored)

    async def _apply(self, result: Result) -> Result:
        run = self._runs.get(result.run or "")
        proposal = messages.proposal_in(run, self._block)
        assert run and proposal.native and proposal.old_native
        recovered = await self._recover()
        if recovered and recovered.outcome is Outcome.RESTORE_FAILED:
            return recovered
        first = await self._block.read()
        if problem := next(quality_problems(self._block, first), None):
            raise problem
        if all(same(first[tag], proposal.native[tag]) for tag in SETTING_TAGS):
            return self._saved(messages.applied(proposal, self._block, first.values, 0.0))
        if not all(same(first[tag], proposal.old_native[tag]) for tag in SETTING_TAGS):
            raise messages.settings_changed(settings_in(first.values), proposal.old_native)
        if self.is_aborted:
            raise messages.interrupted(f"`bumpless apply` can still write run {run.id}.")
        return await self._write_proposal(run, proposal, first)

    async def _write_proposal(self, run: StoredRun, proposal: Result, first: Sample) -> Result:
        if self.status.state is State.IDLE:
            self.status.on(Event.PROPOSE)
        self._noise_sd = run.noise_sd
        writer = self._writer(proposal, "apply", first)
        rig = LiveRig(writer, self.status, first, watch_limits=False)
        self._journal.open(writer.change)
        self.status.on(Event.APPLY)
        try:
            await rig.supervise(
                lambda: self._write_and_verify(rig, proposal), self._wait_for_abort()
            )
            self._journal.close(writer.change, "kept")
        except Exception as error:
            return await self._undo(proposal, writer, messages.as_stop(error))
        self.status.on(Event.CONFIRMED)
        return self._saved(messages.applied(proposal, self._block, writer.held, rig.now_s))

    async def _write_and_verify(self, rig: LiveRig, proposal: Result) -> None:
        assert proposal.native
        rig.announce("Writing the new settings")
        await rig.set_native(proposal.native, self._noise_sd or 0.0)
        self.status.on(Event.WRITTEN)
        # PLC logic that overwrites a setting does so on a later scan than our read-back.
        rig.announce("Checking that the controller keeps them")
        await rig.until_scanned(*SETTING_TAGS)
        await rig.next_sample()

    async def _recover(self, moved: bool = False) -> Result | None:
        result = None
        for change in self._journal.open_changes(self._block.name):
            result = Result(run=change.run, loop=change.loop)
            if change.location != self._block.location and not moved:
                return messages.open_elsewhere(result, change)
            restored = await self._restore(Writer(self._block, self._journal, change), urgent=False)
            if restored.by_hand:
                return self._failed(result, restored, f"run {change.run} was left unfinished.")
            self.status.on(Event.RESTORED)
            result = messages.recovered(result, restored)
            run = self._runs.get(change.run)
            if run and change.purpose == "test":
                self._saved(messages.recovered_run(run, result))
        return result

    async def _undo(self, result: Result, writer: Writer, stop: Stop) -> Result:
        if self.status.state is State.CHECKING:
            return self._refused(result, stop)
        _log.warning(f"Stopping: {stop.seen}", loop=self._block.name, reason=stop.reason.value)
        restored = await self._restore(writer, urgent=stop.reason in _URGENT)
        if restored.by_hand:
            return self._failed(result, restored, stop.seen)
        return self._aborted(result, writer, stop, restored)

    def _aborted(self, result: Result, writer: Writer, stop: Stop, restored: Restored) -> Result:
        self.status.on(Event.RESTORED)
        return result.stopped(Outcome.ABORTED, stop, messages.undone(writer.change, stop, restored))

    async def _restore(self, writer: Writer, *, urgent: bool) -> Restored:
        self.status.on(Event.RESTORE)
        self.status.announce("Restoring the original settings")
        restore = Restore(writer, self._noise_sd or 0.0, urgent=urgent)
        return await restore.run(self._restore_timeout_s)

    def _refused(self, result: Result, stop: Stop) -> Result:
        self.status.on(Event.REFUSE)
        outcome = Outcome.ABORTED if stop.reason is Reason.INTERRUPTED else Outcome.REFUSED
        return result.stopped(outcome, stop, messages.UNTOUCHED)

    def _failed(self, result: Result, restored: Restored, seen: str) -> Result:
        self.status.on(Event.GIVE_UP)
        return messages.restore_failed(result, restored, seen)

    def _writer(self, result: Result, purpose: Literal["test", "apply"], first: Sample) -> Writer:
        assert result.run
        # An apply leaves the setpoint and the mode to the operator.
        tags = (*WRITTEN_TAGS, "mode") if purpose == "test" else SETTING_TAGS
        originals = {tag: first[tag] for tag in tags}
        change = Change(result.run, self._block.name, self._block.location, purpose, originals)
        return Writer(self._block, self._journal, change)

    async def _wait_for_abort(self) -> None:
        await self._abort.wait()
        raise messages.interrupted("Start again when you are ready.")

    def _save_recording(self, run: str, rig: LiveRig) -> None:
        trace = rig.trace
        samples = zip(trace.time_s, trace.pv, trace.sp, trace.op, strict=True)
        try:
            self._runs.save_recording(run, self._noise_sd, samples, rig.phases)
        except StoreError as error:
            _log.warning("The samples were not saved", loop=self._block.name, cause=str(error))

    def _saved(self, result: Result) -> Result:
        assert result.run
        try:
            self._runs.save_result(result.run, result.as_json())
        except StoreError as error:
            return result.updated(
                warnings=(*result.warnings, f"This result is not saved: {error}.")
            )
        return result
