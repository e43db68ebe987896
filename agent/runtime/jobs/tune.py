"""Runs a test: checks the loop, experiments, restores it, and then proposes settings."""

import functools
from dataclasses import replace

from agent.controller.tags import SETTING_TAGS
from agent.core.features import RelayFeatures
from agent.core.findings import Findings, TestedRange
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.request import Method, Request
from agent.core.results import PlantTestSummary, Result
from agent.core.samples import Sample
from agent.experiments.baseline import watch_baseline
from agent.experiments.diagnosis import with_cause
from agent.experiments.methods import experiment
from agent.experiments.rig import time_left_s
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.jobs.checked_run import CheckedRun, refused, start_run
from agent.runtime.jobs.same_loop import check_same_loop
from agent.runtime.lifecycle import Event, State
from agent.runtime.restore.restore import Restored
from agent.runtime.scheduler import Work
from agent.signals.noise import noise_in_motion
from agent.tuning.proposal import asked_for, findings_in, live_proposal, with_findings
from agent.tuning.suitability import check_request, manual_notice, suited_to

_SAMPLES_FOR_NOISE = 1000
_BY_THE_OUTPUT = "This block softens a setpoint step, so the step test in manual was used."


async def tune(context: Context, result: Result, request: Request, relay_run: str | None) -> Result:
    """Runs a test. With `relay_run`, a kappa test takes its relay's findings from that run."""
    run, block = result.run, context.block
    assert run
    check_request(block.loop, request, tests=True)
    if notice := manual_notice(block.loop, request):
        context.status.give_notice(notice)
    if (suited := suited_to(block.loop, request)) != request:
        request, result = suited, asked_for(result, suited).warned(_BY_THE_OUTPUT)
    relay = _stored_relay(context, relay_run) if relay_run else None
    first = await start_run(context, run, request.method.value, ready_for=request.method)
    if isinstance(first, Stop):
        return context.saved(refused(context, result, first))
    result = await _Test(context, run, first, request, relay).run(result)
    return context.saved(
        await context.with_cascade_warnings(result.warned(*context.cascade.warnings))
    )


def _stored_relay(context: Context, run: str) -> Findings:
    stored, block = context.runs.get(run), context.block
    if stored and stored.result and stored.location == block.location:
        warnings = check_same_loop(context.runs, stored, block.loop)
        findings = findings_in(Result.from_json(stored.result), block.loop)
        if findings and findings.is_trusted and isinstance(findings.features, RelayFeatures):
            return findings.warned(*warnings)
    raise Stop(
        Reason.BAD_USAGE,
        f"run {run} is no relay or kappa test of this loop that gave a model.",
        f"Pick another from {Action('history')}, or leave out {Option('relay_run')}.",
    )


class _Test(CheckedRun):
    def __init__(
        self, context: Context, run: str, first: Sample, request: Request, relay: Findings | None
    ) -> None:
        needs_manual = context.block.transfer.needs_manual(SETTING_TAGS)
        may_go_manual = request.method.drives_the_output or needs_manual
        super().__init__(context, run, first, may_go_manual=may_go_manual)
        self._first_write_of_the_test: int | None = None
        self._request, self._relay = request, relay
        self._relay_since_s: float | None = None

    async def run(self, result: Result) -> Result:
        rig, change = self._rig, self._change
        result = self._with_the_old_settings(result)
        ending: Findings | Stop
        try:
            ending = await rig.supervise(self._check_and_test, self._context.wait_for_abort())
        except Exception as error:
            ending = messages.as_stop(error)
        result = await self._end(result, ending)
        await self._save_recording()
        first = self._first_write_of_the_test
        steps = sum(
            write.tag == "sp" and not write.refused and write.previous != write.value
            for write in ([] if first is None else change.writes[first:])
        )
        digest = rig.profile.digest if self._profile_check.is_confirmed else None
        result = result.warned(*messages.left_out(rig.supervisor))
        return replace(result, test=PlantTestSummary(steps, round(rig.now_s, 3), digest))

    async def _check_and_test(self) -> Findings:
        context, rig, method = self._context, self._rig, self._request.method
        by_output, is_fitted = method.drives_the_output, method.fits_every_sample
        watch = functools.partial(watch_baseline, rig, by_output=by_output, is_fitted=is_fitted)
        needs_the_setpoint = method not in (Method.RELAY, Method.STEP)
        baseline = await self._check(watch, needs_the_setpoint=needs_the_setpoint)
        # A fit takes the pulse as one more move. The other tests need steady state again.
        if self._profile_check.has_moved_the_plant and (baseline.no_headroom or not is_fitted):
            baseline = await watch()
        if stop := baseline.no_headroom:
            raise Stop(stop.reason, stop.seen, stop.remedy)
        self._first_write_of_the_test = len(self._change.writes)
        self._relay_since_s = rig.now_s if by_output and not self._relay else None
        try:
            started_s = rig.now_s
            findings = await experiment(rig, baseline, self._request, self._relay)
            samples = rig.trace.since(started_s)
            findings = replace(findings, tested=TestedRange.of(samples.op, samples.pv))
            await context.scheduler.turn(Work.END, time_left_s(rig) / 2)
            return findings
        finally:
            # A sensor that reports in steps shows its noise only once it moves.
            recent = rig.trace.since(rig.now_s, at_least=_SAMPLES_FOR_NOISE)
            self._noise_sd = max(self._noise_sd, noise_in_motion(recent.pv))

    async def _end(self, result: Result, ending: Findings | Stop) -> Result:
        context, writer = self._context, self._writer
        if isinstance(ending, Stop):
            if context.status.state is State.CHECKING:
                return refused(context, result, await self._explained(ending))
            restored = await context.stop_and_restore(writer, self._noise_sd, ending)
        else:
            restored = await context.restore(writer, self._noise_sd)
            if restored.by_hand:
                return context.failed(result, restored, "the test was done.")
            # A model that allows for a wandering load is not in doubt for more of the same.
            if not restored.disturbance or ending.allows_for_a_load:
                return await self._propose(result, ending, restored)
            ending = messages.disturbed()
        stop = ending if restored.by_hand else await self._explained(ending)
        return context.aborted(result, writer, stop, restored)

    async def _propose(self, result: Result, findings: Findings, restored: Restored) -> Result:
        context, profile = self._context, self._context.block.profile
        ending = await self._with_cause(findings)
        if isinstance(ending, Stop):
            return context.aborted(result, self._writer, ending, restored)
        ending = replace(ending, noise_sd=ending.noise_sd or self._noise_sd)
        ending = ending.warned(*self._profile_check.warnings)
        measured = with_findings(result, ending, profile.loop)
        if operator_values := [tag for tag in restored.left if tag in SETTING_TAGS]:
            stop = messages.settings_taken_over(operator_values)  # An apply would be refused.
            return context.aborted(measured, self._writer, stop, restored)
        state = f"Original settings restored{messages.but_for(restored, profile.loop)}."
        state += messages.look_at_the_loop(restored)
        try:
            proposal = await self._rig.compute(
                live_proposal, measured, ending, self._request, profile, state
            )
        except Exception as error:
            stop = messages.as_stop(error)
            if stop.reason is Reason.UNSAFE_SETTINGS and (
                (cause := await self._explained(stop)) is not stop
            ):
                return context.aborted(result, self._writer, cause, restored)
            # The test itself was valid, so it stays for a retune.
            return context.aborted(measured, self._writer, stop, restored)
        context.status.on(Event.PROPOSE)
        return messages.with_loose_ends(proposal, restored, profile.loop)

    async def _explained(self, stop: Stop) -> Stop:
        ending = await self._with_cause(stop)
        assert isinstance(ending, Stop)
        return await self._context.cascade.explained(ending)

    async def _with_cause(self, ending: Findings | Stop) -> Findings | Stop:
        try:
            return await with_cause(self._rig, ending, self._relay_since_s)
        except Exception as error:
            return messages.as_stop(error)
