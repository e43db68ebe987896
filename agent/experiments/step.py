"""Runs the open-loop step test (bump test), in manual. The setpoint does not move.

1. Step the output by a tenth of max_step, in % of range. Double it while PV does not respond.
2. Enlarge the step until the model puts PV at 0.7 of max_step. A step ends early if PV is about
   to pass max_step.
3. Step back. On a slow plant, first pulse the output the other way, to bring PV back too.
4. Repeat with unequal holds, until the design is certain enough or the time is up.

A period is the model's, at a phase of -150 degrees.
"""

from dataclasses import replace

import numpy as np

from agent.core.features import StepFeatures
from agent.core.findings import Findings
from agent.core.goals import Goal
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline, no_headroom
from agent.experiments.escalation import (
    MAX_GROWTH_FACTOR,
    Escalation,
    first_output_move,
    first_wait_s,
    max_blind_move,
    no_response,
)
from agent.experiments.headroom import max_output_move
from agent.experiments.online_estimator import (
    FIRST_HOLD_PERIODS,
    MAX_MOVES,
    MIN_MOVE_FACTOR,
    OnlineEstimator,
)
from agent.experiments.response_checks import RUNAWAY_REMEDY, WrongWayCheck
from agent.experiments.rig import Rig, switch_delay_s
from agent.identification.acceptance import findings_of
from agent.identification.stopping_rule import is_settled
from agent.identification.validation import ModelValidation
from agent.lti.reaction_curve import reaction_curve
from agent.lti.time_response import step_response
from agent.site.schema import Loop
from agent.tuning.robust import Constraints

_MAX_PV_MOVE_OF_HEADROOM = 0.5
# Of how far PV may go.
_TARGET_OF_PV_MOVE = 0.7
_RUNAWAY_OF_MAX_STEP = 1.8
_HOLD_PERIODS = 1.2
_MIN_PULSE_OF_STEP = 0.15


async def step_test(rig: Rig, baseline: Baseline, constraints: Constraints, goal: Goal) -> Findings:
    """Runs the test, and ends in manual with the output at its original value."""
    test = _StepTest(rig, baseline, constraints, goal)
    await test.first_step()
    validation = await test.step_back()
    estimator = test.estimator
    while estimator.moves < MAX_MOVES and estimator.has_time_for(3):
        if is_settled(validation, estimator.moves, rig.loop) and not estimator.slow_hold_periods:
            break
        await test.step_out()
        validation = await test.step_back()
    return await rig.compute(_findings, validation, rig.loop)


def _findings(validation: ModelValidation | None, loop: Loop) -> Findings:
    findings = findings_of(validation, loop)
    assert findings.model
    curve = reaction_curve(findings.model)
    return replace(findings, features=StepFeatures(**vars(findings.features), **vars(curve)))


class _StepTest:
    """Makes the steps. A level is the output's change, signed as the PV change it should cause."""

    def __init__(self, rig: Rig, baseline: Baseline, constraints: Constraints, goal: Goal) -> None:
        self.estimator = OnlineEstimator(rig, baseline, constraints, goal, switch_delay_s)
        self._rig, self._baseline, self._start = rig, baseline, baseline.point
        self._needed_size, self._wrong_way = 0.0, WrongWayCheck(rig, baseline)
        self._direction = max(
            (1.0, -1.0),
            key=lambda direction: (self._usable_share(direction), self._pv_headroom(direction)),
        )
        self._size, self._left_over, self._hold_periods = 0.0, 0.0, _HOLD_PERIODS
        # An early model can see a period far too short. The baseline's length owes nothing to one.
        self._min_hold_s = baseline.until_s - baseline.since_s

    async def first_step(self) -> None:
        first = first_output_move(self._rig.loop)
        headroom = self._baseline.headroom
        if (
            self._max_pv_move < min(headroom.clear_step / 4, self._rig.loop.limits.max_step)
            or self._max_op_move(self._direction) < first / 2
        ):
            raise no_headroom(headroom, self._start)
        await self._step_to(first)
        await self._raise_step_until_pv_responds()
        await self.estimator.watch(
            FIRST_HOLD_PERIODS, at_least_s=self._min_hold_s, until=self._has_gone_far_enough
        )
        while not self._has_gone_far_enough() and self.estimator.has_time_for(2):
            if (size := self._wanted_size()) < MIN_MOVE_FACTOR * self._size:
                return
            await self._step_to(size)
            await self.estimator.watch(
                _HOLD_PERIODS, at_least_s=self._min_hold_s, until=self._has_gone_far_enough
            )

    async def step_out(self) -> None:
        """Makes a later step, with a short hold, since a slow plant then has headroom for more."""
        self._left_over = max(self._moved, 0.0)  # Of earlier steps, for the next pulse to undo.
        self._hold_periods = _HOLD_PERIODS / 2 * self.estimator.unequal_hold_periods
        await self._step_to(self._wanted_size())
        await self.estimator.watch(self._hold_periods, until=self._has_gone_far_enough)

    async def step_back(self) -> ModelValidation | None:
        rig, estimator = self._rig, self.estimator
        pulse = min(
            self._return_pulse(),
            MAX_GROWTH_FACTOR * self._size,
            self._max_op_move(-self._direction),
        )
        estimator.note_move()
        is_pulsed = pulse > _MIN_PULSE_OF_STEP * self._size
        if is_pulsed:
            rig.announce("Bringing PV back")
            until_s = rig.now_s + self._hold_periods * estimator.period_s
            await self._set(-self._direction * pulse)
            while rig.now_s < until_s and self._moved > 0:
                await rig.next_sample()
        rig.announce(f"Open-loop step: output back to {self._start.op:.4g}")
        await self._set(0.0)
        so_far = estimator.since_move_s / estimator.period_s
        await estimator.watch(so_far + _HOLD_PERIODS / (2 if is_pulsed else 1))
        self._check_for_a_runaway()
        return estimator.validation

    @property
    def _moved(self) -> float:
        return self._direction * (float(np.median(self._rig.trace.pv[-3:])) - self._start.pv)

    @property
    def _max_pv_move(self) -> float:
        return min(
            self._rig.loop.limits.max_step,
            _MAX_PV_MOVE_OF_HEADROOM * self._pv_headroom(self._direction),
        )

    def _pv_headroom(self, direction: float) -> float:
        return max(direction * (limit - self._start.pv) for limit in self._rig.loop.limits.pv)

    def _max_op_move(self, direction: float) -> float:
        loop = self._rig.loop
        way = direction * loop.action_sign
        return max_output_move(loop, self._start.op, way, self._needed_size)

    def _usable_share(self, direction: float) -> float:
        """Returns the share of a full step that there is headroom for in that direction."""
        loop = self._rig.loop
        of_pv = _MAX_PV_MOVE_OF_HEADROOM * self._pv_headroom(direction) / loop.limits.max_step
        return min(of_pv, self._max_op_move(direction) / max_blind_move(loop), 1.0)

    def _has_gone_far_enough(self) -> bool:
        """Tells whether to turn back, given that PV then goes on for a quarter of a period."""
        rig, estimator = self._rig, self.estimator
        recent = rig.trace.since(rig.now_s - min(estimator.period_s / 4, estimator.since_move_s), 3)
        to_come = max(
            self._moved - self._direction * (float(recent.pv[:3].mean()) - self._start.pv), 0.0
        )
        return abs(self._moved) + to_come > self._max_pv_move

    async def _step_to(self, size: float, *, afresh: bool = False) -> None:
        self._size = min(size, self._max_op_move(self._direction))
        level = self._direction * self._size
        op = self._start.op + self._rig.loop.action_sign * level
        self._rig.announce(f"Open-loop step: output to {op:.4g}")
        self.estimator.note_move(afresh=afresh)
        await self._set(level)

    async def _set(self, level: float) -> None:
        op = self._start.op + self._rig.loop.action_sign * level
        await self._rig.set_output(op, at_rest=level == 0)

    async def _raise_step_until_pv_responds(self) -> None:
        rig, estimator = self._rig, self.estimator
        wait_s = first_wait_s(rig.loop)
        escalation = Escalation(rig, estimator.moves_s[-1], wait_s)

        async def has_responded() -> bool:
            if await estimator.has_responded():
                return True
            # An inverse response has turned within a wait, and is never as deep as the step.
            is_far = -self._moved > self._max_pv_move
            is_due = self._moved < 0 and escalation.is_overdue
            if is_far or is_due:
                await self._wrong_way.run()
            return False

        await escalation.run(
            has_responded,
            self._double_the_step,
            lambda: no_response(self._size, escalation.waited_s),
        )

    async def _double_the_step(self) -> bool:
        widest = min(max_blind_move(self._rig.loop), self._max_op_move(self._direction))
        if self._size >= 0.99 * widest:
            return False
        await self._step_to(min(2 * self._size, widest), afresh=True)
        return True

    def _wanted_size(self) -> float:
        """Returns the step that takes the strongest model to the target in a hold and a delay."""
        if (identified := self.estimator.identified) is None:
            return self._size
        duration_s = self._hold_periods * identified.period_s + identified.model.delay_s
        models = (identified.model, *identified.uncertainty_set)
        gain = max(float(step_response(each, duration_s)[1].max()) for each in models)
        unexplained = replace(
            self._baseline.headroom, disturbance_sd=identified.disturbance_sd or 0.0
        )
        self._needed_size = unexplained.clear_step / max(gain, 1e-12)
        size = _TARGET_OF_PV_MOVE * self._max_pv_move / max(gain, 1e-12)
        return min(size, MAX_GROWTH_FACTOR * self._size, self._max_op_move(self._direction))

    def _return_pulse(self) -> float:
        """Returns the size of the pulse the other way that brings PV back in one hold."""
        if (identified := self.estimator.identified) is None:
            return 0.0
        hold_s, held_s = self._hold_periods * self.estimator.period_s, self.estimator.since_move_s
        time_s, response = step_response(identified.model, 3 * hold_s + held_s)
        # Long after the pulse, only the slowest lag is left of either step.
        at_s = 2 * hold_s + np.array([held_s, 0.0, -hold_s])
        out, back, end = np.interp(at_s, time_s, response).tolist()
        is_slow = out - back > _MIN_PULSE_OF_STEP * out and back > end
        return (self._size * (out - back) + self._left_over) / (back - end) if is_slow else 0.0

    def _check_for_a_runaway(self) -> None:
        if abs(self._moved) > _RUNAWAY_OF_MAX_STEP * self._rig.loop.limits.max_step:
            raise Stop(
                Reason.DISTURBED,
                f"PV ran {abs(self._moved):.2g} away in manual.",
                RUNAWAY_REMEDY,
            )
