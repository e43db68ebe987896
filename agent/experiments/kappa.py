"""The kappa test (Norberg, 1999): a relay, a closed-loop step, and an open-loop step back.

The cautious controller of the step is P-only. The moments hold under any controller, and this one
settles soonest, has no slow tail to spoil the areas, and is safe from the relay's data alone.
"""

import functools
import math
from dataclasses import dataclass, fields, replace

import numpy as np

from agent.core.features import KappaFeatures, RelayFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline, no_room
from agent.experiments.headroom import Envelope, OperatingPoint
from agent.experiments.p_only import POnlyLoop, p_only
from agent.experiments.relay import relay_test
from agent.experiments.rig import Rig, switch_delay_s, time_left_s, wait
from agent.identification.cycles import GOOD_MISFIT
from agent.identification.fit import Fit, fit_model
from agent.identification.inputs import weaker_one_way
from agent.identification.moments import (
    Moments,
    closed_loop_moments,
    integrating_moments,
    open_loop_lag_s,
)
from agent.lti.arrays import Array
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.signals.noise import noise_in_motion
from agent.tuning.p_only_prediction import StepPredictor
from agent.tuning.rules.selection import MOST_ALPHA_DEG

_CAUTIOUS_MS = 1.55
_MOST_ATTEMPTS = 3
# In periods at -150 degrees: the least wait after a move, a rest, and the longest step back.
_SETTLING, _REST, _LONGEST_STEP_BACK = 1.5, 1.0, 8.0
# As shares of the response: flat enough at first, and at last.
_FLAT, _FAIRLY_FLAT = 0.004, 0.04
# Of the gain at -150 degrees: an output that ends nearer than this to where it was has returned.
_RETURNED = 0.004
_CLEAR_SIGMAS = 4.0
_MOST_MISFIT = 0.03


@dataclass(frozen=True)
class _Rest:
    samples: slice
    point: OperatingPoint


async def kappa_test(rig: Rig, baseline: Baseline, relay: Findings | None = None) -> Findings:
    """`relay` is from an earlier run, or else the relay test comes first."""
    since_s = baseline.since_s
    relay = relay or await relay_test(rig, baseline)
    assert isinstance(relay.features, RelayFeatures)
    if relay.features.alpha_deg > MOST_ALPHA_DEG:
        return relay  # Without an ultimate point there is no kappa.
    steps = _Steps(rig, baseline, relay)
    if not rig.in_manual:
        await POnlyLoop(rig, baseline).switch_to_p_only()
    for _ in range(_MOST_ATTEMPTS):
        if features := await steps.out_and_back():
            break
        since_s = math.inf
    else:
        raise Stop(
            Reason.INCONSISTENT,
            "no steady plant explains the steps.",
            "Try again when the load is quiet, and check the valve. For a plant that is unstable "
            "without control, use --method auto.",
        )
    findings = replace(relay, features=features, is_explained=relay.is_explained and steps.fit_well)
    model = await steps.model_of_all(since_s, baseline.point)
    return replace(findings, model=model, is_trusted=True) if model else findings


class _Steps:
    def __init__(self, rig: Rig, baseline: Baseline, relay: Findings) -> None:
        assert isinstance(relay.features, RelayFeatures) and relay.model
        self._rig, self._room, self._cycle = rig, baseline.room, relay.features
        self.fit_well = False
        self._rest_op = baseline.point.op
        self._noise_sd = baseline.pv.white_sd
        self._kc = _cautious_gain(relay.model, self._cycle.ku, rig.profile.ranges.kc)
        forecaster = StepPredictor.of(relay.model)
        seen = Envelope.of(forecaster.step(self._kc) if forecaster else None, self._kc).pv
        # The relay tells little of the static gain, so PV may go all the way.
        self._envelope = replace(Envelope.unknown(self._kc), pv=(seen[0], max(seen[1], 1.2)))
        self._response = self._room.loop.limits.max_step / 3

    async def out_and_back(self) -> KappaFeatures | None:
        """None if a disturbance spoiled it."""
        rig, home_sp = self._rig, self._room.home_sp
        await rig.set_setpoint(home_sp)
        await rig.set_settings(p_only(rig.settings, self._kc), self._noise_sd)
        await rig.to_auto()
        rig.announce(f"Waiting for the loop to come to rest at Kc {self._kc:.3g}")
        before = await self._settle()
        step = self._room.widest_step(before.point, self._kc, self._envelope)
        if abs(step) < 0.5 * self._room.least_step:
            raise no_room(self._room, before.point)
        rig.announce(f"Moment step: setpoint to {home_sp + step:.5g}")
        await rig.set_setpoint(home_sp + step)
        after = await self._settle(before)
        yf, uf = after.point.pv - before.point.pv, after.point.op - before.point.op
        if yf / step < 0.05:
            return None
        uf_error = self._kc * self._noise_sd * math.sqrt(2 / _length(after.samples))
        if abs(uf) < _RETURNED * self._cycle.k150 * abs(yf) + _CLEAR_SIGMAS * uf_error:
            features = await self._of_an_integrator(before, after)
        else:
            features = await self._of_a_stable_plant(before, after)
        if features is None:
            return None
        fit = await self._fit(rig.trace.time_s[before.samples.start], before.point)
        self.fit_well = fit.misfit < GOOD_MISFIT
        return features if fit.misfit < _MOST_MISFIT else None

    async def model_of_all(self, since_s: float, rest: OperatingPoint) -> Model | None:
        """Of the relay and the steps together, if one model is true to both."""
        if math.isinf(since_s):
            return None
        fit = await self._fit(since_s, rest)
        model = fit.model.delayed(switch_delay_s(self._rig)).without_fast_zero(self._cycle.tu_s)
        at_tu = complex(model.at(np.array([2 * math.pi / self._cycle.tu_s]))[0])
        return (
            model if fit.misfit < _MOST_MISFIT and abs(at_tu * self._cycle.ku + 1) < 0.15 else None
        )

    async def _of_an_integrator(self, before: _Rest, after: _Rest) -> KappaFeatures | None:
        """The output came back to where it was."""
        rig = self._rig
        rig.announce(f"The plant integrates. Returning the setpoint to {before.point.sp:.5g}")
        await rig.set_setpoint(before.point.sp)
        rests = before.samples, after.samples, (await self._settle()).samples
        moments = integrating_moments(*self._record(), rests)
        if min(moments.kp, moments.tar_s) <= 0:
            return None
        return self._features(moments, None)

    async def _of_a_stable_plant(self, before: _Rest, after: _Rest) -> KappaFeatures | None:
        moments = closed_loop_moments(*self._record(), before.samples, after.samples)
        if min(moments.kp, moments.tar_s) <= 0:
            return None
        tu_s, tar_s = self._cycle.tu_s, moments.tar_s
        if tar_s > min(_LONGEST_STEP_BACK * self._cycle.t150_s, time_left_s(self._rig) / 2):
            # The step back would take long, and a lag this long makes the period four dead times.
            self._rig.announce(f"Returning the setpoint to {before.point.sp:.5g}")
            await self._rig.set_setpoint(before.point.sp)
            await wait(self._rig, min(_SETTLING * self._cycle.t150_s, time_left_s(self._rig) / 2))
            return self._features(moments, max(tar_s - tu_s / 4, tar_s / 2))
        if (lag_s := await self._step_back(before.point, after.point, tar_s)) is None:
            return None
        # Noise, or play in the valve, can give a dead time that the relay's period rules out.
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

    async def _settle(self, since: _Rest | None = None) -> _Rest:
        """Waits for a flat stretch, and asks for less the longer that it takes."""
        # An integrating plant settles that much more slowly on its weaker side.
        rig, period_s = self._rig, self._cycle.t150_s * self._cycle.imbalance**0.75
        started_s, tolerance = rig.now_s, _FLAT
        await wait(rig, (_SETTLING + _REST) * period_s)
        while True:
            rest = rig.trace.since(rig.now_s - _REST * period_s, at_least=12)
            self._noise_sd = max(self._noise_sd, noise_in_motion(rest.pv))
            point = OperatingPoint(rig.setpoint, float(rest.pv.mean()), float(rest.op.mean()))
            self._response = abs(point.pv - since.point.pv) if since else self._response
            thirds = [part.mean() for part in np.array_split(rest.pv, 3)]
            noise = 3 * self._noise_sd / math.sqrt(len(rest.pv) / 3)
            if np.ptp(thirds) <= noise + tolerance * self._response:
                return _Rest(slice(len(rig.trace.pv) - len(rest.pv), len(rig.trace.pv)), point)
            if rig.now_s - started_s > 12 * period_s:
                raise _restless(self._kc)
            tolerance = min(1.25 * tolerance, _FAIRLY_FLAT)
            await wait(rig, period_s / 3)

    def _record(self) -> tuple[Array, Array, Array]:
        record = self._rig.trace.since(0.0)
        return record.time_s, self._plant_input(record.op), record.pv

    def _plant_input(self, op: Array) -> Array:
        """On an asymmetric plant, Kp must be for the same, stronger way as Ku."""
        change = self._rig.loop.action_sign * (op - self._rest_op)
        return weaker_one_way(change, self._cycle.asymmetry)

    async def _fit(self, since_s: float, rest: OperatingPoint) -> Fit:
        record = self._rig.trace.since(since_s)
        op = self._plant_input(record.op) - self._plant_input(np.array([rest.op]))
        pv = record.pv - rest.pv
        fit_stable = functools.partial(fit_model, stable=True)
        return await self._rig.compute(fit_stable, record.time_s, op, pv, self._noise_sd)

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
    """The relay tuner's own PI can be at the edge of stability, so this is checked on the model."""
    gains = [ku * share for share in np.geomspace(0.35, 0.05, 12).tolist()]
    kc = min(
        gains, key=lambda kc: max(peak_sensitivity(model, Settings(kc, math.inf)), _CAUTIOUS_MS)
    )
    return min(max(kc, kc_range[0]), kc_range[1])


def _length(samples: slice) -> int:
    return int(samples.stop - samples.start)


def _restless(kc: float) -> Stop:
    return Stop(
        Reason.NOT_STEADY,
        f"the loop does not come to rest under P-only control at Kc {kc:.3g}.",
        "A changing load or a sticking valve can do this. --method relay needs no rest.",
    )
