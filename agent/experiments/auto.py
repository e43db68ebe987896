"""The setpoint test, steered by the models that are fitted to it.

Step at the loop's own gain, under P-only control. Once a model has seen enough of the response,
move to the highest gain that is calm on every model that the data allows, and step back. Nothing
waits for a rest, and the test ends as soon as the setpoint is home and the design is settled.
"""

import math

from agent.experiments.baseline import Baseline, no_room
from agent.experiments.direction import check_direction
from agent.experiments.findings import Findings
from agent.experiments.learner import Learner, Lesson
from agent.experiments.p_only import POnlyLoop
from agent.experiments.rig import Rig, time_left_s, wait
from agent.experiments.room import Point
from agent.experiments.verdict import findings_of, is_settled, no_response
from agent.tuning.identify.identity import Identity
from agent.tuning.margins import peak_sensitivity
from agent.tuning.optimal import Optimiser
from agent.tuning.robust import Goal, Plants
from agent.tuning.settings import Settings

# Under P-only control: the Ms to test at, and one that calls for less gain at once.
_TEST_MS, _WILD_MS = 1.9, 3.5
# A model is believed only so far in one move.
_GAIN_MOVE = (0.4, 3.0)
_WORTH_A_MOVE, _MOVE_OF_ITS_OWN = 1.2, 1.8
# In periods at -150 degrees: how long a move is watched.
_FIRST_HOLD, _HOLD = 0.7, 1.0
_MOST_MOVES, _MOST_MOVES_HOME = 10, 6
# With more doubt than this, a step across home is worth twice as much as one to it.
_MUCH_DOUBT = 0.3
# Nothing but these tells how long a dead time the loop may have.
_SILENCE_OF_DURATION, _SILENCE_IN_TI, _SILENCE_IN_SAMPLES = 0.1, 5.0, 60
# Of the output's range: a move that any live plant answers.
_UNMISTAKABLE_MOVE = 0.1


async def auto_test(rig: Rig, baseline: Baseline, goal: Goal) -> Findings:
    test = _Test(rig, baseline, goal)
    await test.first_step()
    while not test.is_done():
        await test.next_move()
    lesson = test.lesson
    await test.go_home()
    return await rig.compute(findings_of, lesson, rig.loop)


class _Test:
    def __init__(self, rig: Rig, baseline: Baseline, goal: Goal) -> None:
        self.lesson: Lesson | None = None
        self._rig, self._baseline = rig, baseline
        self._loop = POnlyLoop(rig, baseline)
        self._learner = Learner(rig, baseline, goal, lambda: rig.loop.sample_time_s / 2)
        self._own_ti_s = rig.settings.ti_s
        self._steps = 0

    async def first_step(self) -> None:
        await self._loop.switch_to_p_only()
        await self._step(self._baseline.first_step)
        await self._until_it_answers()
        await self._watch(_FIRST_HOLD)

    def is_done(self) -> bool:
        if (
            self._learner.moves >= _MOST_MOVES
            or time_left_s(self._rig) < 4 * self._learner.period_s
        ):
            return True
        return self._loop.is_home and is_settled(self.lesson, self._learner.moves)

    async def next_move(self) -> None:
        loop, kc = self._loop, await self._rig.compute(self._wanted_gain)
        error = abs(self._rig.setpoint - self._now().pv)
        if kc > _MOVE_OF_ITS_OWN * loop.kc and error > 0.5 * abs(self._baseline.first_step):
            # Under a standing error, more gain is a step in itself.
            self._learner.note_move()
            await loop.move_gain(kc)
            await self._watch(_FIRST_HOLD)
            return
        if not 1 / _WORTH_A_MOVE < kc / loop.kc < _WORTH_A_MOVE:
            await loop.move_gain(kc)
        await self._step(self._next_step())
        await self._watch(_HOLD)

    async def go_home(self) -> None:
        """Under supervision, and in parts where there is little room."""
        for _ in range(_MOST_MOVES_HOME):
            if self._loop.is_home or time_left_s(self._rig) < 2 * self._learner.period_s:
                return
            await self._step(self._steps_with_room()[0])
            await wait(self._rig, _HOLD * self._learner.period_s)

    async def _step(self, size: float) -> None:
        rig = self._rig
        self._steps += 1
        target = rig.setpoint + size
        rig.announce(f"Step {self._steps}: setpoint to {target:.5g}, Kc {self._loop.kc:.3g}")
        self._learner.note_move()
        await rig.set_setpoint(target)

    async def _until_it_answers(self) -> None:
        """While PV does not move, the step still stands, and more gain makes a larger one of it."""
        rig, loop, step = self._rig, self._loop, self._baseline.first_step
        stepped_s, kc = rig.now_s, loop.kc
        longest_s = _SILENCE_OF_DURATION * rig.loop.limits.max_duration_s
        # The loop's own integral action was stable, so a dead time this long means a low gain.
        hint_s = max(_SILENCE_IN_TI * self._own_ti_s, _SILENCE_IN_SAMPLES * rig.loop.sample_time_s)
        while not self._learner.has_answered(math.copysign(1.0, step)):
            await self._learner.pause()
            check_direction(rig, self._baseline.point, step, kc, stepped_s)
            can_rise = abs(step) * loop.kc < _UNMISTAKABLE_MOVE * rig.loop.op_span
            can_rise = can_rise and loop.kc < 0.99 * loop.highest_gain
            can_rise = can_rise and loop.has_room_to_ramp(2 * loop.kc)
            if can_rise and self._learner.since_move_s > min(hint_s, longest_s):
                self._learner.note_move(afresh=True)
                await loop.move_gain(2 * loop.kc)
                hint_s *= 2
            elif self._learner.since_move_s > longest_s:
                raise no_response(abs(step) * loop.kc, self._learner.since_move_s)

    async def _watch(self, periods: float) -> None:
        learner = self._learner
        await learner.watch(periods, after_a_look=self._calm_down)
        self.lesson = await learner.lesson()
        self._loop.guide.adopt(learner.identity.model if learner.identity else None)

    @property
    def _p_only(self) -> Settings:
        return Settings(self._loop.kc, math.inf)

    async def _calm_down(self, identity: Identity) -> None:
        """The first step is at the loop's own gain, and its models are too young to judge that."""
        if self._learner.moves == 1 or peak_sensitivity(identity.model, self._p_only) < _WILD_MS:
            return
        kc = await self._rig.compute(_calm_gain, Plants(identity.model))
        if kc is not None and kc < self._loop.kc / _WORTH_A_MOVE:
            await self._loop.move_gain(max(kc, _GAIN_MOVE[0] * self._loop.kc))

    def _wanted_gain(self) -> float:
        kc, identity = self._loop.kc, self._learner.identity
        if identity is None:
            return kc
        calm = _calm_gain(Plants(identity.model, identity.plausible)) or kc
        if calm < kc:
            calm = min(kc, 1.25 * (_calm_gain(Plants(identity.model)) or kc))
        return min(
            max(calm, _GAIN_MOVE[0] * kc), _GAIN_MOVE[1] * kc, max(self._loop.highest_gain, kc)
        )

    def _next_step(self) -> float:
        home, widest = self._steps_with_room()
        loop = self._loop
        if max(abs(widest), abs(home)) < 0.5 * loop.room.least_step:
            raise no_room(loop.room, loop.rest)
        is_in_much_doubt = self._steps > 1 and (
            self.lesson is None or self.lesson.doubt > _MUCH_DOUBT
        )
        return widest if loop.is_home or is_in_much_doubt or abs(home) < 0.3 * abs(widest) else home

    def _steps_with_room(self) -> tuple[float, float]:
        """Home and the widest. PV may be on its way, so both from where it is and has been."""
        rig, loop = self._rig, self._loop
        recent = rig.trace.since(
            rig.now_s - min(self._learner.period_s, self._learner.since_move_s) / 2, 3
        )
        steps = []
        for loop.rest in (
            Point(rig.setpoint, float(recent.pv.mean()), float(recent.op.mean())),
            self._now(),
        ):
            steps.append((loop.step_home, loop.widest_step))
        homes, widest = zip(*steps, strict=True)
        return min(homes, key=abs), min(widest, key=abs)

    def _now(self) -> Point:
        rig = self._rig
        recent = rig.trace.since(rig.now_s, at_least=3)
        return Point(rig.setpoint, float(recent.pv.mean()), float(recent.op.mean()))


def _calm_gain(plants: Plants) -> float | None:
    gains = Optimiser(plants.best, plants.bounds(_TEST_MS)).allowed_gains(Settings(1.0, math.inf))
    return gains[1] if gains else None
