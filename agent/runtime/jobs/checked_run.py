"""Opens a run on a live loop: its baseline, its journal entry and the check of its profile."""

import functools
from collections.abc import Awaitable, Callable
from dataclasses import replace

import structlog

from agent.controller.tags import AUTO_TAGS, CASCADE, settings_in
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.request import Method
from agent.core.results import OldSettings, Result
from agent.core.samples import Sample
from agent.experiments.baseline import Baseline
from agent.experiments.profile_check import ProfileCheck, check_profile
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.lifecycle import Event
from agent.runtime.live_rig import LiveRig
from agent.runtime.writes.writer import Writer
from agent.site.loop_setup import setup_text
from agent.store.database import StoreError
from agent.supervision.readiness import readiness_problems
from agent.supervision.supervisor import Scope

_log = structlog.get_logger()


async def start_run(context: Context, run: str, method: str, *, ready_for: Method) -> Sample | Stop:
    """Puts a test on record. Returns the sample that it starts from, or why it cannot start."""
    block = context.block
    await context.wait_for_a_turn_to_start()
    await context.cascade.read_the_slaves()
    setup = setup_text(block.loop, context.cascade.slave_settings)
    context.runs.start(run, block.name, block.location, method, setup)
    context.status.on(Event.START)
    try:
        return await ready_sample(context, ready_for)
    except Exception as error:
        return messages.as_stop(error)


def refused(context: Context, result: Result, stop: Stop) -> Result:
    """Ends a test that has written nothing."""
    context.status.on(Event.REFUSE)
    outcome = Outcome.ABORTED if stop.reason is Reason.INTERRUPTED else Outcome.REFUSED
    return result.stopped(outcome, stop, messages.UNTOUCHED)


async def ready_sample(context: Context, method: Method) -> Sample:
    """Returns the sample that a test starts from, once the loop and its cascade are ready."""
    # The slaves come first, since one that is out of cascade may have forced its master's mode.
    context.cascade.rely_on_the_slaves(context.journal.open_runs())
    problems = functools.partial(readiness_problems, context.block, method=method)
    first = await context.first_sample(problems)
    if not context.block.loop.master:
        return first
    if notice := await context.cascade.check_the_master(first):
        context.status.give_notice(notice)
    return await context.first_sample(problems)  # The master may have taken seconds to answer.


class CheckedRun:
    """Makes the checks that come before any setting is written. A subclass restores the loop."""

    def __init__(self, context: Context, run: str, first: Sample, *, may_go_manual: bool) -> None:
        block = context.block
        self._may_go_manual = may_go_manual
        tags = {*AUTO_TAGS, "mode", *(("manual_op", "op") if may_go_manual else ())}
        # A master's setpoint becomes the original only once the loop has left cascade.
        tags -= {"sp"} if first["mode"] == CASCADE else set()
        originals = {tag: value for tag, value in first.values.items() if tag in tags}
        self._profile_check = ProfileCheck()
        self._context = context
        self._change = context.new_change(run, "test", originals)
        self._writer = Writer(block, context.journal, self._change)
        self._noise_sd = 0.0
        scope = Scope(block.loop.limits.max_duration_s)
        self._rig = LiveRig(self._writer, context.status, first, scope, context.scheduler)

    async def _check(
        self, watch: Callable[[], Awaitable[Baseline]], *, needs_the_setpoint: bool
    ) -> Baseline:
        """Returns the baseline from before the profile check, or raises Stop."""
        context, rig, block = self._context, self._rig, self._context.block
        baseline = await self._open(watch)
        self._profile_check = await check_profile(
            rig,
            baseline,
            needs_the_setpoint=needs_the_setpoint,
            was_confirmed=lambda: context.runs.has_confirmed(
                block.name, block.location, block.profile.digest
            ),
        )
        return baseline

    async def _open(self, watch: Callable[[], Awaitable[Baseline]]) -> Baseline:
        """Watches the loop, puts its originals in the journal, and arms any watchdog."""
        context, rig = self._context, self._rig
        if self._change.originals["mode"] == CASCADE:
            await self._leave_cascade()
        baseline = await watch()
        rig.bound_output(baseline.point.op)
        if self._may_go_manual:
            self._change.set_original("op", baseline.point.op)
        ownership = self._writer.ownership
        if ownership.block_tracking.overwrites("sp", ownership.held["mode"]):
            # A step starts from where it has settled.
            self._change.set_original("sp", baseline.headroom.original_sp)
        self._noise_sd = baseline.pv.noise_sd
        context.runs.save_noise(self._change.run, self._noise_sd)  # For a restore after a crash.
        self._put_the_originals_on_record()
        await self._writer.arm_the_watchdog()
        return baseline

    def _with_the_old_settings(self, result: Result) -> Result:
        old = OldSettings(self._rig.settings, settings_in(self._change.originals))
        return replace(result, old=old)

    def _put_the_originals_on_record(self) -> None:
        if self._change.id is None:
            self._context.journal.open(self._change)
            self._context.status.on(Event.PASS)
        else:
            self._context.journal.record_originals(self._change)

    async def _leave_cascade(self) -> None:
        rig = self._rig
        self._put_the_originals_on_record()
        rig.announce("Taking the loop from cascade to auto")
        await rig.leave_cascade()
        self._writer.ownership.start_guarding("sp", rig.trace.sp[-1])

    async def _save_recording(self) -> None:
        context, run, trace = self._context, self._change.run, self._rig.trace
        columns = (trace.time_s, trace.pv, trace.sp, trace.op)
        try:
            if self._change.id is not None:
                context.runs.save_noise(run, self._noise_sd)
            context.runs.save_phases(run, self._rig.phases)
            async for part in context.scheduler.in_parts(len(trace.op)):
                context.runs.save_samples(run, zip(*(each[part] for each in columns), strict=True))
        except StoreError as error:
            _log.warning("The samples were not saved", loop=context.block.name, cause=str(error))
