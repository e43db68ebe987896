"""Drives the output of a loop in manual as a relay with hysteresis, one half cycle at a time.

The hysteresis is three times the noise, and at least 2 % of max_step. The first amplitude is a
tenth of max_step, in % of range, and doubles while PV does not respond. Later on, a level that
cannot bring PV across is moved outward, as far as `headroom.max_output_move` allows.
"""

import math
from dataclasses import dataclass

import numpy as np

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.experiments.baseline import MIN_BASELINE_SAMPLES, Baseline
from agent.experiments.escalation import (
    Escalation,
    first_output_move,
    first_wait_s,
    max_blind_move,
    no_response,
)
from agent.experiments.headroom import max_output_move, wider_limits_remedy
from agent.experiments.response_checks import RUNAWAY_REMEDY, WrongWayCheck, frozen
from agent.experiments.rig import Rig
from agent.signals.noise import noise_in_motion
from agent.signals.steady_state import fit_line

_HYSTERESIS_SIGMAS, _MIN_HYSTERESIS_OF_MAX_STEP = 3.0, 0.02
# PV's amplitude. The thesis has 2 hystereses, but a larger swing is nearer the ultimate point.
_TARGET_HYSTERESES, _TARGET_OF_MAX_STEP = 6.0, (0.5, 0.8)
_WAIT_HALVES = 3.0
# The target leaves this much headroom, so that a runaway is seen before PV reaches a limit.
_RUNAWAY_OF_TARGET = 2.5


@dataclass(frozen=True)
class HalfCycle:
    """Describes the time from one switch to the next, by the indices of the samples."""

    start: int
    end: int
    duration_s: float
    level: float
    amplitude: float
    peak: float
    """How far PV went on the other way first, which is the response to the half before."""
    stalled: bool


class RelayDrive:
    """Holds the relay's bias, amplitude and hysteresis, and the half cycles so far."""

    def __init__(self, rig: Rig, baseline: Baseline) -> None:
        loop, self._start = rig.loop, baseline.point
        pv_low, pv_high = loop.limits.pv
        pv_headrooms = pv_high - self._start.pv, self._start.pv - pv_low
        self.halves: list[HalfCycle] = []
        self.noise_sd = baseline.pv.noise_sd
        self.hysteresis = max(
            _HYSTERESIS_SIGMAS * self.noise_sd, _MIN_HYSTERESIS_OF_MAX_STEP * loop.limits.max_step
        )
        low, high = (share * loop.limits.max_step for share in _TARGET_OF_MAX_STEP)
        wanted = min(max(_TARGET_HYSTERESES * self.hysteresis, low), high)
        self.target = min(wanted, min(pv_headrooms) / _RUNAWAY_OF_TARGET)
        """The PV amplitude to reach."""
        self.bias = self._start.op
        self._rig, self._wrong_way = rig, WrongWayCheck(rig, baseline)
        self._direction = 1.0 if pv_headrooms[0] >= pv_headrooms[1] else -1.0
        self.amplitude = min(first_output_move(loop), self.max_amplitude)

    @property
    def max_amplitude(self) -> float:
        low, high = self._allowed_range
        return min(high - self.bias, self.bias - low)

    @property
    def _allowed_range(self) -> tuple[float, float]:
        """Returns the output's range, which is wider where PV stalls or is lost in the noise."""
        if any(half.stalled for half in self.halves[1:]):
            return self._output_range(needed=math.inf)
        recent = self.halves[-2:]
        swing = max((half.peak for half in recent), default=math.inf)
        shortfall = _TARGET_HYSTERESES * self.hysteresis / max(swing, self.hysteresis)
        amplitude = max((half.amplitude for half in recent), default=0.0)
        return self._output_range(abs(self.bias - self._start.op) + shortfall * amplitude)

    def _output_range(self, needed: float) -> tuple[float, float]:
        loop, op = self._rig.loop, self._start.op
        low, high = (op + way * max_output_move(loop, op, way, needed) for way in (-1.0, 1.0))
        return low, high

    @property
    def level(self) -> float:
        return self.bias + self._op_direction * self.amplitude

    @property
    def _op_direction(self) -> float:
        return self._direction * self._rig.loop.action_sign

    def recentre(self, bias: float) -> None:
        """Moves the bias. Without the headroom, both levels shrink toward the original output.

        That keeps their ratio, which is what balances a plant that is stronger one way.
        """
        op, (low, high) = self._start.op, self._allowed_range
        up, down = bias + self.amplitude - op, op - bias + self.amplitude
        excess = max(up / (high - op), down / (op - low), 1.0)
        self.bias, self.amplitude = op + (bias - op) / excess, self.amplitude / excess

    async def half_cycle(self) -> None:
        """Drives PV across the far switching line, and harder whenever it does not get there."""
        rig, trace = self._rig, self._rig.trace
        start, peak = len(trace.pv) - 1, 0.0
        await rig.set_output(self.level)
        escalation = Escalation(rig, rig.now_s, self._wait_s())

        async def has_responded() -> bool:
            nonlocal peak
            await rig.next_sample()
            if self._has_crossed():
                return True
            peak = max(peak, self._behind)
            await self._check_direction(escalation)
            is_far = self._behind == peak > _RUNAWAY_OF_TARGET * self.target
            if is_far and self._should_have_turned(start):
                raise _ran_away(peak)
            return False

        await escalation.run(
            has_responded,
            lambda: self._drive_harder(escalation),
            lambda: self._cannot_cross(escalation.waited_s),
            lambda: self._is_stalled(escalation),
        )
        end, stalled = len(trace.pv) - 1, escalation.enlargements > 0
        duration_s = trace.time_s[end] - trace.time_s[start]
        self.halves.append(
            HalfCycle(start, end, duration_s, self.level, self.amplitude, peak, stalled)
        )
        self._direction = -self._direction
        self._update_noise()

    @property
    def _behind(self) -> float:
        """Returns how far PV is on the side that the relay is driving it away from."""
        return self._direction * (self._start.pv - self._rig.trace.pv[-1])

    def _has_crossed(self) -> bool:
        """Tells whether to switch. The first time takes three samples, or noise alone would do."""
        latest = self._rig.trace.pv[-1:] if self.halves else self._rig.trace.pv[-3:]
        return all(self._direction * (pv - self._start.pv) > self.hysteresis for pv in latest)

    def _should_have_turned(self, start: int) -> bool:
        """Tells whether PV has gone on for longer than its response to the last half can last."""
        elapsed_s = self._rig.now_s - self._rig.trace.time_s[start]
        return bool(self.halves) and elapsed_s > 1.5 * self.halves[-1].duration_s

    def _wait_s(self) -> float:
        loop = self._rig.loop
        min_s = MIN_BASELINE_SAMPLES * loop.sample_time_s
        if len(self.halves) < 2:
            min_s = first_wait_s(loop)
        half_s = max((half.duration_s for half in self.halves[-2:]), default=0.0)
        return max(_WAIT_HALVES * half_s, min_s)

    def _is_stalled(self, escalation: Escalation) -> bool:
        """Tells whether PV is overdue, and at its present rate will not cross in another wait."""
        wait_s = escalation.wait_s
        if escalation.waited_s <= wait_s / (_WAIT_HALVES if self._behind > 2 * self.target else 1):
            return False
        recent = self._rig.trace.since(self._rig.now_s - wait_s / 3, at_least=6)
        line = fit_line(recent.time_s, recent.pv)
        return (
            3 * (self._direction * line.drift - 2 * line.drift_error)
            <= self._behind + self.hysteresis
        )

    async def _drive_harder(self, escalation: Escalation) -> bool:
        """Widens both levels in the first half, and later only this one, as after a load change."""
        rig, before, waited_s = self._rig, self.level, escalation.waited_s
        if not self.halves:
            widest = min(self.max_amplitude, max_blind_move(rig.loop))
            self.amplitude = min(2 * self.amplitude, max(widest, self.amplitude))
        elif escalation.enlargements and np.ptp(rig.trace.since(rig.now_s - waited_s).pv) == 0:
            raise frozen(waited_s)
        else:
            wanted = before + self._op_direction * self.amplitude
            low, high = self._output_range(needed=math.inf)
            shift = min(max(wanted, low), high) - before
            self.bias, self.amplitude = self.bias + shift / 2, self.amplitude + abs(shift) / 2
        if abs(self.level - before) <= 1e-6 * rig.loop.op_span:
            return False
        await rig.set_output(self.level)
        return True

    async def _check_direction(self, escalation: Escalation) -> None:
        """Raises Stop if PV's first response is the wrong way.

        An inverse response has turned by the second wait, and is never as deep as the step.
        """
        is_overdue = escalation.is_overdue and escalation.enlargements > 0
        is_contrary = is_overdue and self._behind > 2 * self.hysteresis + 0.1 * self.target
        if not self.halves and (is_contrary or self._behind > 2 * self.target):
            await self._wrong_way.run()

    def _cannot_cross(self, waited_s: float) -> Stop:
        if not self.halves and self.amplitude >= 0.99 * max_blind_move(self._rig.loop):
            return no_response(self.amplitude, waited_s)
        line, way = (
            self._start.pv + self._direction * self.hysteresis,
            ("lower", "lift")[self._direction > 0],
        )
        return Stop(
            Reason.NO_LIMIT_CYCLE,
            f"an output of {self.level:.4g}, as far as the relay may go, cannot {way} PV across "
            f"{line:.5g}.",
            f"{wider_limits_remedy(self._rig.loop, self._start.op)}, check the valve, or wait for "
            f"a lighter load. {Option('method', 'auto')} needs headroom on one side only.",
        )

    def _update_noise(self) -> None:
        """Revises the noise and the hysteresis: a coarse sensor shows its noise only in motion."""
        recent = self._rig.trace.since(self._rig.trace.time_s[self.halves[-4:][0].start])
        # In a cycle of few samples, the corners of the wave itself would pass for noise.
        if len(recent.pv) > 12 * len(self.halves[-4:]):
            self.noise_sd = max(self.noise_sd, min(noise_in_motion(recent.pv), self.target / 5))
        if _HYSTERESIS_SIGMAS * self.noise_sd > 1.5 * self.hysteresis:
            self.hysteresis = _HYSTERESIS_SIGMAS * self.noise_sd


def _ran_away(distance: float) -> Stop:
    return Stop(
        Reason.NO_LIMIT_CYCLE,
        f"PV ran {distance:.2g} away, against the relay's output.",
        RUNAWAY_REMEDY,
    )
