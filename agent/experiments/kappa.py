"""Runs the kappa test (A. Norberg, "Kappa tuning", 1999): a relay, a step out and a step back.

1. Run the relay test for Ku and Tu, or take them from an earlier run.
2. Go to auto under a cautious P controller, with an Ms of at most 1.55 on the relay's model.
3. Step the setpoint, and let PV and output settle. The areas give Kp and the residence time T + L.
4. If the output is back where it was, the plant integrates. Step the setpoint back: both steps
   give Kp (T + L).
5. If not, step the output back in manual, and that area splits T from L. Where that would take
   over eight periods, take L as Tu / 4. L is always kept between Tu / 5 and Tu / 2.

Steps that no linear model explains are repeated, at most twice. A period is that at -150 degrees.

The method of moments holds under any controller. P-only settles soonest, has no slow tail to spoil
the areas, and is safe from the relay's data alone.

The areas suffer from anything that shifts PV slowly, so drift and a faulty valve spoil Kp far more
than Ku. Backlash can make an integrating plant look self-regulating.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from agent.core.features import KappaFeatures, RelayFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Option
from agent.experiments.baseline import Baseline, no_headroom
from agent.experiments.fitting import FitJob
from agent.experiments.headroom import Envelope, OperatingPoint
from agent.experiments.p_only import POnlyLoop, p_only
from agent.experiments.relay.experiment import relay_test
from agent.experiments.rig import Rig, gain_text, switch_delay_s, time_left_s, wait
from agent.identification.acceptance import MAX_QUIET_MISFIT, can_be_shown
from agent.identification.identified_model import Effort, IdentifiedModel
from agent.identification.moments import (
    Moments,
    closed_loop_moments,
    integrating_moments,
    open_loop_lag_s,
)
from agent.identification.valve_models import with_asymmetry
from agent.lti.arrays import Array
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.signals.noise import noise_in_motion
from agent.signals.significance import difference_error, is_significant
from agent.signals.steady_state import excess_variation
from agent.tuning.p_only_prediction import StepPredictor
from agent.tuning.rules.base import MAX_ALPHA_DEG

_CAUTIOUS_MS = 1.55
_MAX_ATTEMPTS = 3
# The wait after a move before a period must be steady, and the longest step back.
_SETTLING_PERIODS, _MAX_STEP_BACK_PERIODS = 1.5, 8.0
# Variation in PV that counts as steady at first, and at last.
_FIRST_TOLERANCE_OF_RESPONSE, _LAST_TOLERANCE_OF_RESPONSE = 0.004, 0.04
# A plant integrates if the inverse of its static gain is below this.
_INTEGRATING_OF_K150 = 0.004


@dataclass(frozen=True)
class _SteadyState:
    samples: slice
    point: OperatingPoint


async def kappa_test(rig: Rig, baseline: Baseline, relay: Findings | None = None) -> Findings:
    """Runs the test, starting with the relay unless `relay` comes from an earlier run."""
    relay = relay or await relay_test(rig, baseline)
    assert isinstance(relay.features, RelayFeatures)
    if relay.features.alpha_deg > MAX_ALPHA_DEG:
        return relay  # Without an ultimate point there is no kappa.
    steps = _MomentSteps(rig, baseline, relay)
    if not rig.in_manual:
        await POnlyLoop(rig, baseline).switch_to_p_only()
    for _ in range(_MAX_ATTEMPTS):
        if features := await steps.out_and_back():
            break
    else:
        raise Stop(
            Reason.INCONSISTENT,
            "no steady plant explains the steps.",
            f"Try again when the load is quiet, and check the valve with {TEST_THE_VALVE}. For a "
            f"plant that is unstable without control, use {Option('method', 'auto')}.",
        )
    findings = replace(relay, features=features)
    identified = await steps.fit(baseline.since_s, baseline.until_s, Effort.FULL)
    if identified is None or not can_be_shown(identified):
        return findings
    model = identified.model.without_fast_zero(features.tu_s)
    if abs(model.at(np.array([2 * math.pi / features.tu_s]))[0] * features.ku + 1) > 0.15:
        return findings  # It is at odds with the relay.
    return replace(
        findings,
        model=model,
        is_trusted=True,
        is_explained=not identified.valve_fault or bool(relay.warnings),
        uncertainty_set=identified.edges,
        fitted=identified.fitted_pv,
    )


class _MomentSteps:
    def __init__(self, rig: Rig, baseline: Baseline, relay: Findings) -> None:
        assert isinstance(relay.features, RelayFeatures) and relay.model
        self._rig, self._headroom, self._cycle = rig, baseline.headroom, relay.features
        self._original_op = baseline.point.op
        self._noise_sd = baseline.pv.white_sd
        self._kc = _cautious_gain(relay.model, self._cycle.ku, rig.profile.ranges.kc)
        steps = StepPredictor.of(relay.model)
        seen = Envelope.of(steps.step(self._kc) if steps else None, self._kc).pv
        # The relay tells little of the static gain, so PV may go all the way.
        self._envelope = replace(Envelope.unknown(self._kc), pv=(seen[0], max(seen[1], 1.2)))
        self._response = self._headroom.loop.limits.max_step / 3

    async def out_and_back(self) -> KappaFeatures | None:
        """Makes the step out and the step back. Returns None if a disturbance spoiled them."""
        rig, original_sp = self._rig, self._headroom.original_sp
        await rig.set_setpoint(original_sp)
        await rig.set_settings(p_only(rig.settings, self._kc), self._noise_sd)
        await rig.to_auto()
        rig.announce(f"Waiting for the loop to settle at {gain_text(rig, self._kc)}")
        before = await self._settle()
        step = self._headroom.widest_step(before.point, self._kc, self._envelope)
        if abs(step) < 0.5 * self._headroom.min_step:
            raise no_headroom(self._headroom, before.point)
        rig.announce(f"Moment step: setpoint to {original_sp + step:.5g}")
        await rig.set_setpoint(original_sp + step)
        after = await self._settle(before)
        yf, uf = after.point.pv - before.point.pv, after.point.op - before.point.op
        if yf / step < 0.05:
            return None
        count = after.samples.stop - after.samples.start
        uf_error = difference_error(self._kc * self._noise_sd, count, count)
        if is_significant(uf, uf_error, _INTEGRATING_OF_K150 * self._cycle.k150 * abs(yf)):
            features = await self._of_a_stable_plant(before, after)
        else:
            features = await self._of_an_integrator(before, after)
        if features is None:
            return None
        time_s = rig.trace.time_s
        since_s, moved_s = time_s[before.samples.start], time_s[before.samples.stop]
        fit = await self.fit(since_s, moved_s, Effort.LINEAR, self._cycle.asymmetry)
        return features if fit and fit.misfit < MAX_QUIET_MISFIT else None

    async def fit(
        self, since_s: float, moved_s: float, effort: Effort, asymmetry: float = 1.0
    ) -> IdentifiedModel | None:
        """Fits the samples since a time, with any known asymmetry taken out of the output."""
        job = FitJob.of(self._rig, since_s, moved_s, self._cycle.t150_s)
        op = self._plant_input(job.samples.op, asymmetry)
        job = replace(job, samples=replace(job.samples, op=op), action_sign=1.0)
        return await self._rig.compute(job.run_if_stable, switch_delay_s(self._rig), effort)

    async def _of_an_integrator(
        self, before: _SteadyState, after: _SteadyState
    ) -> KappaFeatures | None:
        """Measures a plant whose output came back to where it was."""
        rig = self._rig
        rig.announce(f"The plant integrates. Returning the setpoint to {before.point.sp:.5g}")
        await rig.set_setpoint(before.point.sp)
        windows = before.samples, after.samples, (await self._settle()).samples
        moments = integrating_moments(*self._record(), windows)
        if min(moments.kp, moments.tar_s) <= 0:
            return None
        return self._features(moments, None)

    async def _of_a_stable_plant(
        self, before: _SteadyState, after: _SteadyState
    ) -> KappaFeatures | None:
        moments = closed_loop_moments(*self._record(), before.samples, after.samples)
        if min(moments.kp, moments.tar_s) <= 0:
            return None
        tu_s, tar_s = self._cycle.tu_s, moments.tar_s
        if tar_s > min(_MAX_STEP_BACK_PERIODS * self._cycle.t150_s, time_left_s(self._rig) / 2):
            # The step back would take long, and a lag this long makes the period four dead times.
            self._rig.announce(f"Returning the setpoint to {before.point.sp:.5g}")
            await self._rig.set_setpoint(before.point.sp)
            await wait(
                self._rig, min(_SETTLING_PERIODS * self._cycle.t150_s, time_left_s(self._rig) / 2)
            )
            return self._features(moments, max(tar_s - tu_s / 4, tar_s / 2))
        if (lag_s := await self._step_back(before.point, after.point, tar_s)) is None:
            return None
        # Noise, or backlash in the valve, can give a dead time that the relay's period rules out.
        delay_s = min(max(tar_s - lag_s, tu_s / 5), tu_s / 2)
        return self._features(moments, max(tar_s - delay_s, 0.05 * tar_s))

    async def _step_back(
        self, before: OperatingPoint, after: OperatingPoint, tar_s: float
    ) -> float | None:
        rig = self._rig
        rig.announce(f"Open-loop step: output back to {before.op:.4g}")
        await rig.set_output(before.op, at_rest=True)
        stepped_s, change = rig.now_s, before.pv - after.pv
        while rig.now_s < stepped_s + tar_s + 2 * rig.loop.sample_time_s:
            await rig.next_sample()
            if abs(rig.trace.pv[-1] - after.pv) > 1.5 * abs(change) + 5 * self._noise_sd:
                return None
        record = rig.trace.since(stepped_s - 2 * rig.loop.sample_time_s)
        moved = max(int(np.argmax(abs(record.op - before.op) < abs(record.op - after.op))), 1)
        time_s = record.time_s - (record.time_s[moved] - switch_delay_s(rig))
        return open_loop_lag_s(time_s, (record.pv - after.pv) / change, tar_s)

    async def _settle(self, since: _SteadyState | None = None) -> _SteadyState:
        """Waits for steady state, with a tolerance that widens as time goes by."""
        # An integrating plant settles that much more slowly on its weaker side.
        rig, period_s = self._rig, self._cycle.t150_s * self._cycle.imbalance**0.75
        started_s, tolerance = rig.now_s, _FIRST_TOLERANCE_OF_RESPONSE
        await wait(rig, _SETTLING_PERIODS * period_s + period_s)
        while True:
            recent = rig.trace.since(rig.now_s - period_s, at_least=12)
            self._noise_sd = max(self._noise_sd, noise_in_motion(recent.pv))
            point = OperatingPoint.mean_of(recent, rig.setpoint)
            self._response = abs(point.pv - since.point.pv) if since else self._response
            if excess_variation(recent.pv, self._noise_sd) <= tolerance * self._response:
                end = len(rig.trace.pv)
                return _SteadyState(slice(end - len(recent.pv), end), point)
            if rig.now_s - started_s > 12 * period_s:
                raise _does_not_settle(gain_text(rig, self._kc))
            tolerance = min(1.25 * tolerance, _LAST_TOLERANCE_OF_RESPONSE)
            await wait(rig, period_s / 3)

    def _record(self) -> tuple[Array, Array, Array]:
        record = self._rig.trace.since(0.0)
        return record.time_s, self._plant_input(record.op, self._cycle.asymmetry), record.pv

    def _plant_input(self, op: Array, asymmetry: float) -> Array:
        """Returns the input less any asymmetry, so that Kp, like Ku, is the stronger one."""
        change = self._rig.loop.action_sign * (op - self._original_op)
        return with_asymmetry(change, asymmetry)

    def _features(self, moments: Moments, lag_s: float | None) -> KappaFeatures:
        kp, tar_s = moments.kp, moments.tar_s
        return KappaFeatures(
            **{each.name: getattr(self._cycle, each.name) for each in fields(RelayFeatures)},
            integrating=lag_s is None,
            kappa=1 / (self._cycle.ku * (kp * tar_s if lag_s is None else kp)),
            kp=kp,
            tar_s=tar_s,
            kp_tar=kp * tar_s if lag_s is None else None,
            t_s=lag_s,
            l_s=None if lag_s is None else tar_s - lag_s,
            tau=None if lag_s is None else 1 - lag_s / tar_s,
        )


def _cautious_gain(model: Model, ku: float, kc_range: tuple[float, float]) -> float:
    """Returns the highest gain with a cautious Ms. The relay tuner's PI may be barely stable."""
    gains = [ku * share for share in np.geomspace(0.35, 0.05, 12).tolist()]
    kc = min(
        gains, key=lambda kc: max(peak_sensitivity(model, Settings(kc, math.inf)), _CAUTIOUS_MS)
    )
    return min(max(kc, kc_range[0]), kc_range[1])


def _does_not_settle(gain: str) -> Stop:
    return Stop(
        Reason.NOT_STEADY,
        f"the loop does not settle under P-only control at {gain}.",
        f"A changing load or a sticking valve can do this. {Option('method', 'relay')} needs no "
        "steady state.",
    )
