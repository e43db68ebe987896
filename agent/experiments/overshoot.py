"""The setpoint overshoot test (Shamsuzzoha and Skogestad, 2010), finding its own gain.

Step the setpoint under P-only control at the loop's own gain. If the overshoot will not be near
30 %, move to the gain that the response predicts, let the loop come to rest, and take the step
back as the next trial. Most loops are done when the setpoint is home again.
"""

import math

import numpy as np

from agent.experiments.baseline import Baseline, no_room
from agent.experiments.evidence import (
    GOOD_CLARITY,
    Evidence,
    Proposal,
    is_foreseen,
    refuse_if_undersampled,
)
from agent.experiments.guide import Guide
from agent.experiments.rig import Rig, time_left_s, wait
from agent.experiments.room import Point
from agent.experiments.trial import Ending, Trial, run_trial
from agent.reasons import Reason, Stop
from agent.tuning.overshoot_rule import VALID_OVERSHOOT, gain_for_best_overshoot
from agent.tuning.settings import Settings

_MOST_TRIALS = 8
_MOST_STEPS_HOME = 6
_GOOD_OVERSHOOT = (0.24, 0.44)
# The estimate of the final value shows an overshoot of 0.11 even where there is none.
_USABLE_OVERSHOOT = (0.16, VALID_OVERSHOOT[1])
_MOST_GAIN_RISE = 4.0
_MOST_GAIN_MOVES = 4
# As shares of the output's range: a move that any live plant answers, and the longest gain ramp.
_UNMISTAKABLE_MOVE = 0.1
_LONGEST_RAMP = 0.15


async def overshoot_test(rig: Rig, baseline: Baseline, detune: float) -> Proposal:
    return await _Test(rig, baseline).run(detune)


class _Test:
    def __init__(self, rig: Rig, baseline: Baseline) -> None:
        self._rig = rig
        self._baseline = baseline
        self._room = baseline.room
        self._rest = baseline.point
        self._guide = Guide(rig, baseline.pv.white_sd)
        self._guide.note_rest(baseline.since_s, baseline.point)
        self._evidence = Evidence()
        self._trials: list[Trial] = []
        self._tp_s = 0.0

    async def run(self, detune: float) -> Proposal:
        self._rig.announce("Switching to P-only")
        await self._set_gain(self._kc)
        await self._try(self._baseline.first_step)
        while not self._evidence.is_conclusive and self._may_try_again():
            if not self._evidence:
                await self._move_to_better_gain()
            await self._come_to_rest()
            await self._try(self._next_step())
        await self._go_home()
        if not self._evidence:
            raise self._no_usable_gain()
        return self._evidence.proposal(self._guide, self._rig.loop.sample_time_s, detune)

    @property
    def _kc(self) -> float:
        return self._rig.settings.kc

    @property
    def _is_home(self) -> bool:
        return abs(self._rig.setpoint - self._room.home_sp) < 0.1 * self._room.least_step

    @property
    def _has_time_for_a_step(self) -> bool:
        return time_left_s(self._rig) > 8 * self._tp_s

    def _may_try_again(self) -> bool:
        if self._evidence.is_corroborated:
            return len(self._trials) < _MOST_TRIALS - 2 and self._has_time_for_a_step
        return len(self._trials) < _MOST_TRIALS

    async def _try(self, step: float) -> None:
        rig, number = self._rig, len(self._trials) + 1
        rig.announce(f"Step {number}: setpoint to {self._rest.sp + step:.5g}, Kc {self._kc:.3g}")
        wanted = _USABLE_OVERSHOOT if self._evidence or number > 2 else _GOOD_OVERSHOOT
        trial = await run_trial(rig, self._guide, self._rest, step, wanted)
        self._trials.append(trial)
        if features := trial.features:
            refuse_if_undersampled(features, rig.loop.sample_time_s)
            await self._guide.update()
            self._tp_s = features.tp_s
            if wanted[0] <= features.overshoot <= wanted[1]:
                self._evidence.add(features, trial.clarity, self._guide)
        elif not self._evidence:
            self._tp_s = trial.duration_s / 4

    def _next_step(self) -> float:
        """Home, unless that step would be too small to read and a much larger one is allowed."""
        room, rest, envelope = self._room, self._rest, self._guide.envelope(self._kc)
        widest = room.widest_step(rest, self._kc, envelope)
        home = 0.0 if self._is_home else room.step_home(rest, self._kc, envelope)
        if max(abs(widest), abs(home)) < 0.5 * room.least_step:
            raise no_room(room, rest)
        if abs(home) >= 0.7 * abs(widest) or self._would_be_conclusive(home):
            return home
        return widest

    def _would_be_conclusive(self, step: float) -> bool:
        forecast = self._guide.forecast(self._kc)
        response = abs(step) * (forecast.b if forecast else 0.5)
        samples = self._tp_s / self._rig.loop.sample_time_s
        clarity = response * math.sqrt(samples) / max(self._guide.noise_sd, 1e-12)
        large_enough = abs(step) >= self._room.least_step
        return large_enough and math.hypot(clarity, self._evidence.clarity) > 1.15 * GOOD_CLARITY

    async def _go_home(self) -> None:
        """Under supervision, and in parts where the output has little room."""
        for _ in range(_MOST_STEPS_HOME):
            if self._is_home or not self._has_time_for_a_step:
                return
            await self._come_to_rest()
            step = self._room.step_home(self._rest, self._kc, self._guide.envelope(self._kc))
            self._rig.announce(f"Returning the setpoint to {self._rest.sp + step:.5g}")
            await self._rig.set_setpoint(self._rest.sp + step)
            await wait(self._rig, min(2 * self._tp_s, time_left_s(self._rig) / 2))

    async def _move_to_better_gain(self) -> None:
        trial, guide = self._trials[-1], self._guide
        if trial.ending is Ending.SILENT:
            self._stop_if_dead(trial)
            await self._move_gain(_MOST_GAIN_RISE * self._kc)
        elif guide.advice and self._agrees_with_guide(trial):
            await self._follow_guide()
        elif trial.features:
            await self._move_gain(gain_for_best_overshoot(self._kc, trial.features.overshoot))
        else:
            await self._move_gain(2 * self._kc)

    def _agrees_with_guide(self, trial: Trial) -> bool:
        assert self._guide.advice is not None
        ratio = self._guide.advice.kc / self._kc
        if trial.features is None:
            return ratio > 1.05 or trial.ending is Ending.TOO_WILD
        too_calm = trial.features.overshoot < _GOOD_OVERSHOOT[0]
        return (
            ratio > 1.05 if too_calm else ratio < 0.95 and is_foreseen(trial.features, self._guide)
        )

    async def _follow_guide(self) -> None:
        """A change of gain moves the plant too, and that sharpens the next prediction."""
        for move in range(_MOST_GAIN_MOVES):
            advice = self._guide.advice
            if advice is None or (move and abs(math.log(advice.kc / self._kc)) < 0.05):
                return
            if move and self._kc >= 0.99 * self._highest_gain and advice.kc > self._kc:
                return
            self._tp_s = max(advice.at_kc.tp_s, 2 * self._rig.loop.sample_time_s)
            rise = advice.kc / self._kc
            await self._move_gain(min(rise, _MOST_GAIN_RISE) * self._kc)
            if move and abs(math.log(rise)) < 0.15:
                return
            await wait(self._rig, 1.5 * self._tp_s)
            await self._guide.update()

    @property
    def _highest_gain(self) -> float:
        return self._room.highest_gain(self._baseline.point)

    async def _move_gain(self, kc: float) -> None:
        if kc > self._kc >= 0.99 * self._highest_gain:
            raise self._no_usable_gain()
        kc = min(kc, max(self._highest_gain, self._kc))
        self._rig.announce(f"Moving Kc to {kc:.3g}")
        if not self._has_room_to_ramp(kc):
            # With the setpoint on the PV there is no P term, so any gain can be set at once.
            low, high = sorted((self._room.home_sp, self._rig.setpoint))
            await self._rig.set_setpoint(min(max(self._rig.trace.pv[-1], low), high))
        await self._set_gain(kc)

    def _has_room_to_ramp(self, kc: float) -> bool:
        """Raising the gain under a control error acts like a slow step of the setpoint."""
        trace = self._rig.trace
        now = Point(self._rig.setpoint, trace.pv[-1], trace.op[-1])
        like_step = (now.sp - now.pv) * max(1 - self._kc / kc, 0.0)
        free = self._room.free(now, kc, self._guide.envelope(kc), math.copysign(1.0, like_step))
        return abs(like_step) <= min(free, _LONGEST_RAMP * self._rig.loop.op_span / kc)

    async def _set_gain(self, kc: float) -> None:
        await self._rig.set_settings(Settings(kc, ti_s=math.inf), self._room.noise_sd)

    async def _come_to_rest(self) -> None:
        """Wait until a whole period is flat beside the response to come, but not for ever."""
        rig, tp_s = self._rig, self._tp_s
        rig.announce("Waiting for the loop to come to rest")
        forecast = self._guide.forecast(self._kc)
        response = abs(self._trials[-1].step) * (min(forecast.b, 1.0) if forecast else 0.5)
        give_up_s = rig.now_s + min(10 * tp_s, time_left_s(rig) / 2)
        while True:
            await wait(rig, tp_s / 8)
            recent = rig.trace.since(rig.now_s - 1.5 * tp_s, at_least=6)
            thirds = [part.mean() for part in np.array_split(recent.pv, 3)]
            noise = 2.5 * self._guide.noise_sd / math.sqrt(len(recent.pv) / 3)
            if np.ptp(thirds) <= 0.05 * response + noise or rig.now_s > give_up_s:
                break
        self._rest = Point(rig.setpoint, float(recent.pv.mean()), float(recent.op.mean()))
        self._guide.note_rest(float(recent.time_s[0]), self._rest)

    def _stop_if_dead(self, trial: Trial) -> None:
        move = abs(trial.step) * self._kc
        if move >= _UNMISTAKABLE_MOVE * self._rig.loop.op_span:
            raise self._no_usable_gain()

    def _no_usable_gain(self) -> Stop:
        trial = self._trials[-1]
        if trial.ending is Ending.SILENT:
            return Stop(
                Reason.NO_RESPONSE,
                f"PV did not answer an output move of {abs(trial.step) * self._kc:.2g} within "
                f"{trial.duration_s:.3g} s.",
                "Check the valve and the PV tag. If the dead time is longer, raise max_duration_s.",
            )
        features = trial.features
        if trial.ending is Ending.TOO_WILD or (
            features and features.overshoot > _GOOD_OVERSHOOT[1]
        ):
            return Stop(
                Reason.TOO_OSCILLATORY,
                f"the loop still overshoots by over 60 % at Kc {self._kc:.3g}.",
                "Check the valve for sticking. A resonant or doubly integrating plant cannot be "
                "tuned by this method.",
            )
        return Stop(
            Reason.NO_OVERSHOOT,
            f"the loop does not overshoot at Kc {self._kc:.3g}, and the test can go no higher.",
            "Widen the output limits if you can. A plain lag with next to no dead time cannot be "
            "tuned by this method: set Ti to its time constant, and Kc for the speed you want.",
        )
