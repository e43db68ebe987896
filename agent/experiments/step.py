"""The open-loop step test, in manual.

The first step is small, and grows until PV answers clearly. The output then goes back, on a slow
plant by way of a push that brings PV back too. That repeats until the design is settled.
"""

from dataclasses import replace

import numpy as np

from agent.core.features import StepFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline, no_room
from agent.experiments.online_estimator import OnlineEstimator
from agent.experiments.rig import Rig, switch_delay_s, time_left_s
from agent.identification.acceptance import findings_of, no_response
from agent.identification.stopping_rule import is_settled
from agent.identification.validation import ModelValidation
from agent.lti.reaction_curve import reaction_curve, step_response
from agent.site.schema import Loop
from agent.tuning.robust import Goal

# Safe on a plant with a gain of up to 20 % per %, of which nothing is known yet.
_FIRST_OF_STEP = 0.1
_GROWTH, _WORTH_GROWING = 3.0, 1.8
# How far the output may go from rest: of its range, until PV has answered at all, and of its room.
_REACH, _BLIND_REACH, _REACH_OF_ROOM = 0.3, 0.1, 0.85
# As shares of how far PV may go: the aim, a move that is no drift, and where the test ends.
_AIM, _NO_DRIFT, _RUNAWAY = 0.7, 0.3, 1.8
_REACH_OF_PV_ROOM = 0.5
# Nothing but the allowed duration and the sample time tells how long a dead time the loop has.
_WAIT_OF_DURATION, _WAIT_IN_SAMPLES, _WAIT_GROWTH = 0.02, (30, 300), 1.3
_LAST_WAIT_OF_DURATION = 0.1
# In periods at -150 degrees.
_FIRST_HOLD, _HOLD, _SHORT_HOLD, _TIME_FOR_A_ROUND = 0.8, 1.2, 0.6, 4.0
_WORTH_A_PUSH = 0.15
_MOST_ROUNDS = 4


async def step_test(rig: Rig, baseline: Baseline, goal: Goal) -> Findings:
    """Ends in manual, with the output at rest."""
    test = _StepTest(rig, baseline, goal)
    await test.first_step()
    validation = await test.step_back()
    for _ in range(_MOST_ROUNDS - 1):
        has_time = time_left_s(rig) > _TIME_FOR_A_ROUND * test.estimator.period_s
        if is_settled(validation, test.estimator.moves, rig.loop) or not has_time:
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
    """A level is the output's change from rest, signed as the change of PV that it should cause."""

    def __init__(self, rig: Rig, baseline: Baseline, goal: Goal) -> None:
        self.estimator = OnlineEstimator(rig, baseline, goal, switch_delay_s)
        self._rig, self._baseline, self._rest = rig, baseline, baseline.point
        self._way = max((1.0, -1.0), key=lambda way: (self._promise(way), self._pv_room(way)))
        self._size, self._hold = 0.0, _HOLD
        # A young model can see a period far too short. The baseline's length owes nothing to one.
        self._least_hold_s = rig.now_s - baseline.since_s

    async def first_step(self) -> None:
        loop = self._rig.loop
        first = _FIRST_OF_STEP * loop.limits.max_step * loop.op_span / loop.pv_span
        room = self._baseline.room
        if self._pv_reach < room.least_step / 2 or self._op_reach(self._way) < first / 2:
            raise no_room(room, self._rest)
        await self._step_to(first)
        await self._until_it_answers()
        await self.estimator.watch(
            _FIRST_HOLD, at_least_s=self._least_hold_s, until=self._has_gone_far_enough
        )
        while not self._has_gone_far_enough() and self.estimator.moves < _MOST_ROUNDS:
            if (size := self._wanted_size()) < _WORTH_GROWING * self._size:
                return
            await self._step_to(size)
            await self.estimator.watch(
                _HOLD, at_least_s=self._least_hold_s, until=self._has_gone_far_enough
            )

    async def step_out(self) -> None:
        """A slow plant has room for more of a step if it is held for less."""
        self._hold = _SHORT_HOLD
        await self._step_to(self._wanted_size())
        await self.estimator.watch(self._hold, until=self._has_gone_far_enough)

    async def step_back(self) -> ModelValidation | None:
        rig, estimator = self._rig, self.estimator
        push = min(self._push_home(), _GROWTH * self._size, self._op_reach(-self._way))
        estimator.note_move()
        is_pushed = push > _WORTH_A_PUSH * self._size
        if is_pushed:
            rig.announce("Bringing PV back")
            until_s = rig.now_s + self._hold * estimator.period_s
            await self._set(-self._way * push)
            while rig.now_s < until_s and self._moved > 0:
                await rig.next_sample()
        rig.announce(f"Open-loop step: output back to {self._rest.op:.4g}")
        await self._set(0.0)
        so_far = estimator.since_move_s / estimator.period_s
        await estimator.watch(so_far + (_SHORT_HOLD if is_pushed else _HOLD))
        self._check_for_a_runaway()
        return await estimator.validation()

    @property
    def _moved(self) -> float:
        return self._way * (float(np.median(self._rig.trace.pv[-3:])) - self._rest.pv)

    @property
    def _pv_reach(self) -> float:
        return min(self._rig.loop.limits.max_step, _REACH_OF_PV_ROOM * self._pv_room(self._way))

    def _pv_room(self, way: float) -> float:
        return max(way * (limit - self._rest.pv) for limit in self._rig.loop.limits.pv)

    def _op_reach(self, way: float) -> float:
        loop = self._rig.loop
        room = max(way * loop.action_sign * (limit - self._rest.op) for limit in loop.limits.op)
        return min(_REACH * loop.op_span, _REACH_OF_ROOM * room)

    def _promise(self, way: float) -> float:
        """The share of a full step that there is room for."""
        loop = self._rig.loop
        of_pv = _REACH_OF_PV_ROOM * self._pv_room(way) / loop.limits.max_step
        return min(of_pv, self._op_reach(way) / (_BLIND_REACH * loop.op_span), 1.0)

    def _has_gone_far_enough(self) -> bool:
        """PV goes on for about a quarter of a period after the output has turned."""
        rig, estimator = self._rig, self.estimator
        recent = rig.trace.since(rig.now_s - min(estimator.period_s / 4, estimator.since_move_s), 3)
        to_come = max(self._moved - self._way * (float(recent.pv[:3].mean()) - self._rest.pv), 0.0)
        return abs(self._moved) + to_come > self._pv_reach

    async def _step_to(self, size: float, *, afresh: bool = False) -> None:
        self._size = min(size, self._op_reach(self._way))
        level = self._way * self._size
        op = self._rest.op + self._rig.loop.action_sign * level
        self._rig.announce(f"Open-loop step: output to {op:.4g}")
        self.estimator.note_move(afresh=afresh)
        await self._set(level)

    async def _set(self, level: float) -> None:
        op = self._rest.op + self._rig.loop.action_sign * level
        await self._rig.set_output(op, at_rest=level == 0)

    async def _until_it_answers(self) -> None:
        estimator, loop = self.estimator, self._rig.loop
        least_s, most_s = (count * loop.sample_time_s for count in _WAIT_IN_SAMPLES)
        wait_s = min(max(_WAIT_OF_DURATION * loop.limits.max_duration_s, least_s), most_s)
        last_wait_s = _LAST_WAIT_OF_DURATION * loop.limits.max_duration_s
        widest = min(_BLIND_REACH * loop.op_span, self._op_reach(self._way))
        while not estimator.has_answered(self._way):
            await estimator.pause()
            is_overdue = estimator.since_move_s > wait_s
            is_contrary = estimator.has_answered(-self._way)
            # An inverse response has turned within a wait, and is never as deep as the step.
            if is_contrary and -self._moved > self._pv_reach * (_NO_DRIFT if is_overdue else 1.0):
                raise _wrong_way(loop)
            if is_overdue and self._size < 0.99 * widest:
                await self._step_to(min(2 * self._size, widest), afresh=True)
                wait_s *= _WAIT_GROWTH
            elif is_overdue and estimator.since_move_s > last_wait_s:
                raise no_response(self._size, estimator.since_move_s)

    def _wanted_size(self) -> float:
        """It takes PV to the aim on the strongest model, if held, and for one delay more."""
        if (identity := self.estimator.identity) is None:
            return self._size
        duration_s = self._hold * identity.period_s + identity.model.delay_s
        models = (identity.model, *identity.plausible)
        gain = max(float(step_response(each, duration_s)[1].max()) for each in models)
        size = _AIM * self._pv_reach / max(gain, 1e-12)
        return min(size, _GROWTH * self._size, self._op_reach(self._way))

    def _push_home(self) -> float:
        """The size of the step the other way that brings PV back in one hold."""
        if (identity := self.estimator.identity) is None:
            return 0.0
        hold_s, held_s = self._hold * self.estimator.period_s, self.estimator.since_move_s
        time_s, response = step_response(identity.model, 3 * hold_s + held_s)
        # Long after the push, only the slowest lag is left of either step.
        at_s = 2 * hold_s + np.array([held_s, 0.0, -hold_s])
        out, back, rest = np.interp(at_s, time_s, response).tolist()
        is_slow = out - back > _WORTH_A_PUSH * out and back > rest
        return self._size * (out - back) / (back - rest) if is_slow else 0.0

    def _check_for_a_runaway(self) -> None:
        if abs(self._moved) > _RUNAWAY * self._rig.loop.limits.max_step:
            raise Stop(
                Reason.DISTURBED,
                f"PV ran {abs(self._moved):.2g} away in manual.",
                "If the load changed, try again. For a plant that is unstable without control, "
                "use --method auto.",
            )


def _wrong_way(loop: Loop) -> Stop:
    other = "direct" if loop.action == "reverse" else "reverse"
    return Stop(
        Reason.WRONG_ACTION,
        f'PV answered the output the wrong way for action = "{loop.action}".',
        f'Unless the load changed just then, set action = "{other}" in the site file.',
    )
