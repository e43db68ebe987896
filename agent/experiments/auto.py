"""The setpoint test, steered by the models that are fitted to it.

Step at the loop's own gain, under P-only control. Once a model has seen enough of the response,
move to the highest gain that is calm on every model that the data allows, and step back. Nothing
waits for a rest, and the test ends as soon as the setpoint is home and the design is settled.
"""

import math

from agent.core.findings import Findings
from agent.experiments.baseline import Baseline, no_room
from agent.experiments.direction import check_direction
from agent.experiments.moving_loop import MovingLoop
from agent.experiments.online_estimator import OnlineEstimator
from agent.experiments.rig import Rig, hold_delay_s, time_left_s, wait
from agent.identification.acceptance import findings_of, no_response
from agent.identification.identified_model import IdentifiedModel
from agent.identification.stopping_rule import is_settled, needs_a_wider_step
from agent.identification.validation import ModelValidation
from agent.tuning.p_only_gain import gain_if_near_instability, is_undamped, next_test_gain
from agent.tuning.robust import Goal
from agent.tuning.rules.selection import needs_derivative_action

# Factors on the gain: one that is worth a ramp, and one that is a move in itself.
_WORTH_A_RAMP, _A_MOVE_IN_ITSELF = 1.2, 1.8
# In periods at -150 degrees: how long a move is watched, and the time that it needs in all.
_FIRST_HOLD, _HOLD, _TIME_FOR_A_MOVE = 0.7, 1.0, 1.5
_MOST_MOVES, _MOST_MOVES_HOME = 10, 6
# Nothing but these tells how long a dead time the loop may have.
_SILENCE_OF_DURATION, _SILENCE_IN_TI, _SILENCE_IN_SAMPLES = 0.1, 5.0, 60
# Of the output's range: a move that any live plant answers.
_UNMISTAKABLE_MOVE = 0.1


async def auto_test(rig: Rig, baseline: Baseline, goal: Goal) -> Findings:
    test = _AutoTest(rig, baseline, goal)
    await test.first_step()
    while not test.is_done():
        await test.next_move()
    await test.go_home()
    return await rig.compute(findings_of, test.validation, rig.loop)


class _AutoTest:
    def __init__(self, rig: Rig, baseline: Baseline, goal: Goal) -> None:
        self.validation: ModelValidation | None = None
        self._rig, self._baseline = rig, baseline
        self._loop = MovingLoop(rig, baseline)
        self._estimator = OnlineEstimator(rig, baseline, goal, hold_delay_s)
        self._own_ti_s = rig.settings.ti_s
        self._steps, self._has_just_crossed = 0, False
        # A load that comes with the step makes any plant look as if it had no dead time. The
        # baseline's length is the one yardstick that owes nothing to a model.
        self._least_first_hold_s = (rig.now_s - baseline.since_s) / 2

    async def first_step(self) -> None:
        await self._loop.switch_to_p_only()
        await self._step(self._baseline.first_step)
        await self._until_it_answers()
        await self._watch(_FIRST_HOLD, self._least_first_hold_s)

    def is_done(self) -> bool:
        loop, moves = self._loop, self._estimator.moves
        if moves >= _MOST_MOVES or not self._has_time_for(1 + loop.is_home):
            return True
        # A step that ends at home has to be made anyway, and is one more check for free.
        can_end = loop.is_home or not loop.reaches_home(loop.kc)
        return can_end and is_settled(self.validation, moves, self._rig.loop)

    async def next_move(self) -> None:
        loop, kc = self._loop, await self._wanted_gain()
        has_an_error = abs(loop.error) > 0.5 * abs(self._baseline.first_step)
        if kc > _A_MOVE_IN_ITSELF * loop.kc and has_an_error and self._has_time_for(2):
            # Under a standing error, more gain is a step of the output.
            self._estimator.note_move()
            await loop.move_gain(kc, as_a_step=True)
            await self._watch(_FIRST_HOLD, self._least_first_hold_s)
        else:
            await self._move_gain_if_it_pays(kc)
            await self._step(self._next_step())
            await self._watch(_HOLD)

    async def go_home(self) -> None:
        """Under supervision, and in parts where there is little room."""
        loop = self._loop
        for _ in range(_MOST_MOVES_HOME):
            if loop.is_home or not self._has_time_for(1):
                return
            await self._move_gain_if_it_pays(loop.gain_for_home())
            await self._step(loop.step_home)
            await wait(self._rig, _HOLD * self._estimator.period_s)

    def _has_time_for(self, moves: int) -> bool:
        return time_left_s(self._rig) > moves * _TIME_FOR_A_MOVE * self._estimator.period_s

    async def _step(self, size: float) -> None:
        rig, target = self._rig, self._rig.setpoint + size
        self._steps += 1
        rig.announce(f"Step {self._steps}: setpoint to {target:.5g}, Kc {self._loop.kc:.3g}")
        self._estimator.note_move()
        await rig.set_setpoint(target)

    def _next_step(self) -> float:
        loop = self._loop
        home, widest = loop.step_home, loop.widest_step
        if max(abs(widest), abs(home)) < 0.5 * loop.room.least_step:
            raise no_room(loop.room, loop.rest)
        may_cross = self._steps > 1 and self._has_time_for(2) and not self._has_just_crossed
        goes_across = may_cross and needs_a_wider_step(self.validation, self._rig.loop)
        self._has_just_crossed = goes_across and not loop.is_home
        return widest if loop.is_home or goes_across or abs(home) < 0.3 * abs(widest) else home

    async def _until_it_answers(self) -> None:
        """While PV does not move, the step still stands, and more gain makes a larger one of it."""
        rig, loop, estimator, step = (
            self._rig,
            self._loop,
            self._estimator,
            self._baseline.first_step,
        )
        stepped_s, kc = rig.now_s, loop.kc
        longest_s = _SILENCE_OF_DURATION * rig.loop.limits.max_duration_s
        # The loop's own integral action was stable, so a dead time this long means a low gain.
        wait_s = max(_SILENCE_IN_TI * self._own_ti_s, _SILENCE_IN_SAMPLES * rig.loop.sample_time_s)
        while not estimator.has_answered(math.copysign(1.0, step)):
            await estimator.pause()
            check_direction(rig, self._baseline.point, step, kc, stepped_s)
            if estimator.since_move_s > min(wait_s, longest_s) and self._can_double_the_gain():
                estimator.note_move(afresh=True)
                await loop.move_gain(2 * loop.kc, as_a_step=True)
                wait_s *= 2
            elif estimator.since_move_s > longest_s:
                raise no_response(abs(step) * loop.kc, estimator.since_move_s)

    def _can_double_the_gain(self) -> bool:
        loop, move = self._loop, abs(self._baseline.first_step) * self._loop.kc
        is_low = move < _UNMISTAKABLE_MOVE * self._rig.loop.op_span
        return is_low and loop.kc < 0.99 * loop.highest_gain and loop.has_room_to_ramp(2 * loop.kc)

    async def _watch(self, periods: float, at_least_s: float = 0.0) -> None:
        estimator = self._estimator
        await estimator.watch(periods, at_least_s=at_least_s, after_a_look=self._keep_it_calm)
        self.validation = await estimator.validation()
        await self._loop.learn(
            estimator.identity, min(estimator.period_s, estimator.since_move_s) / 2
        )

    async def _keep_it_calm(self, identity: IdentifiedModel) -> None:
        """The first step is at the loop's own gain, which no young model may overrule."""
        if self._estimator.moves > 1:
            kc = await self._rig.compute(gain_if_near_instability, self._loop.kc, identity.model)
            await self._move_gain_if_it_pays(kc)
            return
        stretch = self._rig.trace.since(self._estimator.moves_s[0])
        response = (stretch.pv - self._baseline.point.pv) / self._baseline.first_step
        if is_undamped(identity.model, stretch.time_s, response):
            raise needs_derivative_action()

    async def _wanted_gain(self) -> float:
        loop, identity = self._loop, self._estimator.identity
        if identity is None:
            return loop.kc
        kc = await self._rig.compute(next_test_gain, loop.kc, identity.model, identity.plausible)
        return min(kc, max(loop.highest_gain, loop.kc))

    async def _move_gain_if_it_pays(self, kc: float) -> None:
        if not 1 / _WORTH_A_RAMP < kc / self._loop.kc < _WORTH_A_RAMP:
            await self._loop.move_gain(kc)
