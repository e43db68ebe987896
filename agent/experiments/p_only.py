"""Drives a loop under P-only or PD control: setpoint steps, and changes of gain."""

import math
from dataclasses import replace

import numpy as np

from agent.controller import mismatch
from agent.controller.gain_ramp import can_ramp
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE
from agent.experiments.baseline import Baseline
from agent.experiments.escalation import MAX_GROWTH_FACTOR
from agent.experiments.gain_predictor import THIRTY_PERCENT, GainPredictor, OvershootTarget
from agent.experiments.headroom import SAMPLES_PER_POINT, OperatingPoint
from agent.experiments.rig import Rig, gain_text, time_left_s, wait
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.signals.noise import rounding_sd
from agent.signals.significance import is_significant
from agent.signals.steady_state import excess_variation

MAX_RETURN_STEPS = 6
# Of the output. A longer gain ramp would take more samples, and writes, than it is worth.
_MAX_RAMP_OF_SPAN = 0.15
_MAX_BUMP_OF_SPAN = 0.01
# Variation in PV that is small enough to step, and too large to go on.
_STEADY_OF_RESPONSE, _UNSTEADY_OF_RESPONSE = 0.05, 0.3
MAX_OUTPUT_NOISE_OF_SPAN = 0.05
"""The standard deviation that a test's gain and derivative action may make of the noise."""


def p_only(present: Settings, kc: float, td_s: float = 0.0) -> Settings:
    """Returns settings without integral action, and a setpoint weight of 1 for the whole step."""
    return replace(present, kc=kc, ti_s=math.inf, td_s=td_s, b=1.0)


class POnlyLoop:
    """Steps a P-only or PD loop from one steady state to the next, within its headroom."""

    def __init__(
        self, rig: Rig, baseline: Baseline, target: OvershootTarget = THIRTY_PERCENT
    ) -> None:
        self.rig = rig
        self.headroom = baseline.headroom
        self._original = baseline.point
        self.steady = baseline.point
        """The last steady state, from which the next step starts."""
        self.max_gain = min(baseline.headroom.max_gain(baseline.point), rig.profile.ranges.kc[1])
        self.predictor = GainPredictor(rig, baseline.pv, target)
        self.predictor.note_steady_state(baseline.since_s)
        self.tp_s = 0.0
        """The best guess of the peak time, which scales every wait."""
        self._last_step = baseline.first_step
        self._moved_s = 0.0
        self._td_s = 0.0

    @property
    def kc(self) -> float:
        return self.rig.settings.kc

    @property
    def has_returned(self) -> bool:
        return abs(self.rig.setpoint - self.headroom.original_sp) < 0.1 * self.headroom.min_step

    @property
    def has_moved(self) -> bool:
        """Tells whether PV has left its last steady state. If not, a model may fit only noise."""
        recent = self.rig.trace.since(self.rig.now_s - self.tp_s, SAMPLES_PER_POINT).pv
        return is_significant(
            recent.mean() - self.steady.pv, self.predictor.noise_sd, self.predictor.wander
        )

    @property
    def is_at_max_gain(self) -> bool:
        return self.kc >= 0.99 * self.max_gain

    @property
    def has_time_for_a_step(self) -> bool:
        return time_left_s(self.rig) > 7 * self.tp_s

    @property
    def max_pd_gain(self) -> float:
        """Returns the gain limit under derivative action, which amplifies noise and steps."""
        loop, kick = self.rig.loop, self.rig.settings.n + 1
        noisy_kc = (
            MAX_OUTPUT_NOISE_OF_SPAN * loop.op_span / (kick * max(self.predictor.noise_sd, 1e-12))
        )
        kicked_kc = self.headroom.max_gain(self.steady) * 2 / kick
        return min(
            self.max_gain, noisy_kc, kicked_kc if loop.derivative_on == "error" else math.inf
        )

    @property
    def widest_step(self) -> float:
        return self.headroom.widest_step(self.steady, self.kc, self.predictor.envelope(self.kc))

    @property
    def return_step(self) -> float:
        return self.headroom.return_step(self.steady, self.kc, self.predictor.envelope(self.kc))

    def expected_response(self, step: float) -> float:
        """Returns how far PV should move for a setpoint step, given P-only control's offset."""
        predicted = self.predictor.step_at(self.kc)
        if predicted:
            return abs(step) * min(predicted.b, 1.0)
        if abs(self.steady.sp - self._original.sp) < self.headroom.min_step:
            return 0.5 * abs(step)
        seen_b = (self.steady.pv - self._original.pv) / (self.steady.sp - self._original.sp)
        return abs(step) * min(max(seen_b, 0.1), 1.0)

    async def switch_to_p_only(self) -> None:
        """Switches integral and derivative action off, and checks that the output stays put."""
        rig = self.rig
        rig.announce("Switching to P-only")
        before = self._bias()
        await self._set_gain(self.kc)
        for _ in range(SAMPLES_PER_POINT):
            await rig.next_sample()
            jump = self._bias()[-1] - before.mean()
            # Before the switch, the derivative term's noise was part of the bias.
            noise = 4 * (before.std() + self.kc * self.headroom.noise_sd)
            # An output that is read a scan late is off by what PV did in that scan.
            noise += self.kc * np.abs(np.diff(rig.trace.pv[-2 * SAMPLES_PER_POINT :])).max()
            if abs(jump) > _MAX_BUMP_OF_SPAN * rig.loop.op_span + noise:
                raise mismatch.dropped_bias(jump)

    async def wait_for_the_mean_bias(self, period_s: float) -> None:
        """Waits for the integral of a cycling loop to pass its mean, where it is best frozen."""
        rig, give_up_s = self.rig, self.rig.now_s + period_s
        biases = self._bias(2 * period_s)
        mean, side = biases.mean(), biases[-1] > biases.mean()
        while (self._bias()[-1] > mean) == side and rig.now_s < give_up_s:
            await rig.next_sample()

    async def recentre(self, ti_s: float, max_s: float) -> None:
        """Lets integral action bring PV to the setpoint, which P-only control cannot under a load.

        It ends early where the output has used half of its headroom.
        """
        rig, start = self.rig, OperatingPoint.mean_of(self.rig.trace.since(self.rig.now_s), 0.0)
        low, high = ((start.op + limit) / 2 for limit in self.headroom.op_limits(start))
        side, give_up_s = start.pv > rig.setpoint, rig.now_s + max_s
        ti_s = min(max(ti_s, rig.profile.ranges.ti_s[0]), rig.profile.ranges.ti_s[1])
        await rig.set_settings(replace(rig.settings, ti_s=ti_s), self.predictor.noise_sd)
        while (rig.trace.pv[-1] > rig.setpoint) == side and low < rig.trace.op[-1] < high:
            if rig.now_s > give_up_s:
                break
            await rig.next_sample()
        await self._set_gain(self.kc)

    def lead_of(self, series_td_s: float) -> Model:
        return Model((series_td_s, 1.0), (series_td_s / (self.rig.settings.n + 1), 1.0), 0.0)

    async def add_derivative(self, series_td_s: float) -> None:
        """Adds derivative action at the predicted gain: a lower one first, a higher one after."""
        rig, predictor, kick = self.rig, self.predictor, self.rig.settings.n + 1
        predictor.lead = self.lead_of(series_td_s)
        predictor.prediction = predictor.prediction_with(predictor.lead)
        self.max_gain = self.max_pd_gain
        kc = self.kc
        if predictor.prediction:
            kc = min(predictor.prediction.kc, MAX_GROWTH_FACTOR * kc)
        if kc < self.kc:
            await self.move_gain(kc)
        rig.announce(f"Adding a derivative time of {series_td_s:.3g} s")
        # The block adds its filter's lag to the lead.
        self._td_s = max(series_td_s * (kick - 1) / kick, rig.profile.ranges.td_s[0])
        await self._set_gain(self.kc)
        await self.move_gain(kc)
        if predicted := predictor.step_at(self.kc):
            self.tp_s = min(max(predicted.tp_s, self.tp_s / 3), self.tp_s)

    def _bias(self, duration_s: float = 0.0) -> Array:
        """Returns the output less its P term, over that time or the last few samples."""
        recent = self.rig.trace.since(self.rig.now_s - duration_s, SAMPLES_PER_POINT)
        return recent.op - self.rig.loop.action_sign * self.kc * (recent.sp - recent.pv)

    async def step(self, size: float) -> None:
        await self.rig.set_setpoint(self.steady.sp + size)
        self._last_step, self._moved_s = size, self.rig.now_s

    async def _set_gain(self, kc: float) -> None:
        await self.rig.set_settings(
            p_only(self.rig.settings, kc, self._td_s), self.predictor.noise_sd
        )

    async def move_gain(self, kc: float, *, as_a_step: bool = False) -> None:
        """Changes the gain. `as_a_step` means that it should move the output, by the error."""
        rig = self.rig
        kc = min(max(kc, rig.profile.ranges.kc[0]), max(self.max_gain, self.kc))
        rig.announce(f"Moving to {gain_text(rig, kc)}")
        setpoint, can_ramp_now = rig.setpoint, self.can_ramp_to(kc)
        # Where a new gain leaves the output as it is, stepping again does what it would have done.
        steps_again = not rig.transfer.gain_moves_the_output and (as_a_step or self._loses_its_sp)
        if steps_again or not can_ramp_now:
            # With the setpoint on the PV there is no P term, so any gain can be set at once.
            low, high = sorted((self.headroom.original_sp, rig.setpoint))
            await rig.set_setpoint(min(max(rig.trace.pv[-1], low), high))
            if steps_again:
                await wait(rig, 1.5 * rig.loop.sample_time_s)
        await self._set_gain(kc)
        if steps_again and can_ramp_now:
            await wait(rig, 1.5 * rig.loop.sample_time_s)
            await rig.set_setpoint(setpoint)
        self._moved_s = rig.now_s

    @property
    def _loses_its_sp(self) -> bool:
        return self.rig.transfer.needs_manual(["gain"]) and self.rig.sp_tracks

    async def wait_for_steady_state(self) -> None:
        """Waits a limited time for most of a period to be flat beside the response to come."""
        rig, window_s = self.rig, 1.5 * self.tp_s
        rig.announce("Waiting for the loop to settle")
        response = self.expected_response(self._last_step)
        give_up_s = rig.now_s + min(10 * self.tp_s, time_left_s(rig) / 2)
        while True:
            await wait(rig, self.tp_s / 8)
            recent = rig.trace.since(max(rig.now_s - window_s, self._moved_s), at_least=6)
            scale = max(response, self.headroom.min_step / 2)
            variation = excess_variation(recent.pv, self.predictor.noise_sd) / scale
            if rig.now_s > give_up_s or (
                variation <= _STEADY_OF_RESPONSE and rig.now_s - self._moved_s >= window_s
            ):
                break
        # A loop may hunt by one count of its sensor for ever.
        count = math.sqrt(12) * rounding_sd(rig.trace.since(0.0).pv)
        if variation - count / scale > _UNSTEADY_OF_RESPONSE:
            raise Stop(
                Reason.NOT_STEADY,
                f"the loop does not settle without integral action at {gain_text(rig, self.kc)}.",
                "A changing load or a sticking valve can do this, as can too high a gain. "
                f"Check the valve with {TEST_THE_VALVE}, and try again when the load is quiet.",
            )
        self.steady = OperatingPoint.mean_of(recent, rig.setpoint)
        self.predictor.note_steady_state(float(recent.time_s[0]))

    async def return_setpoint(self) -> None:
        """Returns the setpoint under supervision, in parts where there is little headroom."""
        for _ in range(MAX_RETURN_STEPS):
            if self.has_returned or not self.has_time_for_a_step:
                return
            await self.wait_for_steady_state()
            step = self.return_step
            self.rig.announce(f"Returning the setpoint to {self.steady.sp + step:.5g}")
            await self.step(step)
            await wait(self.rig, min(2 * self.tp_s, time_left_s(self.rig) / 2))

    def can_ramp_to(self, kc: float) -> bool:
        """Tells whether there is headroom for a gain ramp, which acts like a slow setpoint step."""
        trace = self.rig.trace
        now = OperatingPoint(self.rig.setpoint, trace.pv[-1], trace.op[-1])
        like_step = (now.sp - now.pv) * max(1 - self.kc / kc, 0.0)
        free = self.headroom.free(
            now, kc, self.predictor.envelope(kc), math.copysign(1.0, like_step)
        )
        is_fine_enough = can_ramp(self.rig.profile, max(kc, self.kc), now.sp - now.pv)
        max_move = min(free, _MAX_RAMP_OF_SPAN * self.rig.loop.op_span / kc)
        return is_fine_enough and abs(like_step) <= max_move
