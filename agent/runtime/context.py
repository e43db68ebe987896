"""Holds what the jobs on one loop share, and the ways in which they end a run."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import structlog

from agent.controller.block import Block
from agent.controller.cascade import Cascade
from agent.controller.tags import SETTING_TAGS
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.results import Result
from agent.core.samples import Sample
from agent.runtime import messages
from agent.runtime.cascade_guard import MAX_REREAD_PAUSE_S, CascadeGuard
from agent.runtime.jobs.cascade_warnings import review, with_new
from agent.runtime.lifecycle import Event
from agent.runtime.restore.journalled_wiring import wiring_text
from agent.runtime.restore.restore import Restore, Restored
from agent.runtime.scheduler import Scheduler, Work
from agent.runtime.status import Status
from agent.runtime.writes.writer import Writer
from agent.site.schema import AgentSection
from agent.store.applies import Applies
from agent.store.database import Database, StoreError
from agent.store.journal import Change, Journal, Purpose
from agent.store.markers import Markers
from agent.store.runs import Runs
from drivers.base import LinkError

# After these, a quick return of the gain is worth more than a smooth one.
_URGENT = {
    Reason.PV_LIMIT,
    Reason.OP_LIMIT,
    Reason.GROWING_OSCILLATION,
    Reason.WRONG_DIRECTION,
}
_MAX_WAIT_TO_START_S = 60.0

_log = structlog.get_logger()


class Context:
    """Gives a job its loop's block, store and status."""

    def __init__(
        self,
        block: Block,
        database: Database,
        timeouts: AgentSection,
        who: str,
        scheduler: Scheduler,
        markers: Markers,
        cascade: Cascade,
    ) -> None:
        self.block = block
        self.scheduler = scheduler
        self.status = Status(block.name)
        self.journal = Journal(database, who, markers)
        self.markers = markers
        self.runs = Runs(database)
        self.applies = Applies(database)
        self.abort = asyncio.Event()
        self.cascade = CascadeGuard(block, cascade)
        self._loops = {each.name: each.loop for each in (block, *cascade.slaves)}
        self._database, self._timeouts = database, timeouts
        self._is_in_a_cascade = cascade.outermost is not None

    async def first_sample(self, check: Callable[[Sample], Iterator[Stop]]) -> Sample:
        """Returns a sample that passes `check`, or raises. One spike or loss is read again."""
        with suppress(LinkError):
            sample = await self.block.read()
            if not any(check(sample)):
                return sample
            await asyncio.sleep(min(self.block.loop.sample_time_s, MAX_REREAD_PAUSE_S))
        sample = await self.block.read()
        if problem := next(check(sample), None):
            raise problem
        return sample

    def new_change(
        self,
        run: str,
        purpose: Purpose,
        originals: Mapping[str, float],
        undoes: Change | None = None,
    ) -> Change:
        """Returns a journal entry. A rollback's takes over the settings that `undoes` wrote."""
        block = self.block
        return Change(
            run,
            block.name,
            block.location,
            purpose,
            originals,
            wiring=wiring_text(block),
            undoes=undoes.id if undoes else None,
            writes=[write for write in undoes.writes if write.tag in SETTING_TAGS]
            if undoes
            else (),
        )

    async def wait_for_a_turn_to_start(self) -> None:
        """Waits for the scheduler. An abort ends the wait, and is then heeded by the job."""
        waits = [self.scheduler.turn(Work.START, _MAX_WAIT_TO_START_S), self.abort.wait()]
        tasks = [asyncio.ensure_future(each) for each in waits]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()

    async def wait_for_abort(self) -> None:
        """Raises Stop once the operator aborts, or another loop of the cascade gives cause to."""
        if watches := [asyncio.ensure_future(each) for each in self.cascade.watches()]:
            tasks = [asyncio.ensure_future(self.abort.wait()), *watches]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            for error in (task.exception() for task in watches if not task.cancelled()):
                if isinstance(error, Exception):
                    stop = messages.as_stop(error)
                    # A new one, since that one would form a cycle with this frame.
                    raise Stop(stop.reason, stop.seen, stop.remedy)
        await self.abort.wait()
        raise messages.interrupted("Start again when you are ready.")

    async def with_cascade_warnings(self, result: Result) -> Result:
        """Adds to a proposal what the store and the slaves' present settings say against it."""
        if not self._is_in_a_cascade:
            return result
        try:
            found = review(self._database, self._loops, result, self.cascade.slave_settings)
        except StoreError as error:
            return result.warned(f"The other loops of its cascade were not looked up: {error}.")
        warnings = await asyncio.get_running_loop().run_in_executor(None, found.warnings)
        return with_new(result, warnings)

    async def restore(self, writer: Writer, noise_sd: float, *, urgent: bool = False) -> Restored:
        self.status.on(Event.RESTORE)
        self.status.announce("Restoring the original settings")
        return await Restore(writer, self._timeouts, noise_sd, self.abort, urgent=urgent).run()

    async def stop_and_restore(self, writer: Writer, noise_sd: float, stop: Stop) -> Restored:
        _log.warning(f"Stopping: {stop.seen}", loop=self.block.name, reason=stop.reason.value)
        return await self.restore(writer, noise_sd, urgent=stop.reason in _URGENT)

    def aborted(self, result: Result, writer: Writer, stop: Stop, restored: Restored) -> Result:
        if restored.by_hand:
            return self.failed(result, restored, stop.seen)
        self.status.on(Event.RESTORED)
        loop = self.block.loop
        state = messages.undone(writer.change, stop, restored, loop)
        return messages.with_loose_ends(
            result.stopped(Outcome.ABORTED, stop, state), restored, loop
        )

    def failed(self, result: Result, restored: Restored, seen: str) -> Result:
        self.status.on(Event.GIVE_UP)
        return messages.restore_failed(result, restored, seen, self.block)

    def saved(self, result: Result) -> Result:
        assert result.run
        try:
            self.runs.save_result(result.run, result.as_json())
        except StoreError as error:
            return result.warned(f"This result is not saved: {error}.")
        if result.measurement and result.measurement.fitted:
            with suppress(StoreError):  # The report can do without it.
                self.runs.save_fit(result.run, result.measurement.fitted)
        return result
