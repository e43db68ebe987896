"""A loop under P-only or PD control: steps from rest to rest, and changes of gain."""

import math
from dataclasses import replace

import numpy as np

from agent.controller import mismatch
from agent.controller.gain_ramp import can_ramp
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline
from agent.experiments.gain_predictor import THIRTY_PERCENT, Aim, GainPredictor
from agent.experiments.headroom import OperatingPoint
from agent.experiments.rig import Rig, time_left_s, wait
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.lti.settings import Settings

# Of the output's range. A longer ramp would take more samples, and writes, than it is worth.
_LONGEST_RAMP = 0.15
_MOST_STEPS_HOME = 6
_SAMPLES_AROUND_SWITCH = 4
_BUMP = 0.01
# As shares of the coming response: flat enough to step, and too restless to go on.
_AT_REST = 0.05
_RESTLESS = 0.3
# Of the output's range: the standard deviation that derivative action may make of the noise.
_MOST_OUTPUT_NOISE = 0.05
_MOST_FIRST_PD_GAIN = 3.0


def p_only(present: Settings, kc: float, td_s: float = 0.0) -> Settings:
    """With a setpoint weight of 1, or P would not act on the whole step."""
    return replace(present, kc=kc, ti_s=math.inf, td_s=td_s, b=1.0)


class POnlyLoop:
    def __init__(self, rig: Rig, baseline: Baseline, aim: Aim = THIRTY_PERCENT) -> None:
        self.rig = rig
        self.room = baseline.room
        self.rest = self._home = baseline.point
        self.highest_gain = min(
            baseline.room.highest_gain(baseline.point), rig.profile.ranges.kc[1]
        )
        self.guide = GainPredictor(rig, baseline.pv, aim)
        self.guide.note_rest(baseline.since_s, baseline.point)
        self.tp_s = 0.0
        """The best guess of the peak time, which is the yardstick for every wait."""
        self._last_step = baseline.first_step
        self._moved_s = 0.0
        self._td_s = 0.0

    @property
    def kc(self) -> float:
        return self.rig.settings.kc

    @property
    def is_home(self) -> bool:
        return abs(self.rig.setpoint - self.room.home_sp) < 0.1 * self.room.least_step

    @property
    def has_clearly_moved(self) -> bool:
        """Since the last rest. Until it has, a model may have been fitted to noise."""
        recent = self.rig.trace.since(self.rig.now_s - self.tp_s, at_least=4).pv
        return bool(abs(recent.mean() - self.rest.pv) > 4 * self.guide.noise_sd + self.guide.wander)

    @property
    def has_time_for_a_step(self) -> bool:
        return time_left_s(self.rig) > 7 * self.tp_s

    @property
    def highest_pd_gain(self) -> float:
        """Derivative action multiplies the noise, and on the error the step too."""
        loop, kick = self.rig.loop, self.rig.settings.n + 1
        noisy_kc = _MOST_OUTPUT_NOISE * loop.op_span / (kick * max(self.guide.noise_sd, 1e-12))
        kicked_kc = self.room.highest_gain(self.rest) * 2 / kick
        return min(
            self.highest_gain, noisy_kc, kicked_kc if loop.derivative_on == "error" else math.inf
        )

    @property
    def widest_step(self) -> float:
        return self.room.widest_step(self.rest, self.kc, self.guide.envelope(self.kc))

    @property
    def step_home(self) -> float:
        return self.room.step_home(self.rest, self.kc, self.guide.envelope(self.kc))

    def expected_response(self, step: float) -> float:
        forecast = self.guide.forecast(self.kc)
        if forecast:
            return abs(step) * min(forecast.b, 1.0)
        if abs(self.rest.sp - self._home.sp) < self.room.least_step:
            return 0.5 * abs(step)
        seen_b = (self.rest.pv - self._home.pv) / (self.rest.sp - self._home.sp)
        return abs(step) * min(max(seen_b, 0.1), 1.0)

    async def switch_to_p_only(self) -> None:
        """Trusts the profile only as far as the output bears it out."""
        rig = self.rig
        rig.announce("Switching to P-only")
        before = self._bias()
        await self._set_gain(self.kc)
        for _ in range(_SAMPLES_AROUND_SWITCH):
            await rig.next_sample()
            jump = self._bias()[-1] - before.mean()
            # Before the switch, the derivative term's noise was part of the bias.
            noise = 4 * (before.std() + self.kc * self.room.noise_sd)
            if abs(jump) > _BUMP * rig.loop.op_span + noise:
                raise mismatch.dropped_bias(jump)

    def lead_of(self, series_td_s: float) -> Model:
        return Model((series_td_s, 1.0), (series_td_s / (self.rig.settings.n + 1), 1.0), 0.0)

    async def add_derivative(self, series_td_s: float) -> None:
        """And moves to the gain that the model foresees for it, down first and up after."""
        rig, guide, kick = self.rig, self.guide, self.rig.settings.n + 1
        guide.lead = self.lead_of(series_td_s)
        guide.advice = guide.advice_with(guide.lead)
        self.highest_gain = self.highest_pd_gain
        kc = min(guide.advice.kc, _MOST_FIRST_PD_GAIN * self.kc) if guide.advice else self.kc
        if kc < self.kc:
            await self.move_gain(kc)
        rig.announce(f"Adding a derivative time of {series_td_s:.3g} s")
        # The block adds its filter's lag to the lead.
        self._td_s = max(series_td_s * (kick - 1) / kick, rig.profile.ranges.td_s[0])
        await self._set_gain(self.kc)
        await self.move_gain(kc)
        if forecast := guide.forecast(self.kc):
            self.tp_s = min(max(forecast.tp_s, self.tp_s / 3), self.tp_s)

    def _bias(self) -> Array:
        """The output less its P term, in the last few samples."""
        recent = self.rig.trace.since(self.rig.now_s, at_least=_SAMPLES_AROUND_SWITCH)
        return recent.op - self.rig.loop.action_sign * self.kc * (recent.sp - recent.pv)

    async def step(self, size: float) -> None:
        await self.rig.set_setpoint(self.rest.sp + size)
        self._last_step, self._moved_s = size, self.rig.now_s

    async def _set_gain(self, kc: float) -> None:
        await self.rig.set_settings(p_only(self.rig.settings, kc, self._td_s), self.guide.noise_sd)

    async def move_gain(self, kc: float, *, as_a_step: bool = False) -> None:
        """`as_a_step` is for a gain that is meant to move the output, under the standing error."""
        rig = self.rig
        kc = min(max(kc, rig.profile.ranges.kc[0]), max(self.highest_gain, self.kc))
        rig.announce(f"Moving Kc to {kc:.3g}")
        setpoint, has_room = rig.setpoint, self.has_room_to_ramp(kc)
        # Where a new gain leaves the output as it is, stepping again does what it would have done.
        steps_again = not rig.profile.gain_moves_the_output and (as_a_step or self._loses_its_sp)
        if steps_again or not has_room:
            # With the setpoint on the PV there is no P term, so any gain can be set at once.
            low, high = sorted((self.room.home_sp, rig.setpoint))
            await rig.set_setpoint(min(max(rig.trace.pv[-1], low), high))
            if steps_again:
                await wait(rig, 1.5 * rig.loop.sample_time_s)
        await self._set_gain(kc)
        if steps_again and has_room:
            await wait(rig, 1.5 * rig.loop.sample_time_s)
            await rig.set_setpoint(setpoint)
        self._moved_s = rig.now_s

    @property
    def _loses_its_sp(self) -> bool:
        return self.rig.profile.changes_in_manual and self.rig.sp_tracks

    async def come_to_rest(self) -> None:
        """Wait until most of a period is flat beside the response to come, but not for ever."""
        rig, window_s = self.rig, 1.5 * self.tp_s
        rig.announce("Waiting for the loop to come to rest")
        response = self.expected_response(self._last_step)
        give_up_s = rig.now_s + min(10 * self.tp_s, time_left_s(rig) / 2)
        while True:
            await wait(rig, self.tp_s / 8)
            recent = rig.trace.since(max(rig.now_s - window_s, self._moved_s), at_least=6)
            thirds = [part.mean() for part in np.array_split(recent.pv, 3)]
            noise = 2.5 * self.guide.noise_sd / math.sqrt(len(recent.pv) / 3)
            unrest = (np.ptp(thirds) - noise) / max(response, self.room.least_step / 2)
            if rig.now_s > give_up_s or (
                unrest <= _AT_REST and rig.now_s - self._moved_s >= window_s
            ):
                break
        if unrest > _RESTLESS:
            raise Stop(
                Reason.NOT_STEADY,
                f"the loop does not come to rest without integral action at Kc {self.kc:.3g}.",
                "A changing load or a sticking valve can do this, as can too high a gain. "
                "Check the valve, and try again when the load is quiet.",
            )
        self.rest = OperatingPoint(rig.setpoint, float(recent.pv.mean()), float(recent.op.mean()))
        self.guide.note_rest(float(recent.time_s[0]), self.rest)

    async def go_home(self) -> None:
        """Under supervision, and in parts where the output has little room."""
        for _ in range(_MOST_STEPS_HOME):
            if self.is_home or not self.has_time_for_a_step:
                return
            await self.come_to_rest()
            step = self.step_home
            self.rig.announce(f"Returning the setpoint to {self.rest.sp + step:.5g}")
            await self.step(step)
            await wait(self.rig, min(2 * self.tp_s, time_left_s(self.rig) / 2))

    def has_room_to_ramp(self, kc: float) -> bool:
        """Raising the gain under a control error acts like a slow step of the setpoint."""
        trace = self.rig.trace
        now = OperatingPoint(self.rig.setpoint, trace.pv[-1], trace.op[-1])
        like_step = (now.sp - now.pv) * max(1 - self.kc / kc, 0.0)
        free = self.room.free(now, kc, self.guide.envelope(kc), math.copysign(1.0, like_step))
        is_fine_enough = can_ramp(self.rig.profile, max(kc, self.kc), now.sp - now.pv)
        longest = min(free, _LONGEST_RAMP * self.rig.loop.op_span / kc)
        return is_fine_enough and abs(like_step) <= longest
