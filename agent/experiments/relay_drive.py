"""A relay on the output of a loop in manual: its two levels, and one half cycle at a time."""

from dataclasses import dataclass

import numpy as np

from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline
from agent.experiments.rig import Rig
from agent.experiments.trial import frozen
from agent.signals.noise import measure_rest, noise_in_motion

_HYSTERESIS_SIGMAS = 3.0
# As shares of max_step, and of the PV's room on its tighter side.
_LEAST_HYSTERESIS, _AIM_OF_STEP, _AIM_OF_ROOM = 0.02, (0.5, 0.8), 0.4
# The thesis has 2. The larger the swing, the nearer the cycle is to the ultimate point.
_AIM_IN_HYSTERESES = 6.0
# Safe on a plant with a gain of up to 20 % per %, of which nothing is known yet.
_FIRST_AMPLITUDE_OF_STEP = 0.1
# How far the output may go from rest: of its range, until PV has answered at all, and of its room.
_REACH, _BLIND_REACH, _REACH_OF_ROOM = 0.3, 0.1, 0.85
# Nothing but the allowed duration and the sample time tells how long a dead time the loop has.
_WAIT_OF_DURATION, _WAIT_IN_SAMPLES, _WAIT_GROWTH = 0.01, (20, 200), 1.3
_LAST_WAIT_OF_DURATION = 0.08
_STALL_IN_HALVES = 3.0
_RUNAWAY_IN_AIMS = 3.0


@dataclass(frozen=True)
class Half:
    """From one switch to the next, by the index of the samples that caused them."""

    start: int
    end: int
    duration_s: float
    level: float
    amplitude: float
    peak: float
    """How far PV went on the other way first, which is the answer to the half before."""
    stalled: bool


class RelayDrive:
    def __init__(self, rig: Rig, baseline: Baseline) -> None:
        loop, self._rest = rig.loop, baseline.point
        (pv_low, pv_high), (op_low, op_high) = loop.limits.pv, loop.limits.op
        pv_rooms = pv_high - self._rest.pv, self._rest.pv - pv_low
        self.halves: list[Half] = []
        self.noise_sd = baseline.pv.noise_sd
        self.hysteresis = max(
            _HYSTERESIS_SIGMAS * self.noise_sd, _LEAST_HYSTERESIS * loop.limits.max_step
        )
        low, high = (share * loop.limits.max_step for share in _AIM_OF_STEP)
        wanted = min(max(_AIM_IN_HYSTERESES * self.hysteresis, low), high)
        self.aim = min(wanted, _AIM_OF_ROOM * min(pv_rooms))
        """The PV amplitude to reach."""
        self.bias = self._rest.op
        self._rig = rig
        self._push = 1.0 if pv_rooms[0] >= pv_rooms[1] else -1.0
        self._lowest = self.bias - min(_REACH * loop.op_span, _REACH_OF_ROOM * (self.bias - op_low))
        self._highest = self.bias + min(
            _REACH * loop.op_span, _REACH_OF_ROOM * (op_high - self.bias)
        )
        first = _FIRST_AMPLITUDE_OF_STEP * loop.limits.max_step * loop.op_span / loop.pv_span
        self.amplitude = min(first, self.widest_amplitude)

    @property
    def widest_amplitude(self) -> float:
        return min(self._highest - self.bias, self.bias - self._lowest)

    @property
    def level(self) -> float:
        return self.bias + self._op_way * self.amplitude

    @property
    def _op_way(self) -> float:
        return self._push * self._rig.loop.action_sign

    def recentre(self, bias: float) -> None:
        self.bias = bias
        self.amplitude = min(self.amplitude, self.widest_amplitude)

    async def half_cycle(self) -> None:
        """Pushes PV across the far switching line, and harder whenever it does not get there."""
        rig, trace = self._rig, self._rig.trace
        start, peak, stalls = len(trace.pv) - 1, 0.0, 0
        await rig.set_output(self.level)
        pushed_s, wait_s = rig.now_s, self._patience_s()
        while True:
            await rig.next_sample()
            if self._has_crossed():
                break
            behind, waited_s = self._push * (self._rest.pv - trace.pv[-1]), rig.now_s - pushed_s
            peak = max(peak, behind)
            self._check_direction(behind, is_overdue=waited_s > wait_s and stalls > 0)
            is_overdue = waited_s > wait_s / (_STALL_IN_HALVES if behind > 2 * self.aim else 1)
            is_stalled = is_overdue and not self._is_getting_there(behind, wait_s)
            if behind == peak > _RUNAWAY_IN_AIMS * self.aim and self._should_have_turned(start):
                raise _ran_away(behind)
            if is_stalled and await self._push_harder(stalls, waited_s):
                pushed_s, wait_s, stalls = rig.now_s, _WAIT_GROWTH * wait_s, stalls + 1
        end = len(trace.pv) - 1
        duration_s = trace.time_s[end] - trace.time_s[start]
        self.halves.append(
            Half(start, end, duration_s, self.level, self.amplitude, peak, bool(stalls))
        )
        self._push = -self._push
        self._listen()

    def _has_crossed(self) -> bool:
        """At first PV may sit at its rest for long, and sooner or later noise alone would do it."""
        latest = self._rig.trace.pv[-1:] if self.halves else self._rig.trace.pv[-3:]
        return all(self._push * (pv - self._rest.pv) > self.hysteresis for pv in latest)

    def _should_have_turned(self, start: int) -> bool:
        """The answer to a half cycle takes no longer than that half did."""
        elapsed_s = self._rig.now_s - self._rig.trace.time_s[start]
        return bool(self.halves) and elapsed_s > 1.5 * self.halves[-1].duration_s

    def _patience_s(self) -> float:
        loop = self._rig.loop
        least_s, most_s = (count * loop.sample_time_s for count in _WAIT_IN_SAMPLES)
        if len(self.halves) < 2:
            least_s = min(max(_WAIT_OF_DURATION * loop.limits.max_duration_s, least_s), most_s)
        longest_s = max((half.duration_s for half in self.halves[-2:]), default=0.0)
        return max(_STALL_IN_HALVES * longest_s, least_s)

    def _is_getting_there(self, behind: float, wait_s: float) -> bool:
        """Whether PV will cross within another wait, at the pace of the last third of one."""
        recent = self._rig.trace.since(self._rig.now_s - wait_s / 3, at_least=6)
        trend = measure_rest(recent.time_s, recent.pv)
        return 3 * (self._push * trend.drift - 2 * trend.drift_error) > behind + self.hysteresis

    async def _push_harder(self, stalls: int, waited_s: float) -> bool:
        """At first both levels are too small. Later on this one is, as after a change of load."""
        rig, before = self._rig, self.level
        if not self.halves:
            widest = min(self.widest_amplitude, _BLIND_REACH * rig.loop.op_span)
            self.amplitude = min(2 * self.amplitude, max(widest, self.amplitude))
        elif stalls and np.ptp(rig.trace.since(rig.now_s - waited_s).pv) == 0:
            raise frozen(waited_s)
        else:
            wanted = before + self._op_way * self.amplitude
            shift = min(max(wanted, self._lowest), self._highest) - before
            self.bias, self.amplitude = self.bias + shift / 2, self.amplitude + abs(shift) / 2
        if abs(self.level - before) > 1e-6 * rig.loop.op_span:
            await rig.set_output(self.level)
            return True
        if waited_s > _LAST_WAIT_OF_DURATION * rig.loop.limits.max_duration_s:
            raise self._cannot_cross(waited_s)
        return False

    def _check_direction(self, behind: float, *, is_overdue: bool) -> None:
        """An inverse response has turned by the second wait, and is never as deep as the step."""
        is_contrary = is_overdue and behind > 2 * self.hysteresis + 0.1 * self.aim
        if not self.halves and (is_contrary or behind > 2 * self.aim):
            action = self._rig.loop.action
            other = "direct" if action == "reverse" else "reverse"
            raise Stop(
                Reason.WRONG_ACTION,
                f'PV answered the output the wrong way for action = "{action}".',
                f'Unless the load changed just then, set action = "{other}" in the site file.',
            )

    def _cannot_cross(self, waited_s: float) -> Stop:
        rig = self._rig
        if not self.halves and self.amplitude >= 0.99 * _BLIND_REACH * rig.loop.op_span:
            return Stop(
                Reason.NO_RESPONSE,
                f"PV did not answer an output move of {self.amplitude:.2g} in {waited_s:.3g} s.",
                "Check the valve and the PV tag. If the dead time is longer, raise max_duration_s.",
            )
        line, way = self._rest.pv + self._push * self.hysteresis, ("lower", "lift")[self._push > 0]
        return Stop(
            Reason.NO_LIMIT_CYCLE,
            f"an output of {self.level:.4g}, as far as the relay may go, cannot {way} PV across "
            f"{line:.5g}.",
            "Widen limits.op, check the valve, or wait for a lighter load. --method auto "
            "needs room on one side only.",
        )

    def _listen(self) -> None:
        """A sensor that reports in steps shows its noise only once it moves."""
        recent = self._rig.trace.since(self._rig.trace.time_s[self.halves[-4:][0].start])
        # In a cycle of few samples, the corners of the wave itself would pass for noise.
        if len(recent.pv) > 12 * len(self.halves[-4:]):
            self.noise_sd = max(self.noise_sd, min(noise_in_motion(recent.pv), self.aim / 5))
        if _HYSTERESIS_SIGMAS * self.noise_sd > 1.5 * self.hysteresis:
            self.hysteresis = _HYSTERESIS_SIGMAS * self.noise_sd


def _ran_away(distance: float) -> Stop:
    return Stop(
        Reason.NO_LIMIT_CYCLE,
        f"PV ran {distance:.2g} away, against the relay's push.",
        "If the load changed, try again. For a plant that is unstable without control, use "
        "--method auto.",
    )
