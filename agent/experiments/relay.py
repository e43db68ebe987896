"""The relay test (Astrom and Hagglund, as in Norberg, 1999).

In manual, the output switches each time that PV crosses its rest value. The amplitude starts
small and grows until PV's swing is about half of max_step, the bias moves until the two halves of
a cycle are alike, and the test ends when two cycles agree.
"""

import cmath
import itertools
import math

from agent.core.features import RelayFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.samples import Stretch
from agent.experiments.baseline import Baseline
from agent.experiments.relay_drive import Half, RelayDrive
from agent.experiments.rig import Rig, switch_delay_s, wait
from agent.identification.cycles import (
    GOOD_MISFIT,
    Cause,
    CycleFit,
    Harmonic,
    first_harmonic,
    fit_cycles,
)
from agent.identification.fit import fit_model
from agent.lti.arrays import Array
from agent.lti.margins import needs_derivative, ultimate_point
from agent.tuning.rules.selection import MOST_ALPHA_DEG, needs_derivative_action

_MOST_HALVES, _MOST_STEADY_HALVES, _MOST_RECENTRINGS = 60, 16, 6
# The amplitude is left alone while the factor that it lacks is within these, and grows by no more
# than the third at once.
_NEAR_AIM, _MOST_GROWTH = (0.7, 1.45), 2.5
_BALANCED = 0.12
_AGREEMENT, _GOOD_ERROR = 0.05, 0.015
# In samples for each cycle.
_TOO_FAST, _COARSE = 8, 16
_TRUSTED_MISFIT, _MOST_MISFIT = 0.04, 0.1


async def relay_test(rig: Rig, baseline: Baseline) -> Findings:
    """Ends in manual, with the output at rest."""
    relay = RelayDrive(rig, baseline)
    _check_room(rig, baseline, relay)
    rig.announce("Relay: looking for the amplitude")
    steering = _Steering(rig, relay)
    while not (cycles := steering.agreeing_halves()):
        if len(relay.halves) >= _MOST_HALVES:
            raise _irregular()
        await relay.half_cycle()
        await _check_for_growth(rig, baseline, relay)
        steering.steer()
    await _come_to_rest(rig, relay, cycles)
    fit = await _fit(rig, baseline, relay, cycles)
    if fit.cause is Cause.ASYMMETRY:
        # The bias made up for the weaker way, and not for a load.
        await rig.set_output(baseline.point.op, at_rest=True)
    return _findings(rig, relay, fit)


class _Steering:
    def __init__(self, rig: Rig, relay: RelayDrive) -> None:
        self._rig, self._relay = rig, relay
        self._changed_at = 0
        self._recentrings = 0
        self._is_slowed = False

    @property
    def _steady(self) -> list[Half]:
        """The halves since the last change, but for the first, which still answers the old."""
        return self._relay.halves[self._changed_at + 1 :]

    def steer(self) -> None:
        halves = self._relay.halves
        if halves[-1].stalled or self._slow_down() or self._resize() or self._recentre():
            self._changed_at = len(halves)
        elif len(self._steady) >= 2:
            self._rig.announce("Relay: waiting for the cycles to agree")

    def agreeing_halves(self) -> list[Half]:
        """The latest whole cycles, if they agree and together stand clear of the noise."""
        steady = self._steady
        for count in range(4, len(steady) + 1, 2):
            halves = steady[-count:]
            if not self._agree(halves[:2], halves[-2:]):
                break
            if self._error(halves) < _GOOD_ERROR or count >= _MOST_STEADY_HALVES:
                return halves
        return []

    def _agree(self, one: list[Half], other: list[Half]) -> bool:
        first, last = _harmonic(self._rig, one), _harmonic(self._rig, other)
        # A switch comes at a whole sample, and noise moves it. Both change the cycle itself.
        jitter = 1.5 / _samples_in(other) + 0.5 * self._relay.noise_sd / last.pv_amplitude
        allowed = _AGREEMENT + jitter
        return (
            abs(math.log(first.period_s / last.period_s)) < allowed
            and abs(math.log(first.pv_amplitude / last.pv_amplitude)) < 2 * allowed
            and abs(cmath.phase(first.response / last.response)) < 2 * allowed
        )

    def _error(self, halves: list[Half]) -> float:
        noise = self._relay.noise_sd * math.sqrt(2 / _samples_in(halves))
        return noise / _harmonic(self._rig, halves).pv_amplitude

    def _resize(self) -> bool:
        relay = self._relay
        pairs = itertools.pairwise(relay.halves[-3:])
        gains = [half.peak / cause.amplitude for cause, half in pairs if not half.stalled]
        if not gains:
            return False
        # One side alone may be too far out, and that is for the bias to mend.
        gain = max(sum(gains) / len(gains), max(gains) / 1.5, 1e-12)
        factor = relay.aim / gain / relay.amplitude
        factor = min(factor, _MOST_GROWTH, relay.widest_amplitude / relay.amplitude)
        if _NEAR_AIM[0] < factor < _NEAR_AIM[1] or (self._is_slowed and factor > 1):
            return False
        relay.amplitude *= max(factor, 0.3)
        return True

    def _recentre(self) -> bool:
        if len(self._steady) < 2 or self._recentrings >= _MOST_RECENTRINGS:
            return False
        relay, cycle = self._relay, self._steady[-2:]
        low, high = sorted(cycle, key=lambda half: half.level)
        longer = (high.duration_s - low.duration_s) / (high.duration_s + low.duration_s)
        # Where dead time dominates, the halves are equally long whatever the bias.
        further = (high.peak - low.peak) / (high.peak + low.peak or 1.0)
        if abs(longer) > _BALANCED + 2 / _samples_in(cycle):
            relay.recentre(relay.bias + longer * relay.amplitude)
        elif abs(further) > 2 * _BALANCED:
            relay.recentre(relay.bias + 0.7 * further * relay.amplitude)
        else:
            return False
        self._rig.announce("Relay: centring the output")
        self._recentrings += 1
        return True

    def _slow_down(self) -> bool:
        """Without dead time, only a wide hysteresis makes a cycle slow enough to read."""
        relay = self._relay
        if self._is_slowed or len(relay.halves) < 3 or _samples_in(relay.halves[-2:]) > _TOO_FAST:
            return False
        peak = max(half.peak for half in relay.halves[-2:])
        relay.hysteresis = max(min(0.7 * relay.aim, 2 * peak), relay.hysteresis)
        relay.amplitude, self._is_slowed = relay.amplitude / 2, True
        return True


async def _check_for_growth(rig: Rig, baseline: Baseline, relay: RelayDrive) -> None:
    """Under a relay, a double integrator swings ever wider and slower, however small it is."""
    recent = relay.halves[-3:]
    grows = len(recent) == 3 and all(
        later.peak > 1.1 * earlier.peak and later.duration_s > 1.03 * earlier.duration_s
        for earlier, later in itertools.pairwise(recent)
    )
    if grows and recent[-1].peak > 0.6 * relay.aim:
        fit = await rig.compute(fit_model, *_since_rest(rig, baseline), relay.noise_sd)
        period_s = recent[-1].duration_s + recent[-2].duration_s
        if fit.misfit < _TRUSTED_MISFIT and needs_derivative(fit.model, period_s):
            stop = needs_derivative_action()
            raise Stop(
                stop.reason, stop.seen, f"{stop.remedy} If the load changed, just try again."
            )


def _since_rest(rig: Rig, baseline: Baseline) -> tuple[Array, Array, Array]:
    record, rest = rig.trace.since(baseline.since_s), baseline.point
    return record.time_s, rig.loop.action_sign * (record.op - rest.op), record.pv - rest.pv


def _check_room(rig: Rig, baseline: Baseline, relay: RelayDrive) -> None:
    if relay.aim < 1.5 * relay.hysteresis:
        low, high = rig.loop.limits.pv
        raise Stop(
            Reason.NO_ROOM,
            f"the relay has no room to swing PV about {baseline.point.pv:.4g} in "
            f"[{low:g}, {high:g}], with a hysteresis of {relay.hysteresis:.2g} for the noise.",
            "Widen the limits. --method auto needs room on one side only.",
        )


async def _come_to_rest(rig: Rig, relay: RelayDrive, cycles: list[Half]) -> None:
    """Halfway through a half cycle, the output's swings so far add up to nothing."""
    rig.announce("Relay: bringing the output to rest")
    duration_s = sum(half.duration_s for half in cycles)
    await rig.set_output(relay.level)
    await wait(rig, cycles[-2].duration_s / 2 - rig.loop.sample_time_s / 2)
    mean_op = sum(half.level * half.duration_s for half in cycles) / duration_s
    await rig.set_output(mean_op, at_rest=True)
    await wait(rig, duration_s / len(cycles))


async def _fit(rig: Rig, baseline: Baseline, relay: RelayDrive, cycles: list[Half]) -> CycleFit:
    time_s, op, pv = _since_rest(rig, baseline)
    skipped = len(rig.trace.time_s) - len(time_s)
    last = slice(cycles[0].start - skipped, cycles[-1].end + 1 - skipped), len(cycles) // 2
    noise_sd = max(relay.noise_sd, baseline.pv.white_sd)
    return await rig.compute(fit_cycles, time_s, op, pv, noise_sd, last, switch_delay_s(rig))


def _findings(rig: Rig, relay: RelayDrive, fit: CycleFit) -> Findings:
    model = fit.model if fit.misfit < _MOST_MISFIT else None
    ultimate = ultimate_point(model) if model else None
    if model is None or ultimate is None:
        raise _irregular()
    features = RelayFeatures(
        *ultimate,
        *(ultimate_point(model, 30.0) or (ultimate[0] / 3, 2 * ultimate[1])),
        period_s=fit.point.period_s,
        alpha_deg=fit.point.alpha_deg,
        op_amplitude=relay.amplitude,
        pv_amplitude=fit.point.pv_amplitude,
        hysteresis=relay.hysteresis,
        asymmetry=fit.asymmetry,
    )
    warnings = _warnings(fit, features.tu_s / rig.loop.sample_time_s)
    is_trusted = fit.misfit < _TRUSTED_MISFIT
    is_explained = fit.misfit < GOOD_MISFIT and fit.cause is not Cause.VALVE
    return Findings(features, model, is_trusted, tuple(warnings), is_explained=is_explained)


def _warnings(fit: CycleFit, samples_per_cycle: float) -> list[str]:
    warnings = []
    if fit.asymmetry != 1:
        ways = ("up", "down") if fit.asymmetry > 1 else ("down", "up")
        warnings.append(
            f"The plant is asymmetric: the output drives PV {ways[0]} "
            f"{max(fit.asymmetry, 1 / fit.asymmetry):.1f} times as strongly as {ways[1]}. The "
            "settings are for the stronger way, and so are slower in the other."
        )
    if fit.cause is Cause.LOAD:
        warnings.append("The load seems to have changed during the relay test.")
    if samples_per_cycle < _COARSE and fit.point.alpha_deg < MOST_ALPHA_DEG:
        warnings.append(
            f"The ultimate period is only {samples_per_cycle:.0f} samples, so Ku and Tu are "
            "coarse. Sample faster, if the block scans faster."
        )
    return warnings


def _samples_in(halves: list[Half]) -> int:
    return halves[-1].end - halves[0].start


def _harmonic(rig: Rig, halves: list[Half]) -> Harmonic:
    record: Stretch = rig.trace.part(halves[0].start, halves[-1].end + 1)
    op = rig.loop.action_sign * record.op
    return first_harmonic(record.time_s, op, record.pv, len(halves) // 2)


def _irregular() -> Stop:
    return Stop(
        Reason.NO_LIMIT_CYCLE,
        "the relay gave no regular cycle that a model explains.",
        "Try again when the load is quiet, and check the valve. Or use --method auto.",
    )
