"""Runs a valve test: checks the loop, steps its output in manual, restores it, and reports."""

from dataclasses import replace

from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import TEST_THE_VALVE
from agent.core.request import Method
from agent.core.results import Result
from agent.core.samples import Sample
from agent.core.valve import VALVE_TEST, ValveMeasurement
from agent.experiments.baseline import watch_baseline
from agent.experiments.valve.experiment import valve_test as experiment
from agent.presentation.numbers import listed
from agent.presentation.valve import imprecision_warnings, valve_message
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.jobs.checked_run import CheckedRun, refused, start_run
from agent.runtime.lifecycle import Event, State


async def valve_test(context: Context, result: Result) -> Result:
    if context.block.loop.tags.manual_op is None:
        seen = "a valve test sets the output, and the loop has no manual_op tag."
        raise Stop(Reason.BAD_USAGE, seen, "Name it in the site file.")
    assert result.run
    # It asks of the loop what the step test does.
    first = await start_run(context, result.run, VALVE_TEST, ready_for=Method.STEP)
    if isinstance(first, Stop):
        return context.saved(refused(context, result, first))
    result = await _ValveRun(context, result.run, first).run(result)
    if result.valve and (slaves := list(context.cascade.slave_settings)):
        result = result.warned(
            f"This loop's output is the setpoint of {listed(slaves)}, so the bands are those of "
            "that closed loop, whose control hides most of a valve's fault. For the valve itself, "
            f"run {TEST_THE_VALVE} on the slave."
        )
    return context.saved(result.warned(*context.cascade.warnings))


class _ValveRun(CheckedRun):
    def __init__(self, context: Context, run: str, first: Sample) -> None:
        super().__init__(context, run, first, may_go_manual=True)

    async def run(self, result: Result) -> Result:
        result = self._with_the_old_settings(result)
        ending: ValveMeasurement | Stop
        try:
            ending = await self._rig.supervise(self._test, self._context.wait_for_abort())
        except Exception as error:
            ending = messages.as_stop(error)
        result = await self._end(result, ending)
        await self._save_recording()
        result = result.warned(*messages.left_out(self._rig.supervisor))
        return replace(result, test=replace(result.test, elapsed_s=round(self._rig.now_s, 3)))

    async def _test(self) -> ValveMeasurement:
        # The profile's units go unchecked, since no setting is read for a design or written.
        rig = self._rig
        baseline = await self._open(lambda: watch_baseline(rig, by_output=True, is_fitted=True))
        if stop := baseline.no_headroom:
            raise Stop(stop.reason, stop.seen, stop.remedy)
        return await experiment(rig, baseline)

    async def _end(self, result: Result, ending: ValveMeasurement | Stop) -> Result:
        context, writer, loop = self._context, self._writer, self._context.block.loop
        if isinstance(ending, Stop):
            if context.status.state is State.CHECKING:
                return refused(context, result, await context.cascade.explained(ending))
            restored = await context.stop_and_restore(writer, self._noise_sd, ending)
            stop = ending if restored.by_hand else await context.cascade.explained(ending)
            return context.aborted(result, writer, stop, restored)
        result = replace(result, valve=ending).warned(*imprecision_warnings(ending, loop))
        restored = await context.restore(writer, self._noise_sd)
        if restored.by_hand:
            return context.failed(result, restored, "the test was done.")
        context.status.on(Event.RESTORED)
        state = f"The loop is back as it was found{messages.but_for(restored, loop)}."
        message = f"{result.loop}: {valve_message(ending)} {state}"
        message += messages.look_at_the_loop(restored)
        result = replace(result, outcome=Outcome.MEASURED, message=message)
        return messages.with_loose_ends(result, restored, loop)
