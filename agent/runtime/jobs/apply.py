"""Applies settings as a transaction: they stay only once they pass their monitoring period."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import structlog

from agent.controller.block import Block
from agent.controller.setting_ranges import setting_range_problems
from agent.controller.tags import SETTING_TAGS, settings_in
from agent.core.check_step import CheckStep
from agent.core.features import Verification
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.request import Method
from agent.core.results import OldSettings, Result
from agent.core.samples import Sample
from agent.experiments.monitoring_period import (
    MAX_MONITORING_PERIODS,
    check_step,
    monitor,
    monitoring_period_s,
)
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.jobs import apply_messages
from agent.runtime.jobs.recording_checks import RecordingChecks
from agent.runtime.jobs.same_loop import as_measured, check_same_loop
from agent.runtime.jobs.undo import settings_written
from agent.runtime.lifecycle import Event, State
from agent.runtime.live_rig import LiveRig
from agent.runtime.writes.writer import Writer
from agent.site.schema import Loop
from agent.store.database import StoreError
from agent.store.runs import StoredRun
from agent.supervision import readiness
from agent.supervision.plausibility import requirement_problems
from agent.supervision.supervisor import Scope
from agent.tuning.predictions import with_predictions
from agent.tuning.proposal import findings_in
from drivers.base import LinkError

_SAMPLES_TO_SEE_IT_FOLLOW = 4

_log = structlog.get_logger()


async def apply(
    context: Context, run: StoredRun, proposal: Result, verify: bool, allow_high_ms: bool
) -> Result:
    warnings = check_same_loop(context.runs, run, context.block.loop)
    proposal = proposal.warned(*(each for each in warnings if each not in proposal.warnings))
    if proposal.predicted and not proposal.predicted.new.stable:
        raise apply_messages.unstable()  # Only an older version has proposed such.
    first = await _first_sample(context, proposal, verify)
    if not proposal.is_off_line:
        return await _apply(context, run, proposal, first, verify)
    checks = RecordingChecks(context, proposal, verify=verify, allow_high_ms=allow_high_ms)
    try:
        checked = await checks.run(
            first, follows_a_sibling=_holds_a_sibling(context, first, proposal)
        )
        if checked.proposal is None:
            return checked
        run = replace(run, noise_sd=max(run.noise_sd or 0.0, checks.noise_sd))
        first = await _first_sample(context, checked, verify)
        return await _apply(context, run, checked, first, verify, unchecked=proposal)
    except (Stop, LinkError) as error:
        return checks.stopped(messages.as_stop(error))


async def _first_sample(context: Context, proposal: Result, verify: bool) -> Sample:
    assert proposal.native
    problems = functools.partial(_problems, context.block, verify, proposal.is_off_line)
    first = await context.first_sample(problems)
    if (tags := set(settings_in(first.values))) != set(proposal.native):
        raise apply_messages.other_tags(tags, set(proposal.native))
    return first


async def _apply(
    context: Context,
    run: StoredRun,
    proposal: Result,
    first: Sample,
    verify: bool,
    unchecked: Result | None = None,
) -> Result:
    """Takes as `unchecked` a recording's proposal as saved, which a stop leaves on record."""
    assert proposal.native and proposal.old.native
    block, native = context.block, proposal.native
    is_in_already = block.holds(first, proposal.native)
    if is_in_already and not verify:
        return context.saved(apply_messages.applied(proposal, block, first.values, 0.0))
    if not is_in_already and not block.holds(first, proposal.old.native):
        if not _holds_a_sibling(context, first, proposal):
            raise apply_messages.settings_changed(first.values, proposal.old.native, block.loop)
        old = OldSettings(block.profile.from_native(first.values), settings_in(first.values))
        proposal = with_predictions(replace(proposal, old=old), as_measured(proposal, block.loop))
    if problem := next(setting_range_problems(block.profile, native, first.values), None):
        raise problem
    if context.abort.is_set():
        raise messages.interrupted(f"Run {run.id} can still be written with {Action('apply')}.")
    return await _Apply(context, run, proposal, first, verify).run(unchecked or proposal)


def _holds_a_sibling(context: Context, sample: Sample, proposal: Result) -> bool:
    """Returns whether the controller holds the last apply, and that is of the same test."""
    applied = context.journal.last_apply(context.block.name)
    run = context.runs.get(applied.run) if applied else None
    sibling = Result.from_json(run.result) if run and run.result else None
    if applied is None or sibling is None:
        return False
    is_of_one_test = bool(_tests_behind(sibling) & _tests_behind(proposal))
    return is_of_one_test and context.block.holds(sample, settings_written(applied))


def _tests_behind(result: Result) -> set[str | None]:
    others = result.measurement.other_points if result.measurement else ()
    return {result.source_run or result.run, *(point.run for point in others)}


def _problems(block: Block, verify: bool, is_off_line: bool, sample: Sample) -> Iterator[Stop]:
    if verify or is_off_line:
        # Like a step test, the checks of a recording can do with a loop in manual.
        yield from readiness.readiness_problems(
            block, sample, Method.AUTO if verify else Method.STEP
        )
    yield from readiness.quality_problems(block, sample)
    yield from requirement_problems(block.loop, sample)
    yield from readiness.watchdog_problems(sample)
    yield from readiness.cascade_problems(block, sample)
    if verify and not block.profile.in_auto(sample.values):
        seen = "a check step needs auto, and the loop is in cascade."
        yield Stop(
            Reason.NOT_IN_AUTO, seen, f"Apply without {Option('verify')}, or put it in auto."
        )
    if block.profile.is_in_control(sample.values):
        yield from readiness.headroom_problems(block.loop, sample)


def _as_predicted(proposal: Result, loop: Loop) -> Findings:
    """Returns the findings, with the model that the predictions rest on as their best."""
    findings = findings_in(proposal, loop)
    assert findings and proposal.proposal
    if not (findings.model and (integrator := proposal.proposal.as_integrator)):
        return findings
    others = (findings.model, *findings.uncertainty_set)
    model = integrator.sampled_every(loop.sample_time_s)
    return replace(findings, model=model, uncertainty_set=others)


class _Apply:
    def __init__(
        self, context: Context, run: StoredRun, proposal: Result, first: Sample, verify: bool
    ) -> None:
        assert proposal.features and proposal.native
        block = context.block
        self._context = context
        self._proposal, self._native = proposal, proposal.native
        self._verify, self._noise_sd = verify, run.noise_sd or 0.0
        self._check_step: CheckStep | None = None
        self._in_auto = block.profile.is_in_control(first.values)
        self._monitoring_s = monitoring_period_s(block.loop, proposal.features)
        context.status.expect_monitoring(self._monitoring_s)
        # Without a check step, the setpoint is the operator's to move.
        tags = [*SETTING_TAGS, "mode", "sp"] if verify else [*SETTING_TAGS, "mode"]
        tags += block.transfer.side_effect_tags
        if block.profile.spec.integral.off == "bias" and block.profile.integral_is_off(
            self._native
        ):
            tags.append("bias")  # It takes over from the integral.
        originals = {tag: first[tag] for tag in tags if tag in first.values}
        self._change = context.new_change(run.id, "apply", originals)
        self._writer = Writer(block, context.journal, self._change, () if verify else ("sp",))
        duration_s = block.loop.limits.max_duration_s + MAX_MONITORING_PERIODS * self._monitoring_s
        only_watched = "manual_op" not in tags
        scope = Scope(
            duration_s,
            permissive=verify,
            plant=self._in_auto,
            manual_op=only_watched,
            new_settings=True,
        )
        self._rig = LiveRig(self._writer, context.status, first, scope, context.scheduler)

    async def run(self, on_record: Result) -> Result:
        """Takes as `on_record` the proposal that the run keeps if the apply is stopped."""
        context, rig = self._context, self._rig
        context.journal.open(self._change)
        if context.status.state is not State.PROPOSED:
            context.status.on(Event.PROPOSE)
        context.status.on(Event.APPLY)
        try:
            verification = await rig.supervise(self._write_and_watch, context.wait_for_abort())
            context.journal.close(self._change, "kept")
        except Exception as error:
            return await self._roll_back(messages.as_stop(error), on_record)
        context.status.on(Event.CONFIRMED)
        result = apply_messages.applied(
            self._proposal, context.block, self._writer.ownership.held, rig.now_s
        )
        result = apply_messages.tried(result, rig.loop, self._in_auto, rig.now_s, verification)
        result = context.saved(result)
        await self._save_recording(None)
        return result

    async def _write_and_watch(self) -> Verification | None:
        context, rig = self._context, self._rig
        await self._writer.arm_the_watchdog()
        rig.announce("Writing the new settings")
        await rig.set_native(self._native, self._noise_sd)
        context.status.on(Event.WRITTEN)
        written_s = rig.now_s
        # PLC logic that overwrites a setting does so on a later scan than our read-back.
        await rig.until_scanned(*SETTING_TAGS)
        await self._leave_no_trace_of_manual()
        verification = None
        if self._verify:
            findings = _as_predicted(self._proposal, as_measured(self._proposal, rig.loop))
            verification = await check_step(rig, findings, self._note_check_step)
        if self._in_auto:
            await monitor(rig, written_s, self._monitoring_s)
        # Before the journal says "kept": after a crash between the two, the PLC would undo it.
        await self._writer.disarm_the_watchdog()
        await rig.next_sample()
        return verification

    def _note_check_step(self, step: CheckStep) -> None:
        self._check_step = step

    async def _leave_no_trace_of_manual(self) -> None:
        writer, ownership = self._writer, self._writer.ownership
        if "manual_op" in ownership.touched:
            for _ in range(_SAMPLES_TO_SEE_IT_FOLLOW):
                await self._rig.next_sample()
            if not ownership.manual_op_follows:
                await writer.write("manual_op", ownership.target("manual_op"))
        await writer.tidy()

    async def _roll_back(self, stop: Stop, on_record: Result) -> Result:
        context, proposal = self._context, self._proposal
        restored = await context.stop_and_restore(self._writer, self._noise_sd, stop)
        stop = await context.cascade.explained(stop)
        context.saved(apply_messages.with_failed_apply(on_record, stop))
        measured = self._check_step.measured if self._check_step else None
        stopped = replace(proposal, verification=measured)
        result = context.aborted(stopped, self._writer, stop, restored)
        await self._save_recording(stop)
        return result

    async def _save_recording(self, stop: Stop | None) -> None:
        """Stores what the apply saw. Its outcome is settled by now, and no failure changes it."""
        context, change, trace = self._context, self._change.id, self._rig.trace
        assert change is not None
        columns = (trace.time_s, trace.pv, trace.sp, trace.op)
        try:
            stopped_by = stop.seen if stop else None
            context.applies.add(change, self._rig.phases, self._check_step, stopped_by)
            async for part in context.scheduler.in_parts(len(trace.op)):
                rows = zip(*(each[part] for each in columns), strict=True)
                context.applies.save_samples(change, rows)
        except StoreError as error:
            _log.warning("The samples were not saved", loop=context.block.name, cause=str(error))
