"""Holds the profile to what the block really does, before any setting is written.

The noise at rest often shows the gain and the integral time exactly. If not, a short, small pulse
of the setpoint does, under the loop's own settings. Only if that too leaves doubt is there a pulse
of a whole step, and then once in a loop's life.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agent.controller import mismatch
from agent.core.reasons import Stop
from agent.experiments.baseline import LEAST_SAMPLES, Baseline
from agent.experiments.headroom import Envelope, derivative_kick
from agent.experiments.rig import Rig, wait
from agent.lti.settings import Settings
from agent.signals.controller_estimation import Factor, MeasuredLaw, measure_law, min_move

# As factors on what the profile says. The gain or the integral action contradicts it once its
# confidence interval lies wholly outside what would leave a design's margins much as they are.
_TOLERANCE = (0.8, 1.25)
_AT_REST = (0.9, 1.1)
# The integral's rate is confirmed once all its interval is nearer to 1 than to a half or to twice.
_RESOLVED_RATE = (1 / math.sqrt(2), math.sqrt(2))
_SMALL_OF_STEP, _SMALL_IN_SIGMAS, _SMALL_IN_COUNTS = 0.05, 3.0, 3.0
_PULSE_SAMPLES, _PULSE_SCANS, _SAMPLES_AFTER, _SAMPLES_IF_WILD = 6, 4, 4, 2
_LONGEST_PULSE_OF_TI, _LONGEST_PULSE_OF_DURATION = 0.5, 0.03
_LONGEST_ECHO_IN_TI, _LONGEST_ECHO_OF_DURATION = 2.0, 0.04
_NO_JUMP, _FAR_LESS, _CLEARLY_LESS, _FAR_MORE = 0.06, 0.1, 0.5, 10.0
_SURE_MOVE_IN_COUNTS = 2.5
_SMALLER_TIME_UNITS, _AS_GOOD_A_FIT = (60.0, 1000.0), 1.2
_LEAST_SD_OF_SPAN, _COARSEST_OP = 2e-7, 0.01
_MAX_SMALL_PULSE_SAMPLES = 24
_UNCONFIRMED = (
    "The profile's units could not be confirmed, since {}. Check them and the block's cycle time, "
    "and apply with --verify."
)


@dataclass(frozen=True)
class ProfileCheck:
    is_confirmed: bool = False
    has_moved_the_plant: bool = False
    warnings: tuple[str, ...] = ()


async def check_profile(
    rig: Rig, baseline: Baseline, *, needs_the_setpoint: bool, was_confirmed: Callable[[], bool]
) -> ProfileCheck:
    """Raises Stop if the block contradicts it. A softened setpoint does only if that is needed."""
    if rig.in_manual:
        return _unconfirmed("the loop is in manual", was_confirmed())
    check = _Check(rig, baseline, needs_the_setpoint)
    if check.is_confirmed_at_rest():
        return check.confirmed(was_confirmed)
    rig.announce("Checking the profile with a pulse of the setpoint")
    await check.small_pulse()
    if check.is_confirmed():
        return check.confirmed(was_confirmed)
    if not check.is_contradicted() and was_confirmed():
        return ProfileCheck(is_confirmed=True)
    await check.whole_pulse()
    await check.until_the_plant_has_answered()
    is_sure = check.is_confirmed()
    if not (is_sure or check.softening) and (stop := check.last_contradiction()):
        raise stop
    found = (
        check.confirmed(was_confirmed) if is_sure else _unconfirmed(check.doubt(), was_confirmed())
    )
    return ProfileCheck(found.is_confirmed, True, found.warnings)


def wrong_gain_at_rest(rig: Rig) -> Stop | None:
    """To explain a refusal. Alone it proves nothing: the block may filter what PV shows."""
    trace = rig.trace
    if len(trace.op) < LEAST_SAMPLES // 3 or rig.in_manual or len(set(trace.sp)) > 1:
        return None
    on_pv, integral = _answer_to_pv(rig, 0.0), _law(rig, 0.0).integral
    # Neither a filter nor a limit would shrink both terms alike.
    alike = (_TOLERANCE[0] * on_pv.value, _TOLERANCE[1] * on_pv.value)
    is_alike = on_pv.is_within(*alike) and integral.is_within(*alike)
    is_less = on_pv.is_below(_CLEARLY_LESS if is_alike else _FAR_LESS)
    if is_less and not on_pv.is_below(0.0) and len(set(trace.op)) > 1:
        return mismatch.wrong_gain(rig.profile, rig.settings, on_pv)
    return None


def _unconfirmed(why: str, was_confirmed: bool) -> ProfileCheck:
    warnings = () if was_confirmed else (_UNCONFIRMED.format(why),)
    return ProfileCheck(was_confirmed, warnings=warnings)


def _answer_to_pv(rig: Rig, since_s: float) -> Factor:
    """Under a far smaller gain, far less of PV's rounding reaches the output.

    But a PV that only flickers between two counts may not have moved at all.
    """
    has_moved = np.ptp(rig.trace.since(since_s).pv) > (
        _SURE_MOVE_IN_COUNTS * rig.profile.grid("pv").step
    )
    share = _FAR_LESS if has_moved else 1.0
    on_pv = _law(rig, since_s, replace(rig.settings, kc=share * rig.settings.kc)).on_pv
    return Factor(share * on_pv.value, share * on_pv.error)


def _law(rig: Rig, since_s: float, supposed: Settings | None = None) -> MeasuredLaw:
    stretch, profile, loop = rig.trace.since(since_s), rig.profile, rig.loop
    supposed = supposed or rig.settings
    op_step = max(profile.grid("op").step, min(min_move(stretch.op), _COARSEST_OP * loop.op_span))
    rounding = math.hypot(op_step, supposed.kc * profile.grid("pv").step)
    least_sd = max(rounding / math.sqrt(12), _LEAST_SD_OF_SPAN * loop.op_span)
    op = loop.action_sign * stretch.op
    return measure_law(stretch.time_s, stretch.sp, stretch.pv, op, supposed, least_sd)


class _Check:
    def __init__(self, rig: Rig, baseline: Baseline, needs_the_setpoint: bool) -> None:
        self.softening = ""
        self._rig, self._baseline, self._needs_the_setpoint = rig, baseline, needs_the_setpoint
        self._believed = believed = rig.settings
        self._has_integral = math.isfinite(believed.ti_s)
        self._law = _law(rig, baseline.since_s)
        self._pulsed_s = rig.now_s
        kc = believed.kc * (1 + derivative_kick(rig.loop, believed))
        # A gain that is taken for far more than it is would leave no room beside its noise.
        noise_gain = min(abs(self._law.on_pv.value) + 4 * self._law.on_pv.error, 1.0)
        envelope = replace(Envelope.unknown(kc), noise_gain=noise_gain)
        self._whole = baseline.room.widest_step(baseline.point, kc, envelope)

    def is_confirmed_at_rest(self) -> bool:
        return self._law.on_pv.is_within(*_AT_REST) and self._is_in_time

    def is_confirmed(self) -> bool:
        """Where P does not act on the setpoint, the integral action shows both settings at once."""
        is_in_time = self._is_in_time
        if self._believed.b < 2 * _NO_JUMP:
            return is_in_time and (self._has_integral or self._law.on_pv.is_within(*_TOLERANCE))
        return is_in_time and self._jump.is_within(*_TOLERANCE)

    @property
    def _is_in_time(self) -> bool:
        is_resolved = self._law.integral.is_within(*_RESOLVED_RATE) and not self._has_wrong_integral
        return is_resolved or not self._has_integral

    @property
    def _has_wrong_integral(self) -> bool:
        return self._has_integral and self._law.integral.is_outside(*_TOLERANCE)

    def doubt(self) -> str:
        """Why the profile is not confirmed."""
        if self.softening or not self._has_integral:
            return self.softening or "the output shows too little of the gain"
        low, high = self._law.integral.interval
        if low <= 0:
            return "the output shows too little of the integral action"
        if self._is_in_time:
            return "the output shows too little of the gain"
        return (
            f"the output shows only that the integral runs at {low:.2g} to {high:.2g} times its "
            "stated rate"
        )

    def is_contradicted(self) -> bool:
        return self._contradiction() is not None

    def last_contradiction(self) -> Stop | None:
        """Judges by the answer to PV and the integral action, where no pulse has shown the gain."""
        rig, believed, integral = self._rig, self._believed, self._law.integral
        on_pv = _answer_to_pv(rig, self._baseline.since_s)
        if on_pv.is_below(_FAR_LESS) and not self._jump.is_above(_FAR_LESS):
            return mismatch.wrong_gain(rig.profile, believed, on_pv)
        # A setpoint filter can make a right integral action look wrong.
        if not self._has_wrong_integral or rig.loop.setpoint_filter:
            return None
        low, high = self._jump.interval
        if max(low, 0.0) < integral.value < high:  # A wrong gain scales both terms alike.
            return mismatch.wrong_gain(rig.profile, believed, integral)
        return mismatch.wrong_integral(rig.profile, believed, integral.value)

    def confirmed(self, was_confirmed: Callable[[], bool]) -> ProfileCheck:
        if self._has_integral:
            return ProfileCheck(is_confirmed=True)
        return _unconfirmed(
            "the loop has no integral action to show its time unit", was_confirmed()
        )

    async def small_pulse(self) -> None:
        """Too little of an answer may be a dead band or rounding. Far too much is beyond doubt."""
        grid, kc = self._rig.profile.grid, self._believed.kc
        size = max(
            _SMALL_OF_STEP * abs(self._whole),
            _SMALL_IN_SIGMAS * self._baseline.room.noise_sd,
            _SMALL_IN_COUNTS * max(grid("sp").step, grid("op").step / kc),
        )
        # Its edges blur the integral's rate, and a longer pulse stirs the plant less than a larger.
        # But a coarse output hides what a small one adds to the integral.
        is_worth_holding = size < abs(self._whole) / 2 and not grid("op").step
        longest_s = _MAX_SMALL_PULSE_SAMPLES * self._rig.loop.sample_time_s * is_worth_holding
        await self._pulse(math.copysign(min(size, abs(self._whole)), self._whole), longest_s)
        if self._is_wild:
            self._raise_a_contradiction()

    @property
    def _is_wild(self) -> bool:
        return self._law.on_setpoint.is_above(2.0) or self._law.on_setpoint.is_below(-0.3)

    async def whole_pulse(self) -> None:
        longest_s = min(
            _LONGEST_PULSE_OF_TI * self._believed.ti_s,
            _LONGEST_PULSE_OF_DURATION * self._rig.loop.limits.max_duration_s,
        )
        await self._pulse(self._whole, longest_s)
        self._raise_a_contradiction()

    async def until_the_plant_has_answered(self) -> None:
        """Or else a long dead time would bring the pulse's echo into the test.

        The block's answer to that echo may also settle what the pulse left in doubt.
        """
        rig, rest = self._rig, self._baseline.pv
        rig.announce("Waiting for the pulse to die away")
        until_s = self._pulsed_s + min(
            _LONGEST_ECHO_IN_TI * self._believed.ti_s,
            _LONGEST_ECHO_OF_DURATION * rig.loop.limits.max_duration_s,
        )
        clear = 3 * rest.noise_sd + 0.02 * abs(self._whole)
        while rig.now_s < until_s and abs(np.mean(rig.trace.pv[-3:]) - rest.mean) < clear:
            await rig.next_sample()
        while not (self.is_confirmed() or self.softening):
            await wait(rig, min((rig.now_s - self._pulsed_s) / 5, max(until_s - rig.now_s, 0.0)))
            self._law = _law(rig, self._baseline.since_s)
            self._raise_a_contradiction()
            if rig.now_s >= until_s:
                return

    async def _pulse(self, size: float, longest_s: float) -> None:
        rig, home = self._rig, self._baseline.room.home_sp
        self._pulsed_s = rig.now_s
        await rig.set_setpoint(home + size)
        await self._for_a_few_scans(_PULSE_SAMPLES, unless_wild=True)
        while rig.now_s - self._pulsed_s < longest_s and not self._has_told_enough():
            await wait(rig, (rig.now_s - self._pulsed_s) / 5)
        await rig.set_setpoint(home)
        await self._for_a_few_scans(_SAMPLES_AFTER)
        self._law = _law(rig, self._baseline.since_s)

    def _has_told_enough(self) -> bool:
        rig, size = self._rig, self._whole
        self._law = _law(rig, self._baseline.since_s)
        has_gone_far = abs(rig.trace.pv[-1] - self._baseline.point.pv) > 0.4 * abs(size)
        moved_op = abs(rig.trace.op[-1] - self._baseline.point.op)
        has_gone_far |= moved_op > 1.4 * self._believed.kc * abs(size)
        return has_gone_far or self.is_confirmed() or self.is_contradicted()

    async def _for_a_few_scans(self, samples: int, *, unless_wild: bool = False) -> None:
        """A block may scan less often than it is read, which only its output's moves can show."""
        rig, first = self._rig, len(self._rig.trace.op) - 1
        # A coarse output rests for long, also on a block that scans.
        most = samples if rig.profile.grid("op").step else 4 * samples
        for count in range(1, most + 1):
            await rig.next_sample()
            scans = np.count_nonzero(np.diff(rig.trace.op[first:]))
            if count >= samples and scans >= min(_PULSE_SCANS, samples // 2):
                return
            if unless_wild and count == _SAMPLES_IF_WILD:
                self._law = _law(rig, self._baseline.since_s)
                if self._is_wild:
                    return

    @property
    def _jump(self) -> Factor:
        seen, weight = self._law.on_setpoint, max(self._believed.b, _NO_JUMP)
        return Factor(seen.value / weight, seen.error / weight)

    def _raise_a_contradiction(self) -> None:
        if (found := self._contradiction()) is None:
            return
        stop, is_the_setpoints = found
        if self._needs_the_setpoint or not is_the_setpoints:
            raise stop
        self.softening = "the block softens a setpoint step"

    def _contradiction(self) -> tuple[Stop, bool] | None:
        """Also whether it concerns only the setpoint's way into the block."""
        rig, law, believed = self._rig, self._law, self._believed
        if law.on_setpoint.is_below(-_NO_JUMP) or (believed.b == 0 and law.integral.is_below(-0.3)):
            return mismatch.wrong_action(rig.loop), False
        is_weighted = believed.b < 2 * _NO_JUMP
        if not is_weighted and self._jump.is_below(_TOLERANCE[0]) and (cause := self._softening()):
            return cause, True
        gain = law.on_pv if is_weighted else self._jump
        if gain.is_outside(*_TOLERANCE):
            return mismatch.wrong_gain(rig.profile, believed, gain), False
        if self._has_wrong_integral and (is_weighted or gain.is_within(0.6, 1.6)):
            # A filtered setpoint holds the integral back, and makes the P term creep like one.
            is_the_filters = rig.loop.setpoint_filter and (
                law.integral.value < 1 or not is_weighted
            )
            stop = mismatch.wrong_integral(rig.profile, believed, law.integral.value)
            return stop, is_the_filters
        shorter = self._shorter_times()
        return (shorter, False) if shorter else None

    def _shorter_times(self) -> Stop | None:
        """A derivative time in too large a unit has a filter so slow that it hides all else."""
        believed = self._believed
        if self.is_confirmed() or not (self._has_integral and believed.td_s):
            return None
        for unit in _SMALLER_TIME_UNITS:
            shorter = replace(believed, ti_s=believed.ti_s / unit, td_s=believed.td_s / unit)
            rival = _law(self._rig, self._baseline.since_s, shorter)
            fits_as_well = rival.misfit < _AS_GOOD_A_FIT * self._law.misfit
            if fits_as_well and rival.integral.is_above(_FAR_MORE / unit):
                return mismatch.wrong_integral(
                    self._rig.profile, believed, unit * rival.integral.value
                )
        return None

    def _softening(self) -> Stop | None:
        """In wrong units, every term is too small by the same factor."""
        law, share = self._law, self._law.on_setpoint.value
        others = [law.on_pv, *([law.integral] if self._has_integral else [])]
        if not any(each.is_above(max(1.3 * self._jump.value, 0.3)) for each in others):
            return None
        creeps = self._has_integral and law.integral.is_above(1.5)
        if share < _NO_JUMP and not creeps:
            return mismatch.p_on_pv()
        return mismatch.softened_setpoint(share, creeps=creeps)
