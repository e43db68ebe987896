"""Runs the relay test (K. J. Astrom and T. Hagglund, as in A. Norberg, "Kappa tuning", 1999).

1. In manual, switch the output each time that PV crosses its original value, with hysteresis.
2. Start small, and adjust the amplitude until PV swings by half of max_step each way, or by up to
   0.8 of it in noise.
3. Move the bias until the two halves of a cycle are alike in length and height.
4. End when two cycles agree within 5 % and stand clear of the noise. Leave the output at its mean.
5. Hysteresis and the switching delay keep the cycle short of -180 degrees. So Ku and Tu come from a
   model that is fitted to all the samples, with the delay of the block's scan.
"""

import cmath
import itertools
import math

from agent.core.features import RelayFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Option
from agent.core.samples import Stretch
from agent.experiments.baseline import Baseline
from agent.experiments.escalation import MAX_GROWTH_FACTOR
from agent.experiments.fitting import FitJob
from agent.experiments.relay.drive import HalfCycle, RelayDrive
from agent.experiments.rig import Rig, switch_delay_s, wait
from agent.identification.acceptance import (
    can_be_shown,
    can_guide,
    rules_out_tuning,
    term_warnings,
    valve_stop,
)
from agent.identification.hypotheses import TermKind
from agent.identification.identified_model import IdentifiedModel
from agent.identification.record import MIN_POINTS_PER_CYCLE
from agent.lti.margins import needs_derivative, ultimate_point
from agent.signals.harmonic import Harmonic, first_harmonic
from agent.signals.oscillation import rises_steadily
from agent.tuning.rules.base import MAX_ALPHA_DEG, needs_derivative_action

_MAX_HALVES, _MAX_STEADY_HALVES, _MAX_RECENTRINGS = 60, 16, 6
# The amplitude is left alone while the factor that it lacks is within these.
_NEAR_TARGET_FACTORS = (0.7, 1.45)
# The difference between two halves, over their sum.
_MAX_IMBALANCE = 0.12
_MAX_RELATIVE_DIFFERENCE, _MAX_RELATIVE_ERROR = 0.05, 0.015


async def relay_test(rig: Rig, baseline: Baseline) -> Findings:
    """Runs the test, and ends in manual with the output where it holds PV steady."""
    relay = RelayDrive(rig, baseline)
    _check_headroom(rig, baseline, relay)
    rig.announce("Relay: looking for the amplitude")
    steering = _Steering(rig, relay)
    while not (cycles := steering.agreeing_halves()):
        if len(relay.halves) >= _MAX_HALVES:
            raise _irregular()
        await relay.half_cycle()
        await _check_for_growth(rig, baseline, relay)
        steering.steer()
    await _stop_the_relay(rig, relay, cycles)
    point = _harmonic(rig, cycles)
    identified = await _fit(rig, baseline, point.period_s)
    if identified and TermKind.ASYMMETRY in identified.term_sizes:
        # The bias made up for the weaker direction, and not for a load.
        await rig.set_output(baseline.point.op, at_rest=True)
    return _findings(rig, relay, point, identified)


class _Steering:
    """Adjusts the relay's amplitude, bias and hysteresis after each half cycle."""

    def __init__(self, rig: Rig, relay: RelayDrive) -> None:
        self._rig, self._relay = rig, relay
        self._changed_at = 0
        self._recentrings = 0
        self._is_slowed = False

    @property
    def _steady(self) -> list[HalfCycle]:
        """Returns the halves since the last change, but for the first, which is a transient."""
        return self._relay.halves[self._changed_at + 1 :]

    def steer(self) -> None:
        halves = self._relay.halves
        if halves[-1].stalled or self._slow_down() or self._resize() or self._recentre():
            self._changed_at = len(halves)
        elif len(self._steady) >= 2:
            self._rig.announce("Relay: waiting for the cycles to agree")

    def agreeing_halves(self) -> list[HalfCycle]:
        """Returns the latest whole cycles, if they agree and together stand clear of the noise."""
        steady = self._steady
        for count in range(4, len(steady) + 1, 2):
            halves = steady[-count:]
            if not self._agree(halves[:2], halves[-2:]):
                break
            if self._error(halves) < _MAX_RELATIVE_ERROR or count >= _MAX_STEADY_HALVES:
                return halves
        return []

    def _agree(self, one: list[HalfCycle], other: list[HalfCycle]) -> bool:
        first, last = _harmonic(self._rig, one), _harmonic(self._rig, other)
        # A switch comes at a whole sample, and noise moves it. Both change the cycle itself.
        jitter = 1.5 / _samples_in(other) + 0.5 * self._relay.noise_sd / last.pv_amplitude
        allowed = _MAX_RELATIVE_DIFFERENCE + jitter
        return (
            abs(math.log(first.period_s / last.period_s)) < allowed
            and abs(math.log(first.pv_amplitude / last.pv_amplitude)) < 2 * allowed
            and abs(cmath.phase(first.response / last.response)) < 2 * allowed
        )

    def _error(self, halves: list[HalfCycle]) -> float:
        noise = self._relay.noise_sd * math.sqrt(2 / _samples_in(halves))
        return noise / _harmonic(self._rig, halves).pv_amplitude

    def _resize(self) -> bool:
        relay = self._relay
        pairs = itertools.pairwise(relay.halves[-3:])
        gains = [half.peak / cause.amplitude for cause, half in pairs if not half.stalled]
        if not gains:
            return False
        # One side alone may be too far out, and that is for the bias to fix.
        gain = max(sum(gains) / len(gains), max(gains) / 1.5, 1e-12)
        factor = relay.target / gain / relay.amplitude
        factor = min(factor, MAX_GROWTH_FACTOR, relay.max_amplitude / relay.amplitude)
        if _NEAR_TARGET_FACTORS[0] < factor < _NEAR_TARGET_FACTORS[1] or (
            self._is_slowed and factor > 1
        ):
            return False
        relay.amplitude *= max(factor, 0.3)
        return True

    def _recentre(self) -> bool:
        if len(self._steady) < 2 or self._recentrings >= _MAX_RECENTRINGS:
            return False
        relay, cycle = self._relay, self._steady[-2:]
        low, high = sorted(cycle, key=lambda half: half.level)
        longer = (high.duration_s - low.duration_s) / (high.duration_s + low.duration_s)
        # Where dead time dominates, the halves are equally long whatever the bias.
        further = (high.peak - low.peak) / (high.peak + low.peak or 1.0)
        if abs(longer) > _MAX_IMBALANCE + 2 / _samples_in(cycle):
            relay.recentre(relay.bias + longer * relay.amplitude)
        elif abs(further) > 2 * _MAX_IMBALANCE:
            relay.recentre(relay.bias + 0.7 * further * relay.amplitude)
        else:
            return False
        self._rig.announce("Relay: centring the output")
        self._recentrings += 1
        return True

    def _slow_down(self) -> bool:
        """Widens the hysteresis if the cycle is too fast to measure, as without dead time."""
        relay = self._relay
        if (
            self._is_slowed
            or len(relay.halves) < 3
            or _samples_in(relay.halves[-2:]) > MIN_POINTS_PER_CYCLE
        ):
            return False
        peak = max(half.peak for half in relay.halves[-2:])
        relay.hysteresis = max(min(0.7 * relay.target, 2 * peak), relay.hysteresis)
        relay.amplitude, self._is_slowed = relay.amplitude / 2, True
        return True


async def _check_for_growth(rig: Rig, baseline: Baseline, relay: RelayDrive) -> None:
    """Raises Stop for a double integrator, which swings ever wider and slower under any relay."""
    recent = relay.halves[-3:]
    grows = (
        len(recent) == 3
        and rises_steadily([half.peak for half in recent], 1.1)
        and rises_steadily([half.duration_s for half in recent], 1.03)
    )
    if grows and recent[-1].peak > 0.6 * relay.target:
        period_s = recent[-1].duration_s + recent[-2].duration_s
        fit = await _fit(rig, baseline, period_s)
        if fit and fit.has_responded and _lags_like_a_double_integrator(fit, period_s):
            raise needs_derivative_action()


def _lags_like_a_double_integrator(identified: IdentifiedModel, period_s: float) -> bool:
    return all(needs_derivative(each, period_s) for each in (identified.model, *identified.edges))


def _check_headroom(rig: Rig, baseline: Baseline, relay: RelayDrive) -> None:
    if relay.target < 1.5 * relay.hysteresis:
        low, high = rig.loop.limits.pv
        raise Stop(
            Reason.NO_ROOM,
            f"the relay has no headroom to swing PV about {baseline.point.pv:.4g} in "
            f"[{low:g}, {high:g}], with a hysteresis of {relay.hysteresis:.2g} for the noise.",
            f"Widen the limits. {Option('method', 'auto')} needs headroom on one side only.",
        )


async def _stop_the_relay(rig: Rig, relay: RelayDrive, cycles: list[HalfCycle]) -> None:
    """Sets the output to its mean halfway through a half cycle, where its swings add up to 0."""
    rig.announce("Relay: returning the output to its mean")
    duration_s = sum(half.duration_s for half in cycles)
    await rig.set_output(relay.level)
    await wait(rig, cycles[-2].duration_s / 2 - rig.loop.sample_time_s / 2)
    mean_op = sum(half.level * half.duration_s for half in cycles) / duration_s
    await rig.set_output(mean_op, at_rest=True)
    await wait(rig, duration_s / len(cycles))


async def _fit(rig: Rig, baseline: Baseline, period_s: float) -> IdentifiedModel | None:
    job = FitJob.of(rig, baseline.since_s, baseline.until_s, period_s)
    return await rig.compute(job.run, switch_delay_s(rig))


def _findings(
    rig: Rig, relay: RelayDrive, point: Harmonic, identified: IdentifiedModel | None
) -> Findings:
    if identified and (fault := identified.valve_fault) and rules_out_tuning(fault, rig.loop):
        raise valve_stop(fault)
    # The rules of the relay are for a process that is stable, or integrates.
    if not can_guide(identified) or identified.model.den[-1] < 0:
        raise _irregular()
    model = identified.model.without_fast_zero(point.period_s)
    if (ultimate := ultimate_point(model)) is None:
        raise _irregular()
    features = RelayFeatures(
        *ultimate,
        *(ultimate_point(model, 30.0) or (ultimate[0] / 3, 2 * ultimate[1])),
        period_s=point.period_s,
        alpha_deg=point.alpha_deg,
        op_amplitude=relay.amplitude,
        pv_amplitude=point.pv_amplitude,
        hysteresis=relay.hysteresis,
        asymmetry=identified.term_sizes.get(TermKind.ASYMMETRY, 1.0),
    )
    warnings = list(term_warnings(identified, rig.loop))
    samples_per_cycle = features.tu_s / rig.loop.sample_time_s
    if samples_per_cycle < 2 * MIN_POINTS_PER_CYCLE and point.alpha_deg < MAX_ALPHA_DEG:
        warnings.append(
            f"The ultimate period is only {samples_per_cycle:.0f} samples, so Ku and Tu are "
            "coarse. Sample faster, if the block scans faster."
        )
    return Findings(
        features,
        model,
        can_be_shown(identified),
        tuple(warnings),
        is_explained=True,
        uncertainty_set=identified.edges,
        fitted=identified.fitted_pv,
    )


def _samples_in(halves: list[HalfCycle]) -> int:
    return halves[-1].end - halves[0].start


def _harmonic(rig: Rig, halves: list[HalfCycle]) -> Harmonic:
    record: Stretch = rig.trace.part(halves[0].start, halves[-1].end + 1)
    op = rig.loop.action_sign * record.op
    return first_harmonic(record.time_s, op, record.pv, len(halves) // 2)


def _irregular() -> Stop:
    return Stop(
        Reason.NO_LIMIT_CYCLE,
        "the relay gave no regular cycle that a model explains.",
        f"Try again when the load is quiet, and check the valve with {TEST_THE_VALVE}. "
        f"Or use {Option('method', 'auto')}.",
    )
