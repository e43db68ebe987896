"""Checks a saved recording's proposal on the loop, as a live test would have before proposing.

First come the checks that one reading allows. Then the profile check runs as a test of its own,
with its own journal entry and restore, so that the apply starts from the loop as it was found.
What is only unconfirmed needs a check step to go ahead, and what is contradicted never does.
"""

import asyncio
import functools
from dataclasses import dataclass, replace

from agent.controller.setting_ranges import setting_range_problems
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.request import Method
from agent.core.results import Result
from agent.core.samples import Sample
from agent.experiments.baseline import Baseline, watch_baseline
from agent.experiments.rig import hold_delay_s
from agent.lti.settings import Settings
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.jobs import recording_match
from agent.runtime.jobs.checked_run import CheckedRun, ready_sample
from agent.runtime.jobs.undo import settings_written
from agent.runtime.lifecycle import Event, State
from agent.tuning.predictions import needs_override

# A block that scans as fast as it is read seems to hold its output for less than this.
_CLEARLY_SLOWER_SAMPLES = 1.5
_AS_FOUND = "No setting was changed, and the setpoint is back after the profile check."


@dataclass(frozen=True)
class _Observed:
    """Holds what the loop showed while its profile was checked."""

    why_unconfirmed: str = ""
    is_steady: bool = False
    scan_s: float = 0.0
    """Of a block that is slower than its readings, and else 0."""
    noise_sd: float = 0.0


class RecordingChecks:
    """Makes the checks of one apply, and words a stop by whether they have moved the loop."""

    def __init__(
        self, context: Context, proposal: Result, *, verify: bool, allow_high_ms: bool
    ) -> None:
        self._context, self._proposal = context, proposal
        self._verify, self._allow_high_ms = verify, allow_high_ms
        self._has_written = False
        self.noise_sd = 0.0

    async def run(self, first: Sample, *, follows_a_sibling: bool) -> Result:
        """Returns the proposal against the real settings, or a result without one if stopped.

        It raises Stop for a refusal. An applied sibling has shown that the recording is the loop's.
        """
        block, proposal = self._context.block, self._proposal
        checked = await self._fitted_to_the_block(first, 0.0)
        self._heed(recording_match.far_from_the_recording(proposal, block.loop, first.values))
        seen = await self._observed(first)
        if isinstance(seen, Result):
            return seen
        self.noise_sd = seen.noise_sd
        if seen.scan_s:
            checked = await self._fitted_to_the_block(first, seen.scan_s)
        if seen.why_unconfirmed:
            self._heed(recording_match.unconfirmed_profile(seen.why_unconfirmed))
        if not follows_a_sibling:
            self._heed(recording_match.other_settings(proposal.old.settings, self._known(first)))
        old = checked.predicted.old if checked.predicted else None
        if seen.is_steady and old and not old.stable:
            self._heed(recording_match.unstable_as_it_runs(checked, block.loop))
        digest = None if seen.why_unconfirmed else block.profile.digest
        return replace(checked, test=replace(checked.test, confirmed_profile=digest))

    def stopped(self, stop: Stop) -> Result:
        """Returns the result of a stop that comes before the first setting is written."""
        if self._has_written:
            return self._proposal.stopped(Outcome.ABORTED, stop, _AS_FOUND)
        return self._proposal.stopped(Outcome.REFUSED, stop, messages.UNTOUCHED)

    def _heed(self, mismatch: Stop | None) -> None:
        if mismatch and not self._verify:
            raise mismatch

    async def _fitted_to_the_block(self, first: Sample, scan_s: float) -> Result:
        context, profile = self._context, self._context.block.profile
        checked = await asyncio.get_running_loop().run_in_executor(
            context.scheduler.fits,
            recording_match.for_the_block, self._proposal, profile, dict(first.values), scan_s,
        )  # fmt: skip
        assert checked.native
        if problem := next(setting_range_problems(profile, checked.native, first.values), None):
            raise problem
        if not self._allow_high_ms and (stop := needs_override(checked)):
            news = (each for each in checked.warnings if each not in self._proposal.warnings)
            self._proposal = self._proposal.warned(*news)
            raise stop
        return checked

    def _known(self, first: Sample) -> list[Settings]:
        """Returns the block's settings, and those before them if our own apply wrote these."""
        block = self._context.block
        applied = self._context.journal.last_apply(block.name)
        values = [first.values]
        if applied and applied.location == block.location:
            written = settings_written(applied)
            if written.keys() <= first.values.keys() and block.holds(first, written):
                values.append({**first.values, **applied.originals})
        return [block.profile.from_native(each) for each in values]

    async def _observed(self, first: Sample) -> _Observed | Result:
        context, block = self._context, self._context.block
        if not block.profile.in_manual(first.values):
            assert self._proposal.run
            test = _ProfileRun(
                context, self._proposal.run, await ready_sample(context, Method.AUTO)
            )
            seen = await test.run(self._proposal)
            self._has_written = test.has_written
            return seen
        if context.runs.has_confirmed(block.name, block.location, block.profile.digest):
            return _Observed()
        raise Stop(
            Reason.NOT_IN_AUTO,
            "the loop is in manual, and no run has confirmed its profile, which takes auto.",
            "Put it in auto and let it settle, or type the settings in yourself.",
        )


class _ProfileRun(CheckedRun):
    """Runs a test that ends with the profile check."""

    def __init__(self, context: Context, run: str, first: Sample) -> None:
        super().__init__(context, run, first, may_go_manual=False)

    @property
    def has_written(self) -> bool:
        return any(write.tag != "arm" for write in self._change.writes)

    async def run(self, proposal: Result) -> _Observed | Result:
        """Returns what the loop showed once it is restored, or else how the apply has ended."""
        context, rig, writer = self._context, self._rig, self._writer
        context.status.on(Event.START)
        try:
            baseline = await rig.supervise(self._watch_and_check, context.wait_for_abort())
        except Exception as error:
            stop = messages.as_stop(error)
            if context.status.state is State.CHECKING:
                context.status.on(Event.REFUSE)
                raise stop from None
            restored = await context.stop_and_restore(writer, self._noise_sd, stop)
            stop = await context.cascade.explained(stop)
            return context.aborted(proposal, writer, stop, restored)
        restored = await context.restore(writer, self._noise_sd)
        if restored.by_hand:
            return context.failed(proposal, restored, "the profile was checked.")
        if (
            restored.left
            or restored.disturbance
            or restored.unanswered
            or not restored.is_on_record
        ):
            seen = "the loop was not left quiet and as found after the profile check."
            stop = Stop(Reason.DISTURBED, seen, "Apply again once it is steady.")
            return context.aborted(proposal, writer, stop, restored)
        context.status.on(Event.PROPOSE)
        scan_s = 2 * hold_delay_s(rig)
        return _Observed(
            self._profile_check.why_unconfirmed,
            baseline.oscillation is None,
            scan_s if scan_s > _CLEARLY_SLOWER_SAMPLES * rig.loop.sample_time_s else 0.0,
            self._noise_sd,
        )

    async def _watch_and_check(self) -> Baseline:
        watch = functools.partial(watch_baseline, self._rig, is_fitted=True)
        return await self._check(watch, needs_the_setpoint=False)
