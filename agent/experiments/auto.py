"""Runs the auto test: P-only setpoint steps, steered by the models that are fitted to them.

1. Switch to P-only control at the loop's own gain. If the loop oscillates, halve the gain for as
   long as that calms it.
2. Step the setpoint. While PV does not respond, double the gain, until the output has moved by 10 %
   of its range. The first wait is five integral times, or a tenth of max_duration_s if less.
3. After 0.7 of a period, move toward the highest gain that is well damped on every model of the
   uncertainty set. Under a standing error that is a move in itself.
4. Step back, without waiting for steady state, and watch for a period. The model from before this
   step has to predict it.
5. Until the design is certain enough or the time is up, step across the original setpoint and back.
   The holds are unequal, so that no cycle in the load keeps in step with them. Where the load takes
   PV away, integral action is switched on for a moment to bring it back.

A period is the model's, at a phase of -150 degrees.
"""

import math
from dataclasses import replace

import numpy as np

from agent.core.findings import Findings
from agent.core.goals import Goal
from agent.experiments.baseline import MIN_BASELINE_SAMPLES, ArrivalCycle, Baseline, no_headroom
from agent.experiments.escalation import Escalation, max_blind_move, max_silence_s, no_response
from agent.experiments.headroom import SAMPLES_PER_POINT, OperatingPoint
from agent.experiments.online_estimator import (
    FIRST_HOLD_PERIODS,
    MAX_MOVES,
    MIN_MOVE_FACTOR,
    OnlineEstimator,
)
from agent.experiments.p_only import (
    MAX_OUTPUT_NOISE_OF_SPAN,
    MAX_RETURN_STEPS,
    POnlyLoop,
)
from agent.experiments.response_checks import check_direction, disturbance_sd
from agent.experiments.rig import Rig, gain_text, hold_delay_s, time_left_s, wait
from agent.identification.acceptance import findings_of
from agent.identification.identified_model import IdentifiedModel
from agent.identification.stopping_rule import is_settled, needs_a_wider_step
from agent.lti.margins import peak_sensitivity
from agent.lti.settings import Settings
from agent.tuning.design import UNSAFE_MS
from agent.tuning.p_only_gain import (
    gain_if_near_instability,
    is_undamped,
    next_test_gain,
    recentring_ti_s,
)
from agent.tuning.robust import Constraints
from agent.tuning.rules.base import needs_derivative_action

# A smaller change of gain is not worth a ramp.
_MIN_RAMP_FACTOR = 1.2
# The loop's own integral action was stable, so a silence this long means a low gain.
_FIRST_WAIT_TI = 5.0


async def auto_test(rig: Rig, baseline: Baseline, constraints: Constraints, goal: Goal) -> Findings:
    """Runs the test, and ends under P-only control with the setpoint back if there is time."""
    test, found_with = _AutoTest(rig, baseline, constraints, goal), rig.settings
    await test.first_step()
    while not test.is_done():
        await test.next_move()
    await test.return_setpoint()
    findings = await rig.compute(findings_of, test.estimator.validation, rig.loop)
    return findings.warned(*await rig.compute(_about_the_old_settings, findings, found_with))


def _about_the_old_settings(findings: Findings, old: Settings) -> list[str]:
    """Says so if, by the model, the settings that were found make the loop oscillate."""
    assert findings.model
    if (ms := peak_sensitivity(findings.model, old)) < UNSAFE_MS:
        return []
    how = "unstable" if math.isinf(ms) else f"oscillate (Ms {ms:.1f})"
    return [f"By the model, the old settings make this loop {how}."]


class _AutoTest:
    def __init__(self, rig: Rig, baseline: Baseline, constraints: Constraints, goal: Goal) -> None:
        self._rig, self._baseline = rig, baseline
        self._loop = _MovingLoop(rig, baseline)
        self.estimator = OnlineEstimator(rig, baseline, constraints, goal, hold_delay_s)
        self._own_ti_s, self._disturbance_sd = rig.settings.ti_s, disturbance_sd(rig)
        # Noise alone gives the root of 2 times its own size.
        by_noise = max(baseline.headroom.min_step, 2 * baseline.pv.noise_sd)
        self._was_at_rest = self._disturbance_sd <= by_noise
        self._steps, self._gain_moved_s = 0, 0.0
        self._stepped_kc = self._loop.kc
        """The gain of the last move that was fast enough to show the process at its period."""
        # A load that comes with the step makes any plant look as if it had no dead time. The
        # baseline's length is the one time scale that owes nothing to a model.
        self._min_first_hold_s = (baseline.until_s - baseline.since_s) / 2

    async def first_step(self) -> None:
        if arrival := self._baseline.oscillation:
            await self._loop.wait_for_the_mean_bias(arrival.period_s)
        await self._loop.switch_to_p_only()
        if arrival:
            await self._calm(arrival)
        await self._step(self._loop.widest_step if arrival else self._baseline.first_step)
        self._gain_moved_s = self._rig.now_s

    def is_done(self) -> bool:
        loop = self._loop
        if self.estimator.identified is None:
            return time_left_s(self._rig) < max_silence_s(self._rig.loop)
        if self._steps >= MAX_MOVES or not self.estimator.has_time_for(1 + loop.has_returned):
            return True
        if self._steps > 1 and not loop.has_headroom:
            return True  # The load has used it up. What is known by now may still do.
        # A step that returns the setpoint has to be made anyway, and is one more check for free.
        return self._is_settled and (loop.has_returned or not loop.can_return_at(loop.kc))

    async def next_move(self) -> None:
        loop, estimator = self._loop, self.estimator
        if estimator.identified is None:
            await self._raise_gain_until_pv_responds()
            await self._watch(FIRST_HOLD_PERIODS, self._min_first_hold_s)
            return
        await self._recentre_if_drifted(estimator.identified)
        kc = await self._wanted_gain(estimator.identified)
        has_an_error = abs(loop.error) > 0.5 * abs(self._baseline.first_step)
        is_quiet = not estimator.is_disturbed
        if (
            kc > MIN_MOVE_FACTOR * loop.kc
            and has_an_error
            and is_quiet
            and self.estimator.has_time_for(2)
        ):
            # Under a standing error, more gain is a step of the output.
            estimator.note_move()
            await loop.move_gain(kc, as_a_step=True)
            if estimator.since_move_s < estimator.period_s:
                self._stepped_kc = loop.kc
            await self._watch(FIRST_HOLD_PERIODS, self._min_first_hold_s)
            return
        await self._move_gain_if_worthwhile(kc)
        is_a_new_gain = loop.kc > self._stepped_kc
        await self._step(self._next_step())
        if loop.has_returned:
            await self._watch(max(estimator.slow_hold_periods, 1.0))
            return
        periods = estimator.unequal_hold_periods
        is_fit_due = estimator.is_fit_due(periods * estimator.period_s) or estimator.moves <= 4
        if is_fit_due or is_a_new_gain:
            await self._watch(periods)
        else:
            await wait(self._rig, periods * estimator.period_s)

    @property
    def _is_settled(self) -> bool:
        estimator, loop = self.estimator, self._rig.loop
        is_known = is_settled(estimator.validation, estimator.moves, loop, self._was_at_rest)
        return is_known and not estimator.slow_hold_periods

    async def _recentre_if_drifted(self, identified: IdentifiedModel) -> None:
        """Brings PV back if the load has taken it further than the steps could."""
        rig, loop, period_s = self._rig, self._loop, self.estimator.period_s
        recent = rig.trace.since(rig.now_s - period_s)
        away = float(recent.pv.mean()) - loop.headroom.original_sp
        stepped = float(recent.sp.mean()) - loop.headroom.original_sp
        by_the_load = abs(away) - max(stepped * math.copysign(1.0, away), 0.0) / 2
        has_drifted = by_the_load > rig.loop.limits.max_step * 2 / 3 and self.estimator.is_disturbed
        if not (
            has_drifted and identified.has_clearly_responded and self.estimator.has_time_for(3)
        ):
            return
        if ti_s := await rig.compute(recentring_ti_s, loop.kc, identified.model, period_s):
            if not loop.has_returned:
                await self._step(loop.return_step)
            rig.announce("The load has moved PV: bringing it back with integral action")
            await loop.recentre(ti_s, 2 * period_s)

    async def _calm(self, arrival: ArrivalCycle) -> None:
        """Halves the gain while PV's swings stay large, unless that does not make them smaller."""
        rig, loop, own_kc, swing = self._rig, self._loop, self._loop.kc, arrival.swing
        while swing > arrival.swing / 2 and loop.kc > own_kc / 3:
            rig.announce("The loop oscillates: lowering the gain")
            await loop.move_gain(loop.kc / 2)
            await wait(rig, min(2 * arrival.period_s, time_left_s(rig) / 8))
            swing = float(np.ptp(rig.trace.since(rig.now_s - arrival.period_s).pv))
        if swing > arrival.swing / 2:
            await loop.move_gain(own_kc / 2)  # The fit tells an outside cause from the valve.

    async def return_setpoint(self) -> None:
        """Returns the setpoint under supervision, in parts where there is little headroom."""
        loop = self._loop
        for _ in range(MAX_RETURN_STEPS):
            if loop.has_returned or not self.estimator.has_time_for(1):
                return
            await self._move_gain_if_worthwhile(loop.gain_for_return())
            await self._step(loop.return_step)
            await wait(self._rig, self.estimator.period_s)

    async def _step(self, size: float, *, afresh: bool = False) -> None:
        rig, target = self._rig, self._rig.setpoint + size
        self._steps, self._stepped_kc = self._steps + 1, self._loop.kc
        rig.announce(
            f"Step {self._steps}: setpoint to {target:.5g}, {gain_text(rig, self._loop.kc)}"
        )
        self.estimator.note_move(afresh=afresh)
        await rig.set_setpoint(target)

    def _next_step(self) -> float:
        loop = self._loop
        back, widest = loop.return_step, loop.widest_step
        if not loop.has_headroom:
            raise no_headroom(loop.headroom, loop.steady)
        may_cross = (
            (self._steps > 1 or self.estimator.is_disturbed)
            and self.estimator.has_time_for(2)
            and not self._is_settled
        )
        crosses = may_cross and (
            self.estimator.slow_hold_periods > 0
            or needs_a_wider_step(self.estimator.validation, self._rig.loop)
        )
        return widest if loop.has_returned or crosses or abs(back) < 0.3 * abs(widest) else back

    async def _raise_gain_until_pv_responds(self) -> None:
        """Doubles the gain: while PV stands still so does the error, and that doubles the move."""
        rig, loop, estimator = self._rig, self._loop, self.estimator
        start, step = self._baseline.point, self._baseline.first_step
        stepped_s = estimator.moves_s[0]
        wait_s = max(
            _FIRST_WAIT_TI * self._own_ti_s, 2 * MIN_BASELINE_SAMPLES * rig.loop.sample_time_s
        )
        escalation = Escalation(rig, self._gain_moved_s, wait_s, wait_growth=2.0)

        async def has_responded() -> bool:
            responded = await estimator.has_responded()
            if self._steps == 1 and not (estimator.validation or self._baseline.oscillation):
                samples = rig.trace.since(stepped_s)
                check_direction((samples.pv - start.pv) / step, self._disturbance_sd / step)
            # A load can pass for one step, but not for a train of them.
            is_due = estimator.since_move_s > min(escalation.wait_s, max_silence_s(rig.loop)) / 3
            if not responded and is_due and self._may_be_hidden:
                await self._step(loop.widest_step, afresh=True)
            return responded or self.is_done()

        await escalation.run(
            has_responded,
            self._double_the_gain,
            lambda: no_response(abs(step) * loop.kc, escalation.waited_s),
            is_stalled=lambda: escalation.is_overdue or escalation.is_out_of_time,
        )

    @property
    def _may_be_hidden(self) -> bool:
        """Tells whether PV has strayed by itself, so that only more steps can show a response."""
        has_strayed = self._steps > 1 or self.estimator.has_left_the_baseline()
        return has_strayed and self._loop.has_headroom

    async def _double_the_gain(self) -> bool:
        loop = self._loop
        is_small = abs(self._baseline.first_step) * loop.kc < max_blind_move(self._rig.loop)
        if not (is_small and not loop.is_at_max_gain and loop.can_ramp_to(2 * loop.kc)):
            return False
        self.estimator.note_move(afresh=True)
        self._gain_moved_s = self._rig.now_s
        await loop.move_gain(2 * loop.kc, as_a_step=True)
        self._stepped_kc = loop.kc
        if self._may_be_hidden:
            await self._step(loop.widest_step, afresh=True)
        return True

    async def _watch(self, periods: float, at_least_s: float = 0.0) -> None:
        estimator = self.estimator
        await estimator.watch(periods, at_least_s=at_least_s, after_a_fit=self._keep_it_damped)
        await self._loop.adopt(
            estimator.identified, min(estimator.period_s, estimator.since_move_s) / 2
        )

    async def _keep_it_damped(self, identified: IdentifiedModel) -> None:
        """Lowers a gain that is near instability, but not the loop's own, on an early model."""
        if self.estimator.moves > 1:
            kc = await self._rig.compute(gain_if_near_instability, self._loop.kc, identified.model)
            await self._move_gain_if_worthwhile(kc)
            return
        samples = self._rig.trace.since(self.estimator.moves_s[0])
        response = (samples.pv - self._baseline.point.pv) / self._baseline.first_step
        is_from_rest = self._steps == 1 and identified.has_clearly_responded
        if is_from_rest and is_undamped(identified.model, samples.time_s, response):
            raise needs_derivative_action()

    async def _wanted_gain(self, identified: IdentifiedModel) -> float:
        loop = self._loop
        kc = await self._rig.compute(
            next_test_gain, loop.kc, identified.model, identified.uncertainty_set
        )
        is_proven = loop.kc <= self._stepped_kc
        return min(kc, max(loop.max_gain, loop.kc) if is_proven else loop.kc)

    async def _move_gain_if_worthwhile(self, kc: float) -> None:
        if not 1 / _MIN_RAMP_FACTOR < kc / self._loop.kc < _MIN_RAMP_FACTOR:
            await self._loop.move_gain(kc)


class _MovingLoop(POnlyLoop):
    """Sizes the steps of a P-only loop that is stepped again before it has reached steady state."""

    def __init__(self, rig: Rig, baseline: Baseline) -> None:
        super().__init__(rig, baseline)
        self._own_kc = self.kc
        self._recent_s = 0.0

    @property
    def error(self) -> float:
        return self.rig.setpoint - self._point(0.0).pv

    async def adopt(self, identified: IdentifiedModel | None, recent_s: float) -> None:
        """Takes over the latest model. The last `recent_s` show where the loop is heading."""
        self._recent_s = recent_s
        await self.predictor.adopt(identified.model if identified else None)
        # A sensor that reports in steps shows its noise only once it moves, and a baseline that
        # swings shows far too much.
        if identified and identified.noise_sd:
            noise_sd, rig = identified.noise_sd, self.rig
            wander_sd = identified.disturbance_sd or 0.0
            self.headroom = replace(
                self.headroom,
                noise_sd=noise_sd,
                disturbance_sd=wander_sd,
                load_swing=3 * identified.disturbance_sd_under(self.kc) if wander_sd else 0.0,
            )
            self.predictor.noise_sd = noise_sd
            noisy_kc = MAX_OUTPUT_NOISE_OF_SPAN * rig.loop.op_span / noise_sd
            self.max_gain = min(
                self.headroom.max_gain(self._original), rig.profile.ranges.kc[1], noisy_kc
            )

    @property
    def has_headroom(self) -> bool:
        return max(abs(self.widest_step), abs(self.return_step)) > 0.5 * self.headroom.min_step

    @property
    def widest_step(self) -> float:
        was, will_be = self._points()
        return self.headroom.widest_step(was, self.kc, self.predictor.envelope(self.kc), will_be)

    @property
    def return_step(self) -> float:
        return self._return_step_at(self.kc)

    def can_return_at(self, kc: float) -> bool:
        """Tells whether one step at this gain has the headroom to reach the original setpoint."""
        left = self.headroom.original_sp - self.rig.setpoint - self._return_step_at(kc)
        return abs(left) < 0.1 * self.headroom.min_step

    def gain_for_return(self) -> float:
        """Returns a gain low enough to return in one step, but no lower than the loop's own."""
        gains = [max(self.kc / factor, min(self._own_kc, self.kc)) for factor in (1, 1.5, 2.5, 4)]
        return next(filter(self.can_return_at, gains), gains[-1])

    def _return_step_at(self, kc: float) -> float:
        envelope = self.predictor.envelope(kc)
        return min((self.headroom.return_step(at, kc, envelope) for at in self._points()), key=abs)

    def _points(self) -> list[OperatingPoint]:
        """Returns where the loop has just been, and where it will be if it goes on as it does."""
        was, now = self._point(self._recent_s), self._point(0.0)
        return [was, OperatingPoint(now.sp, 2 * now.pv - was.pv, 2 * now.op - was.op)]

    def _point(self, duration_s: float) -> OperatingPoint:
        recent = self.rig.trace.since(self.rig.now_s - duration_s, SAMPLES_PER_POINT)
        return OperatingPoint.mean_of(recent, self.rig.setpoint)
