"""Finds the gain at which a setpoint step without integral action overshoots as wanted.

1. Step at the present gain, and end the trial as soon as it is plainly too slow or too oscillatory.
2. If PV did not respond within a tenth of max_duration_s, raise the gain up to fourfold at a time,
   until the output has moved by 10 % of its range.
3. Ramp to the gain that a model of the response predicts, and wait for steady state.
4. Take the step back as the next trial. If that would be too small beside the noise, cross to the
   other side of the original setpoint instead.

There are at most eight trials. Most loops are done when the setpoint is back.
"""

import math

from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Option
from agent.experiments.baseline import no_headroom
from agent.experiments.escalation import Escalation, max_blind_move, no_response
from agent.experiments.headroom import wider_limits_remedy
from agent.experiments.overshoot.repeatability import (
    GOOD_SNR,
    Repeatability,
    inconsistent,
    matches,
    refuse_if_undersampled,
)
from agent.experiments.overshoot.trial import Trial, TrialEnding, watch_step
from agent.experiments.p_only import POnlyLoop
from agent.experiments.rig import gain_text, wait
from agent.tuning.rules.base import needs_derivative_action
from agent.tuning.rules.overshoot import gain_for_overshoot

_MAX_TRIALS = 8
_MAX_GAIN_MOVES = 4
# A prediction is believed only so far. One move raises the gain boldly at most, or lowers it
# cautiously. All the moves between two steps raise it by both factors, or lower it boldly.
_BOLD_FACTOR, _CAUTIOUS_FACTOR = 4.0, 2.5
# Between a predicted peak time and the duration of the trial that it comes from, either way.
_MAX_TP_FACTOR = 6.0


class GainSearch:
    """Runs trials until steps at one gain have the target overshoot, and agree."""

    def __init__(self, loop: POnlyLoop) -> None:
        self.repeatability = Repeatability()
        self._loop = loop
        self._rig = loop.rig
        self._predictor = loop.predictor
        self._target = loop.predictor.target
        self._trials: list[Trial] = []

    async def run(self, first_step: float) -> None:
        await self._try_step(first_step)
        while self._needs_another_step:
            if not self.repeatability:
                await self._move_to_better_gain()
            await self._loop.wait_for_steady_state()
            await self._try_step(self.next_step())

    def findings(self) -> Findings:
        if not self.repeatability:
            raise self._failure()
        return self.repeatability.findings(self._predictor, self._rig.loop.sample_time_s)

    @property
    def _needs_another_step(self) -> bool:
        loop, repeatability = self._loop, self.repeatability
        if not repeatability.is_corroborated:
            # A PD test gives up in time, so that the P-only test's result is not lost.
            has_time = self._predictor.lead is None or loop.has_time_for_a_step
            return len(self._trials) < _MAX_TRIALS and has_time
        if len(self._trials) >= _MAX_TRIALS - 2 or not loop.has_time_for_a_step:
            return False
        # The setpoint has to return anyway, so a lone reading gets a second one for free.
        return repeatability.snr < GOOD_SNR or not (loop.has_returned or repeatability.is_repeated)

    def next_step(self) -> float:
        """Returns the step back, unless that is too small to measure and a larger one fits."""
        loop = self._loop
        widest, back = loop.widest_step, 0.0 if loop.has_returned else loop.return_step
        if max(abs(widest), abs(back)) < 0.5 * loop.headroom.min_step:
            if not self.repeatability and self._trials and loop.kc > self._trials[0].kc:
                raise self._no_overshoot(loop.kc)  # It is the raised gain that leaves no headroom.
            raise no_headroom(loop.headroom, loop.steady)
        return back if abs(back) >= 0.7 * abs(widest) or self._would_have_good_snr(back) else widest

    async def _try_step(self, step: float) -> None:
        loop, number = self._loop, len(self._trials) + 1
        gain = gain_text(self._rig, loop.kc)
        self._rig.announce(f"Step {number}: setpoint to {loop.steady.sp + step:.5g}, {gain}")
        await loop.step(step)
        wanted = self._target.usable if self.repeatability or number > 2 else self._target.good
        trial = await self._watch(wanted)
        if wanted[0] <= trial.overshoot <= wanted[1] and not self._is_too_noisy(trial):
            self.repeatability.add(trial)
        elif not self.repeatability.is_repeated:
            # One good step against one bad one proves nothing.
            self.repeatability = Repeatability()

    async def _move_to_better_gain(self) -> None:
        await self._raise_gain_until_pv_responds()
        loop, trial = self._loop, self._trials[-1]
        wants_more = trial.overshoot < self._target.overshoot or self._is_too_noisy(trial)
        if (wants_more and loop.is_at_max_gain) or self._oscillates_at_any_gain():
            raise self._failure()
        if self._prediction_agrees(trial, wants_more):
            total = (
                (1.0, _BOLD_FACTOR * _CAUTIOUS_FACTOR) if wants_more else (1 / _BOLD_FACTOR, 1.0)
            )
            await self._follow_prediction(trial, total)
        elif trial.features:
            kc = gain_for_overshoot(loop.kc, trial.overshoot, self._target.overshoot)
            await loop.move_gain(kc)
        elif wants_more:
            has_responded = trial.ending is not TrialEnding.NO_RESPONSE
            model_objects = has_responded and self._predictor.prediction is not None
            await loop.move_gain(loop.kc * (1.3 if model_objects else 2.0))
        else:
            await loop.move_gain(0.6 * loop.kc)

    async def _watch(self, wanted: tuple[float, float]) -> Trial:
        loop = self._loop
        trial = await watch_step(self._rig, self._predictor, loop.steady, wanted)
        self._trials.append(trial)
        if trial.ending is TrialEnding.UNDAMPED:
            loop.tp_s = trial.duration_s
            raise needs_derivative_action()
        if trial.features:
            refuse_if_undersampled(trial.features, self._rig.loop.sample_time_s)
            await self._predictor.update()
            loop.tp_s = trial.features.tp_s
        elif not self.repeatability.is_repeated:
            loop.tp_s = trial.duration_s / 4
        return trial

    async def _raise_gain_until_pv_responds(self) -> None:
        """Raises the gain: while PV stands still so does the error, and that enlarges the move."""

        async def has_responded() -> bool:
            last = self._trials[-1]
            # A step back to where PV already is leaves no error to amplify, and needs no response.
            is_void = abs(self._rig.setpoint - self._loop.steady.pv) < 0.7 * abs(last.step)
            return last.ending is not TrialEnding.NO_RESPONSE or (is_void and self._may_enlarge)

        # Each trial has already waited for as long as any dead time may be.
        escalation = Escalation(self._rig, self._trials[-1].stepped_s, 0.0, give_up_s=0.0)
        await escalation.run(has_responded, self._repeat_at_a_higher_gain, self._failure)

    @property
    def _may_enlarge(self) -> bool:
        move = abs(self._trials[-1].step) * self._loop.kc
        return move < max_blind_move(self._rig.loop) and not self._loop.is_at_max_gain

    async def _repeat_at_a_higher_gain(self) -> bool:
        loop, blind_kc = self._loop, max_blind_move(self._rig.loop) / abs(self._trials[-1].step)
        gains = min(_BOLD_FACTOR * loop.kc, 1.1 * blind_kc), 1.5 * loop.kc
        if not self._may_enlarge or (kc := next(filter(loop.can_ramp_to, gains), None)) is None:
            return False
        await loop.move_gain(kc, as_a_step=True)
        await self._watch(self._target.good)
        self._trials[-2:] = self._trials[-1:]  # It is still the same step.
        return True

    async def _follow_prediction(self, trial: Trial, total: tuple[float, float]) -> None:
        """Moves to the predicted gain in stages. Each moves the plant, and improves the model."""
        loop = self._loop
        for move in range(_MAX_GAIN_MOVES):
            if (prediction := self._predictor.prediction) is None:
                return
            # A load that comes with the step makes any plant look as if it had no dead time.
            if prediction.at_kc.tp_s < 6 * self._rig.loop.sample_time_s:
                total = total[0], min(total[1], _CAUTIOUS_FACTOR)
            kc = _within(prediction.kc, loop.kc, (1 / _CAUTIOUS_FACTOR, _BOLD_FACTOR))
            kc = min(_within(kc, trial.kc, total), max(loop.max_gain, loop.kc))
            if move and (abs(math.log(kc / loop.kc)) < 0.08 or not loop.has_moved):
                return
            # A model that misses the dead time promises both a high gain and a short wait. One
            # that was fitted to a load change can ask for a wait of any length.
            tp_s = _within(
                prediction.at_kc.tp_s, trial.duration_s, (1 / _MAX_TP_FACTOR, _MAX_TP_FACTOR)
            )
            loop.tp_s = max(tp_s, 2 * self._rig.loop.sample_time_s)
            await loop.move_gain(kc, as_a_step=True)
            await wait(self._rig, 1.5 * loop.tp_s)
            await self._predictor.update()

    def _prediction_agrees(self, trial: Trial, wants_more: bool) -> bool:
        prediction = self._predictor.prediction
        if prediction is None or trial.ending is TrialEnding.NO_RESPONSE:
            return False
        if wants_more:
            return prediction.kc > 1.05 * trial.kc
        explains_it = trial.features is None or matches(
            self._predictor.step_at(trial.kc), trial.features
        )
        return prediction.kc < 0.95 * trial.kc and explains_it

    def _is_too_noisy(self, trial: Trial) -> bool:
        """Tells whether noise may have inflated the overshoot, and a higher gain would show it."""
        if (prediction := self._predictor.prediction) is None:
            return False
        can_rise = 1.2 * trial.kc < min(prediction.kc, self._loop.max_gain)
        is_usable = trial.features is not None and trial.overshoot <= self._target.usable[1]
        return can_rise and is_usable and trial.snr < GOOD_SNR and not self.repeatability

    def _would_have_good_snr(self, step: float) -> bool:
        loop = self._loop
        samples = loop.tp_s / self._rig.loop.sample_time_s
        snr = (
            loop.expected_response(step)
            * math.sqrt(samples)
            / max(self._predictor.response_noise_sd, 1e-12)
        )
        large_enough = abs(step) >= loop.headroom.min_step
        return large_enough and math.hypot(snr, self.repeatability.snr) > 1.15 * GOOD_SNR

    @property
    def _oscillatory_gains(self) -> list[float]:
        return [trial.kc for trial in self._trials if trial.overshoot > self._target.usable[1]]

    def _oscillates_at_any_gain(self) -> bool:
        gains = self._oscillatory_gains
        return len(gains) >= 3 and min(gains) < 0.5 * max(gains)

    def _failure(self) -> Stop:
        """Returns why no gain gave a usable step."""
        last = self._trials[-1]
        if last.ending is TrialEnding.NO_RESPONSE:
            return no_response(abs(last.step) * last.kc, last.duration_s)
        if gains := self._oscillatory_gains:
            return Stop(
                Reason.TOO_OSCILLATORY,
                f"no gain gave a clean overshoot: at {gain_text(self._rig, min(gains))} it was "
                f"still over {100 * self._target.usable[1]:.0f} %.",
                f"Check the valve for sticking with {TEST_THE_VALVE}, and try again when the load "
                "is quiet. For a plant "
                f"that oscillates by itself, use {Option('method', 'relay')}.",
            )
        if last.overshoot < self._target.overshoot and last.kc >= max(t.kc for t in self._trials):
            return self._no_overshoot(last.kc)
        return inconsistent()

    def _no_overshoot(self, kc: float) -> Stop:
        return Stop(
            Reason.NO_OVERSHOOT,
            f"the loop does not overshoot even at {gain_text(self._rig, kc)}, and the "
            "test can go no higher.",
            f"{wider_limits_remedy(self._rig.loop, self._loop.steady.op)}, or filter PV, for more "
            f"gain. {Option('method', 'relay')} with "
            f"{Option('rule', 'simc')} needs no overshoot, and also tunes a plain lag with next to "
            "no dead time.",
        )


def _within(value: float, reference: float, factors: tuple[float, float]) -> float:
    return min(max(value, factors[0] * reference), factors[1] * reference)
