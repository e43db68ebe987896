"""Checks the profile against what the block really does, before any setting is written.

A least-squares fit of the output to the P, I and D terms gives the gain and the integral rate, as
factors on what the profile says. A factor clearly outside 0.8 to 1.25 stops the run. The profile
is confirmed once the integral rate is known to lie within 0.71 to 1.41. The gain may be off by two
scans of integral action more, since skewed tags would show as much. The fit uses, in turn:

1. PV's own noise, drift or cycle, which is often enough.
2. A setpoint pulse of a twentieth of a step, for 6 to 24 samples, under the loop's own settings.
3. A pulse of a whole step, and the response while it dies away. That can double the length of the
   test, so it is left out for a loop whose profile an earlier run has confirmed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agent.controller import mismatch
from agent.core.reasons import Stop
from agent.core.remedies import Option
from agent.experiments.baseline import MIN_BASELINE_SAMPLES, Baseline
from agent.experiments.headroom import Envelope, derivative_kick
from agent.experiments.rig import Rig, wait
from agent.lti.settings import Settings
from agent.signals.law_measurement import (
    MAX_OP_STEP_OF_SPAN,
    MAX_SKEW_SCANS,
    Factor,
    MeasuredLaw,
    measure_law,
)
from agent.signals.resolution import min_move
from agent.signals.significance import detection_threshold, difference_error, is_significant

# A gain or an integral action that is off by this ratio leaves a design's margins much as they are.
_TOLERANCE = 1.25
# The smallest that a mistake is likely to be, as when a block is called on every other cycle. A
# factor that is nearer to 1 than to this, on a logarithmic scale, rules the mistake out.
_MISTAKE_RATIO = 2.0
# A term that is this share of what it should be is as good as absent.
_NEGLIGIBLE = 0.1
# Minutes to seconds, and seconds to milliseconds.
_TIME_UNIT_RATIOS = (60.0, 1000.0)
_SMALL_PULSE_OF_STEP = 0.05
# How far a pulse may move PV, and how much the integral may add to the output's jump.
_MAX_PULSE_EFFECT = 0.4
_MAX_DECAY_OF_TI, _MAX_CHECK_OF_DURATION = 2.0, 0.04
# The slowest block that a pulse waits for.
_MAX_SAMPLES_PER_SCAN = 4
# Skewed tags blur the readings on either side of an edge, and a pulse needs as many between.
_EDGE_SCANS = 2 * MAX_SKEW_SCANS
_PULSE_SCANS = _EDGE_SCANS + MAX_SKEW_SCANS
_UNCONFIRMED = (
    "The profile's units could not be confirmed, since {}. Check them and the block's cycle time, "
    f"and apply with {Option('verify')}."
)


@dataclass(frozen=True)
class ProfileCheck:
    """Tells whether the profile was confirmed, and whether that took a pulse of a whole step."""

    is_confirmed: bool = False
    has_moved_the_plant: bool = False
    why_unconfirmed: str = ""

    @property
    def warnings(self) -> tuple[str, ...]:
        return (_UNCONFIRMED.format(self.why_unconfirmed),) if self.why_unconfirmed else ()


async def check_profile(
    rig: Rig, baseline: Baseline, *, needs_the_setpoint: bool, was_confirmed: Callable[[], bool]
) -> ProfileCheck:
    """Checks the profile, and raises Stop if the block contradicts it.

    A softened setpoint counts as a contradiction only for a test that `needs_the_setpoint`.
    """
    if rig.in_manual:
        return _unconfirmed("the loop is in manual", was_confirmed())
    check = _ProfileTest(rig, baseline, needs_the_setpoint)
    if check.is_confirmed_by_noise():
        return check.confirmed(was_confirmed)
    rig.announce("Checking the profile with a pulse of the setpoint")
    await check.small_pulse()
    if check.is_confirmed():
        return check.confirmed(was_confirmed)
    if not check.is_contradicted() and was_confirmed():
        return ProfileCheck(is_confirmed=True)
    await check.whole_pulse()
    await check.wait_for_the_response()
    is_sure = check.is_confirmed()
    if not (is_sure or check.softening) and (stop := check.last_contradiction()):
        raise stop
    found = (
        check.confirmed(was_confirmed)
        if is_sure
        else _unconfirmed(check.why_unconfirmed(), was_confirmed())
    )
    return replace(found, has_moved_the_plant=True)


def wrong_gain_from_noise(rig: Rig) -> Stop | None:
    """Returns a wrong gain that the baseline's noise suggests, to explain a refusal.

    Alone it proves nothing, since the block may filter what PV shows.
    """
    trace = rig.trace
    if len(trace.op) < MIN_BASELINE_SAMPLES // 3 or rig.in_manual or len(set(trace.sp)) > 1:
        return None
    on_pv, integral = _gain_on_pv(rig, 0.0), _estimate_controller(rig, 0.0).integral
    # Neither a filter nor a limit would shrink both terms alike.
    is_alike = all(each.is_within(_TOLERANCE, of=on_pv.value) for each in (on_pv, integral))
    is_less = on_pv.is_below(1 / _MISTAKE_RATIO if is_alike else _NEGLIGIBLE)
    if is_less and not on_pv.is_below(0.0) and len(set(trace.op)) > 1:
        return mismatch.wrong_gain(rig.profile, rig.settings, on_pv)
    return None


def _unconfirmed(why: str, was_confirmed: bool) -> ProfileCheck:
    return ProfileCheck(was_confirmed, why_unconfirmed="" if was_confirmed else why)


def _rounding_error(step: float) -> float:
    """Returns the standard error of the difference of two values that are rounded to `step`."""
    return difference_error(step / math.sqrt(12), 1, 1)


def _gain_on_pv(rig: Rig, since_s: float) -> Factor:
    """Returns the gain's factor from the output's response to PV, supposing it to be far lower.

    Under such a gain, far less of PV's rounding reaches the output. But a PV that only flickers
    between two counts may not have moved at all.
    """
    rounding_error = _rounding_error(rig.profile.grid("pv").step)
    has_moved = is_significant(float(np.ptp(rig.trace.since(since_s).pv)), rounding_error)
    share = _NEGLIGIBLE if has_moved else 1.0
    supposed = replace(rig.settings, kc=share * rig.settings.kc)
    return _estimate_controller(rig, since_s, supposed).on_pv.scaled(share)


def _estimate_controller(rig: Rig, since_s: float, supposed: Settings | None = None) -> MeasuredLaw:
    samples, profile, loop = rig.trace.since(since_s), rig.profile, rig.loop
    supposed = supposed or rig.settings
    op_step = max(
        profile.grid("op").step,
        min(min_move(samples.op), MAX_OP_STEP_OF_SPAN * loop.op_span),
    )
    rounding = math.hypot(op_step, supposed.kc * profile.grid("pv").step)
    min_sd = max(rounding / math.sqrt(12), float(np.finfo(np.float32).eps) * loop.op_span)
    op = loop.action_sign * samples.op
    return measure_law(samples.time_s, samples.sp, samples.pv, op, supposed, min_sd)


class _ProfileTest:
    def __init__(self, rig: Rig, baseline: Baseline, needs_the_setpoint: bool) -> None:
        self.softening = ""
        self._rig, self._baseline, self._needs_the_setpoint = rig, baseline, needs_the_setpoint
        self._stated = stated = rig.settings
        self._has_integral = math.isfinite(stated.ti_s)
        self._has_p_on_pv = stated.b < _NEGLIGIBLE
        self._estimate = _estimate_controller(rig, baseline.since_s)
        self._max_s = _MAX_CHECK_OF_DURATION * rig.loop.limits.max_duration_s
        self._pulsed_s = rig.now_s
        kc = stated.kc * (1 + derivative_kick(rig.loop, stated))
        # A gain that is taken for far more than it is would leave no headroom beside its noise.
        noise_gain = min(abs(self._estimate.on_pv.value) + self._estimate.on_pv.margin, 1.0)
        envelope = replace(Envelope.unknown(kc), noise_gain=noise_gain)
        self._whole = baseline.headroom.widest_step(baseline.point, kc, envelope)

    def is_confirmed_by_noise(self) -> bool:
        """Asks for half the tolerance, since no pulse will have tried the setpoint's path."""
        return self._estimate.on_pv.is_within(math.sqrt(_TOLERANCE)) and self._has_right_integral

    def is_confirmed(self) -> bool:
        """Tells whether both settings are confirmed. With P on PV, the integral shows both."""
        has_right_integral = self._has_right_integral
        if self._has_p_on_pv:
            return has_right_integral and (
                self._has_integral or self._estimate.on_pv.is_within(_TOLERANCE)
            )
        return has_right_integral and self._jump.is_within(_TOLERANCE)

    @property
    def _has_right_integral(self) -> bool:
        is_resolved = self._estimate.integral.is_within(math.sqrt(_MISTAKE_RATIO))
        return (is_resolved and not self._has_wrong_integral) or not self._has_integral

    @property
    def _has_wrong_integral(self) -> bool:
        return self._has_integral and self._estimate.integral.is_outside(_TOLERANCE)

    def why_unconfirmed(self) -> str:
        """Returns why the profile is not confirmed."""
        if self.softening or not self._has_integral:
            return self.softening or "the output shows too little of the gain"
        low, high = self._estimate.integral.interval
        if low <= 0:
            return "the output shows too little of the integral action"
        if self._has_right_integral:
            return "the output shows too little of the gain"
        return (
            f"the output shows only that the integral runs at {low:.2g} to {high:.2g} times its "
            "stated rate"
        )

    def is_contradicted(self) -> bool:
        return self._contradiction() is not None

    def last_contradiction(self) -> Stop | None:
        """Judges by the response to PV and the integral, where no pulse has shown the gain."""
        rig, stated, integral = self._rig, self._stated, self._estimate.integral
        on_pv = _gain_on_pv(rig, self._baseline.since_s)
        if on_pv.is_below(_NEGLIGIBLE) and not self._jump.is_above(_NEGLIGIBLE):
            return mismatch.wrong_gain(rig.profile, stated, on_pv)
        # A setpoint filter can make a right integral action look wrong.
        if not self._has_wrong_integral or rig.loop.setpoint_filter:
            return None
        # No wrong unit strengthens P on PV and not on the setpoint, so such a fit has failed.
        if self._estimate.on_pv.is_above(max(self._jump.value, 1.0)):
            return None
        low, high = self._jump.interval
        if max(low, 0.0) < integral.value < high:  # A wrong gain scales both terms alike.
            return mismatch.wrong_gain(rig.profile, stated, integral)
        return mismatch.wrong_integral(rig.profile, stated, integral.value)

    def confirmed(self, was_confirmed: Callable[[], bool]) -> ProfileCheck:
        if self._has_integral:
            return ProfileCheck(is_confirmed=True)
        return _unconfirmed(
            "the loop has no integral action to show its time unit", was_confirmed()
        )

    async def small_pulse(self) -> None:
        """Pulses a little, and stops only for a gross error: a weak response may be rounding."""
        grid, kc = self._rig.profile.grid, self._stated.kc
        # Also a gain that is too low by a mistake must move the output clear of its rounding.
        rounding = _MISTAKE_RATIO * _rounding_error(max(grid("sp").step, grid("op").step / kc))
        clear = detection_threshold(max(self._baseline.headroom.noise_sd, rounding))
        size = max(_SMALL_PULSE_OF_STEP * abs(self._whole), clear)
        # Its edges blur the integral's rate, and a longer pulse moves the plant less than a larger.
        # But a coarse output hides what a small one adds to the integral.
        is_worth_holding = size < abs(self._whole) / 2 and not grid("op").step
        max_samples = _MAX_SAMPLES_PER_SCAN * _PULSE_SCANS * is_worth_holding
        max_s = max_samples * self._rig.loop.sample_time_s
        await self._pulse(math.copysign(min(size, abs(self._whole)), self._whole), max_s)
        if self._is_grossly_wrong:
            self._raise_a_contradiction()

    @property
    def _is_grossly_wrong(self) -> bool:
        return self._estimate.on_setpoint.is_above(_MISTAKE_RATIO) or self._has_wrong_action

    @property
    def _has_wrong_action(self) -> bool:
        """Tells whether a term clearly acts the wrong way, and none clearly the right way."""
        estimate = self._estimate
        terms = [estimate.on_setpoint, *([estimate.integral] if self._has_integral else [])]
        is_contrary = any(each.is_below(-_NEGLIGIBLE) for each in terms)
        return is_contrary and not any(each.is_above(_NEGLIGIBLE) for each in terms)

    async def whole_pulse(self) -> None:
        await self._pulse(self._whole, min(self._stated.ti_s / _MISTAKE_RATIO, self._max_s))
        self._raise_a_contradiction()

    async def wait_for_the_response(self) -> None:
        """Waits for PV's response to the pulse, which a long dead time would bring into the test.

        What the block makes of that response may also settle what the pulse left uncertain.
        """
        rig, before = self._rig, self._baseline.pv
        rig.announce("Waiting for the pulse to die away")
        until_s = self._pulsed_s + min(_MAX_DECAY_OF_TI * self._stated.ti_s, self._max_s)
        largest = _MAX_PULSE_EFFECT * abs(self._whole)
        threshold = detection_threshold(before.noise_sd) + _SMALL_PULSE_OF_STEP * largest
        # A response that is lost in PV's own motion is not worth a wait.
        while rig.now_s < until_s and abs(rig.trace.pv[-1] - before.mean) < threshold < largest:
            await rig.next_sample()
        while not (self.is_confirmed() or self.softening):
            await wait(rig, min((rig.now_s - self._pulsed_s) / 5, max(until_s - rig.now_s, 0.0)))
            self._estimate = _estimate_controller(rig, self._baseline.since_s)
            self._raise_a_contradiction()
            if rig.now_s >= until_s:
                return

    async def _pulse(self, size: float, max_s: float) -> None:
        rig, original_sp = self._rig, self._baseline.headroom.original_sp
        self._pulsed_s = rig.now_s
        await rig.set_setpoint(original_sp + size)
        await self._for_a_few_scans(_PULSE_SCANS, unless_grossly_wrong=True)
        while rig.now_s - self._pulsed_s < max_s and not self._can_end_pulse():
            await wait(rig, (rig.now_s - self._pulsed_s) / 5)
        await rig.set_setpoint(original_sp)
        await self._for_a_few_scans(_EDGE_SCANS)
        self._estimate = _estimate_controller(rig, self._baseline.since_s)

    def _can_end_pulse(self) -> bool:
        rig, start, size = self._rig, self._baseline.point, abs(self._whole)
        self._estimate = _estimate_controller(rig, self._baseline.since_s)
        beyond_the_jump = abs(rig.trace.op[-1] - start.op) / self._stated.kc - size
        has_gone_far = (
            max(abs(rig.trace.pv[-1] - start.pv), beyond_the_jump) > _MAX_PULSE_EFFECT * size
        )
        return has_gone_far or self.is_confirmed() or self.is_contradicted()

    async def _for_a_few_scans(self, samples: int, *, unless_grossly_wrong: bool = False) -> None:
        """Waits for samples, and for moves of the output: a block may scan more slowly."""
        rig, first = self._rig, len(self._rig.trace.op) - 1
        # A coarse output holds for long, also on a block that scans.
        max_samples = samples if rig.profile.grid("op").step else _MAX_SAMPLES_PER_SCAN * samples
        for count in range(1, max_samples + 1):
            await rig.next_sample()
            scans = np.count_nonzero(np.diff(rig.trace.op[first:]))
            if count >= samples and scans >= samples // 2:
                return
            if unless_grossly_wrong and count == MAX_SKEW_SCANS:
                self._estimate = _estimate_controller(rig, self._baseline.since_s)
                if self._is_grossly_wrong:
                    return

    @property
    def _jump(self) -> Factor:
        return self._estimate.on_setpoint.scaled(1 / max(self._stated.b, _NEGLIGIBLE))

    def _raise_a_contradiction(self) -> None:
        if (found := self._contradiction()) is None:
            return
        stop, is_the_setpoints = found
        if self._needs_the_setpoint or not is_the_setpoints:
            raise stop
        self.softening = "the block softens a setpoint step"

    def _contradiction(self) -> tuple[Stop, bool] | None:
        """Returns any contradiction, and whether it concerns only the setpoint's path."""
        rig, estimate, stated = self._rig, self._estimate, self._stated
        if self._has_wrong_action:
            return mismatch.wrong_action(rig.loop), False
        is_weighted = self._has_p_on_pv
        if not is_weighted and self._jump.is_below(1 / _TOLERANCE) and (cause := self._softening()):
            return cause, True
        gain = estimate.on_pv if is_weighted else self._jump
        if gain.is_outside(_TOLERANCE):
            if gain.interval[1] < -_NEGLIGIBLE:
                return mismatch.wrong_action(rig.loop), False
            return mismatch.wrong_gain(rig.profile, stated, gain), False
        if self._has_wrong_integral and (is_weighted or gain.is_within(_TOLERANCE**2)):
            # A filtered setpoint holds the integral back, and makes the P term creep like one.
            is_the_filters = rig.loop.setpoint_filter and (
                estimate.integral.value < 1 or not is_weighted
            )
            stop = mismatch.wrong_integral(rig.profile, stated, estimate.integral.value)
            return stop, is_the_filters
        shorter = self._shorter_times()
        return (shorter, False) if shorter else None

    def _shorter_times(self) -> Stop | None:
        """Tries smaller time units: a Td in too large a unit has a filter that hides all else."""
        stated = self._stated
        if self.is_confirmed() or not (self._has_integral and stated.td_s):
            return None
        for unit in _TIME_UNIT_RATIOS:
            shorter = replace(stated, ti_s=stated.ti_s / unit, td_s=stated.td_s / unit)
            alternative = _estimate_controller(self._rig, self._baseline.since_s, shorter)
            fits_as_well = alternative.misfit < _TOLERANCE * self._estimate.misfit
            if fits_as_well and alternative.integral.is_above(1 / (_NEGLIGIBLE * unit)):
                return mismatch.wrong_integral(
                    self._rig.profile, stated, unit * alternative.integral.value
                )
        return None

    def _softening(self) -> Stop | None:
        """Tells a softened setpoint from wrong units, which shrink every term alike."""
        estimate, share = self._estimate, self._estimate.on_setpoint.value
        others = [estimate.on_pv, *([estimate.integral] if self._has_integral else [])]
        if not any(each.is_above(max(_TOLERANCE * self._jump.value, 0.3)) for each in others):
            return None
        creeps = self._has_integral and estimate.integral.is_above(math.sqrt(_MISTAKE_RATIO))
        if share < _NEGLIGIBLE and not creeps:
            return mismatch.p_on_pv()
        return mismatch.softened_setpoint(share, creeps=creeps)
