"""A test: check, experiment, restore, and then propose."""

import functools

import structlog

from agent.controller.block import Sample
from agent.controller.profile import WRITTEN_TAGS, settings_in
from agent.experiments.baseline import watch_baseline
from agent.experiments.causes import with_cause
from agent.experiments.evidence import Proposal
from agent.experiments.overshoot import overshoot_test
from agent.reasons import Reason, Stop
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.lifecycle import Event, State
from agent.runtime.live_rig import LiveRig
from agent.runtime.result import Outcome, Result
from agent.store.database import StoreError
from agent.store.journal import Change
from agent.supervision.readiness import readiness_problems
from agent.supervision.supervisor import Scope
from agent.tuning.noise import noise_in_motion

_SAMPLES_FOR_NOISE = 1000

_log = structlog.get_logger()


async def tune(context: Context, result: Result, detune: float) -> Result:
    assert result.run and result.method
    block = context.block
    context.runs.start(result.run, block.name, block.location, result.method)
    context.status.on(Event.START)
    try:
        first = await context.first_sample(functools.partial(readiness_problems, block))
    except Exception as error:
        return context.saved(_refused(context, result, messages.as_stop(error)))
    return context.saved(await _Test(context, result.run, first, detune).run(result))


def _refused(context: Context, result: Result, stop: Stop) -> Result:
    context.status.on(Event.REFUSE)
    outcome = Outcome.ABORTED if stop.reason is Reason.INTERRUPTED else Outcome.REFUSED
    return result.stopped(outcome, stop, messages.UNTOUCHED)


class _Test:
    def __init__(self, context: Context, run: str, first: Sample, detune: float) -> None:
        block = context.block
        originals = {tag: first[tag] for tag in (*WRITTEN_TAGS, "mode")}
        self._context = context
        self._detune = detune
        self._change = Change(run, block.name, block.location, "test", originals)
        self._writer = context.writer(self._change)
        scope = Scope(block.loop.limits.max_duration_s)
        self._rig = LiveRig(self._writer, context.status, first, scope)

    async def run(self, result: Result) -> Result:
        rig, change = self._rig, self._change
        result = result.updated(old_settings=rig.settings, old_native=settings_in(change.originals))
        verdict: Proposal | Stop
        try:
            verdict = await rig.supervise(self._check_and_test, self._context.wait_for_abort())
        except Exception as error:
            verdict = messages.as_stop(error)
        result = await self._end(result, verdict)
        self._save_recording()
        steps = sum(write.tag == "sp" and not write.refused for write in change.writes)
        result = result.warned(*messages.left_out(rig.supervisor))
        return result.updated(steps=steps, elapsed_s=round(rig.now_s, 3))

    async def _check_and_test(self) -> Proposal:
        context, rig = self._context, self._rig
        baseline = await watch_baseline(rig)
        context.noise_sd = baseline.pv.noise_sd
        context.runs.save_noise(self._change.run, context.noise_sd)  # For a restore after a crash.
        context.journal.open(self._change)
        context.status.on(Event.PASS)
        await self._writer.watchdog.arm(WRITTEN_TAGS)
        try:
            return await overshoot_test(rig, baseline, self._detune)
        finally:
            # A sensor that reports in steps shows its noise only once it moves.
            recent = rig.trace.since(rig.now_s, at_least=_SAMPLES_FOR_NOISE)
            context.noise_sd = max(context.noise_sd, noise_in_motion(recent.pv))

    async def _end(self, result: Result, verdict: Proposal | Stop) -> Result:
        context, writer = self._context, self._writer
        if isinstance(verdict, Stop):
            if context.status.state is State.CHECKING:
                verdict = await self._with_cause(verdict)
                assert isinstance(verdict, Stop)
                return _refused(context, result, verdict)
            restored = await context.stop_and_restore(writer, verdict)
        else:
            restored = await context.restore(writer)
            if restored.by_hand:
                return context.failed(result, restored, "the test was done.")
            verdict = messages.disturbed() if restored.upset else verdict
        if not restored.by_hand:
            verdict = await self._with_cause(verdict)
        if isinstance(verdict, Stop):
            return context.aborted(result, writer, verdict, restored)
        context.status.on(Event.PROPOSE)
        native = context.block.profile.to_native(verdict.settings)
        return messages.proposed(result, verdict, native, restored)

    async def _with_cause(self, verdict: Proposal | Stop) -> Proposal | Stop:
        try:
            return await with_cause(self._rig, verdict, self._context.noise_sd)
        except Exception as error:
            return messages.as_stop(error)

    def _save_recording(self) -> None:
        context, run, trace = self._context, self._change.run, self._rig.trace
        samples = zip(trace.time_s, trace.pv, trace.sp, trace.op, strict=True)
        try:
            if self._change.id is not None:
                context.runs.save_noise(run, context.noise_sd)
            context.runs.save_recording(run, samples, self._rig.phases)
        except StoreError as error:
            _log.warning("The samples were not saved", loop=context.block.name, cause=str(error))
