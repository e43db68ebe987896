"""Finds the gain at which a setpoint step without integral action overshoots as wanted.

Step at the loop's own gain. If the overshoot will not be near the aim, move to the gain that the
response predicts, let the loop come to rest, and take the step back as the next trial. Most loops
are done when the setpoint is home again.
"""

import math

from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import no_room
from agent.experiments.p_only import POnlyLoop
from agent.experiments.repeatability import (
    GOOD_CLARITY,
    Repeatability,
    inconsistent,
    matches,
    refuse_if_undersampled,
)
from agent.experiments.rig import wait
from agent.experiments.trial import Ending, Trial, watch_step
from agent.tuning.rules.overshoot import gain_for_overshoot
from agent.tuning.rules.selection import needs_derivative_action

_MOST_TRIALS = 8
# A prediction is believed only so far: in one move, and in all the moves between two steps.
_GAIN_MOVE = (0.4, 4.0)
_GAIN_RISE_IN_ALL = (1.0, 12.0)
_GAIN_FALL_IN_ALL = (0.25, 1.0)
_WARY_GAIN_RISE = 2.5
_MOST_GAIN_MOVES = 4
_PEAK_TIME_IN_TRIALS = (0.125, 5.0)
# Of the output's range: a move that any live plant answers.
_UNMISTAKABLE_MOVE = 0.1


class GainSearch:
    def __init__(self, loop: POnlyLoop) -> None:
        self.evidence = Repeatability()
        self._loop = loop
        self._rig = loop.rig
        self._guide = loop.guide
        self._aim = loop.guide.aim
        self._trials: list[Trial] = []

    async def run(self, first_step: float) -> None:
        await self._try_step(first_step)
        while self._needs_another_step:
            if not self.evidence:
                await self._move_to_better_gain()
            await self._loop.come_to_rest()
            await self._try_step(self.next_step())

    def findings(self) -> Findings:
        if not self.evidence:
            raise self._failure()
        return self.evidence.findings(self._guide, self._rig.loop.sample_time_s)

    @property
    def _needs_another_step(self) -> bool:
        loop, evidence = self._loop, self.evidence
        if not evidence.is_corroborated:
            # A PD test gives up in time, so that the P-only test's result is not lost.
            has_time = self._guide.lead is None or loop.has_time_for_a_step
            return len(self._trials) < _MOST_TRIALS and has_time
        if len(self._trials) >= _MOST_TRIALS - 2 or not loop.has_time_for_a_step:
            return False
        # The way home has to be gone anyway, so a lone reading gets a second opinion for free.
        return evidence.clarity < GOOD_CLARITY or not (loop.is_home or evidence.is_repeated)

    def next_step(self) -> float:
        """Home, unless that step would be too small to read and a much larger one is allowed."""
        loop = self._loop
        widest, home = loop.widest_step, 0.0 if loop.is_home else loop.step_home
        if max(abs(widest), abs(home)) < 0.5 * loop.room.least_step:
            stuck_for_gain = not self.evidence and any(loop.kc > t.kc for t in self._trials[:1])
            raise no_overshoot(loop.kc) if stuck_for_gain else no_room(loop.room, loop.rest)
        return home if abs(home) >= 0.7 * abs(widest) or self._would_be_clear(home) else widest

    async def _try_step(self, step: float) -> None:
        loop, number = self._loop, len(self._trials) + 1
        self._rig.announce(
            f"Step {number}: setpoint to {loop.rest.sp + step:.5g}, Kc {loop.kc:.3g}"
        )
        await loop.step(step)
        wanted = self._aim.usable if self.evidence or number > 2 else self._aim.good
        trial = await self._watch(wanted)
        if wanted[0] <= trial.overshoot <= wanted[1] and not self._is_faint(trial):
            self.evidence.add(trial)
        elif not self.evidence.is_repeated:
            self.evidence = Repeatability()  # One good step against one bad one proves nothing.

    async def _move_to_better_gain(self) -> None:
        await self._raise_gain_until_it_answers()
        loop, trial = self._loop, self._trials[-1]
        wants_more = trial.overshoot < self._aim.overshoot or self._is_faint(trial)
        if (wants_more and self._is_at_highest_gain) or self._rings_at_any_gain():
            raise self._failure()
        if self._guide_agrees(trial, wants_more):
            await self._follow_guide(trial, _GAIN_RISE_IN_ALL if wants_more else _GAIN_FALL_IN_ALL)
        elif trial.features:
            await loop.move_gain(gain_for_overshoot(loop.kc, trial.overshoot, self._aim.overshoot))
        elif wants_more:
            model_objects = self._guide.advice and trial.ending is not Ending.SILENT
            await loop.move_gain(loop.kc * (1.3 if model_objects else 2.0))
        else:
            await loop.move_gain(0.6 * loop.kc)

    async def _watch(self, wanted: tuple[float, float]) -> Trial:
        loop = self._loop
        trial = await watch_step(self._rig, self._guide, loop.rest, wanted)
        self._trials.append(trial)
        if trial.ending is Ending.UNDAMPED:
            loop.tp_s = trial.duration_s
            raise needs_derivative_action()
        if trial.features:
            refuse_if_undersampled(trial.features, self._rig.loop.sample_time_s)
            await self._guide.update()
            loop.tp_s = trial.features.tp_s
        elif not self.evidence.is_repeated:
            loop.tp_s = trial.duration_s / 4
        return trial

    async def _raise_gain_until_it_answers(self) -> None:
        """PV has not moved, so the step still stands, and more gain makes a larger one of it."""
        loop = self._loop
        while (silent := self._trials[-1]).ending is Ending.SILENT:
            unmistakable = _UNMISTAKABLE_MOVE * self._rig.loop.op_span
            if abs(silent.step) * loop.kc >= unmistakable or self._is_at_highest_gain:
                raise self._failure()
            if abs(self._rig.setpoint - loop.rest.pv) < 0.7 * abs(silent.step):
                return  # A step back to where PV already is leaves no error to amplify.
            wanted_kc = min(_GAIN_MOVE[1] * loop.kc, 1.1 * unmistakable / abs(silent.step))
            if not loop.has_room_to_ramp(wanted_kc):
                wanted_kc = 1.5 * loop.kc
            if not loop.has_room_to_ramp(wanted_kc):
                raise self._failure()
            await loop.move_gain(wanted_kc, as_a_step=True)
            await self._watch(self._aim.good)
            self._trials[-2:] = self._trials[-1:]  # It is still the same step.

    async def _follow_guide(self, trial: Trial, in_all: tuple[float, float]) -> None:
        """A change of gain moves the plant too, and that sharpens the next prediction."""
        loop = self._loop
        for move in range(_MOST_GAIN_MOVES):
            if (advice := self._guide.advice) is None:
                return
            # A load that comes with the step makes any plant look as if it had no dead time.
            if advice.at_kc.tp_s < 6 * self._rig.loop.sample_time_s:
                in_all = in_all[0], min(in_all[1], _WARY_GAIN_RISE)
            kc = _within(advice.kc, loop.kc, _GAIN_MOVE)
            kc = min(_within(kc, trial.kc, in_all), max(loop.highest_gain, loop.kc))
            if move and (abs(math.log(kc / loop.kc)) < 0.08 or not loop.has_clearly_moved):
                return
            # A model that misses the dead time promises both a high gain and a short wait. One
            # that was fitted to a load change can ask for a wait of any length.
            tp_s = _within(advice.at_kc.tp_s, trial.duration_s, _PEAK_TIME_IN_TRIALS)
            loop.tp_s = max(tp_s, 2 * self._rig.loop.sample_time_s)
            await loop.move_gain(kc, as_a_step=True)
            await wait(self._rig, 1.5 * loop.tp_s)
            await self._guide.update()

    @property
    def _is_at_highest_gain(self) -> bool:
        return self._loop.kc >= 0.99 * self._loop.highest_gain

    def _guide_agrees(self, trial: Trial, wants_more: bool) -> bool:
        if (advice := self._guide.advice) is None or trial.ending is Ending.SILENT:
            return False
        if wants_more:
            return advice.kc > 1.05 * trial.kc
        explains_it = trial.features is None or matches(
            self._guide.forecast(trial.kc), trial.features
        )
        return advice.kc < 0.95 * trial.kc and explains_it

    def _is_faint(self, trial: Trial) -> bool:
        """Noise inflates a small overshoot. A higher gain reads better than repeated steps do."""
        advice = self._guide.advice
        can_rise = advice is not None and 1.2 * trial.kc < min(advice.kc, self._loop.highest_gain)
        is_usable = trial.features is not None and trial.overshoot <= self._aim.usable[1]
        return can_rise and is_usable and trial.clarity < GOOD_CLARITY and not self.evidence

    def _would_be_clear(self, step: float) -> bool:
        loop = self._loop
        samples = loop.tp_s / self._rig.loop.sample_time_s
        clarity = (
            loop.expected_response(step)
            * math.sqrt(samples)
            / max(self._guide.response_noise_sd, 1e-12)
        )
        large_enough = abs(step) >= loop.room.least_step
        return large_enough and math.hypot(clarity, self.evidence.clarity) > 1.15 * GOOD_CLARITY

    @property
    def _wild_gains(self) -> list[float]:
        return [trial.kc for trial in self._trials if trial.overshoot > self._aim.usable[1]]

    def _rings_at_any_gain(self) -> bool:
        wild = self._wild_gains
        return len(wild) >= 3 and min(wild) < 0.5 * max(wild)

    def _failure(self) -> Stop:
        """Why no gain gave a usable step."""
        last = self._trials[-1]
        if last.ending is Ending.SILENT:
            return Stop(
                Reason.NO_RESPONSE,
                f"PV did not answer an output move of {abs(last.step) * last.kc:.2g} within "
                f"{last.duration_s:.3g} s.",
                "Check the valve and the PV tag. If the dead time is longer, raise max_duration_s.",
            )
        if wild := self._wild_gains:
            return Stop(
                Reason.TOO_OSCILLATORY,
                f"no gain gave a clean overshoot: at Kc {min(wild):.3g} it was still over "
                f"{100 * self._aim.usable[1]:.0f} %.",
                "Check the valve for sticking, and try again when the load is quiet. For a plant "
                "that rings by itself, use --method relay.",
            )
        if last.overshoot < self._aim.overshoot and last.kc >= max(t.kc for t in self._trials):
            return no_overshoot(last.kc)
        return inconsistent()


def no_overshoot(kc: float) -> Stop:
    return Stop(
        Reason.NO_OVERSHOOT,
        f"the loop needs a gain beyond Kc {kc:.3g} to overshoot, and the test can go no higher.",
        "Wider limits or less PV noise allow more gain. --method relay --rule simc needs no "
        "overshoot, and also tunes a plain lag with next to no dead time.",
    )


def _within(value: float, reference: float, factors: tuple[float, float]) -> float:
    return min(max(value, factors[0] * reference), factors[1] * reference)
