"""Runs the valve test, in manual. No setting is changed, and the setpoint does not move.

1. Hold the output, to see what PV does by itself.
2. Step it up and down in turn, by more each time, until PV clearly responds.
3. Fit the process, and find all the valves that explain PV so far.
4. Make the staircase that best tells those valves apart, and fit again.
5. Stop when two fits in a row agree on both bands, or no staircase would tell more.

Outputs are in % of range from the original one, and PV has the sign that makes it rise with them.
"""

import math
from collections import deque

import numpy as np

from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.core.valve import GOOD_BAND, Bands, ValveMeasurement, ValveStep, tolerance_of
from agent.experiments.baseline import MIN_BASELINE_SAMPLES, Baseline
from agent.experiments.escalation import first_output_move, first_wait_s, max_blind_move
from agent.experiments.headroom import max_output_move, wider_limits_remedy
from agent.experiments.response_checks import wrong_action
from agent.experiments.rig import Rig, time_left_s, wait
from agent.experiments.valve.planner import STEPS, StairBounds, StairPlan, plan_stairs
from agent.identification.valve_fit import Staircase, ValveFit, fit_valve, responds_backwards
from agent.lti.time_response import step_response
from agent.signals.significance import detection_threshold

_GROWTH = 1.5
# Any loop that is in control responds within a few integral times.
_MAX_WAIT_OF_TI = 3.0
# A step there and back could be a load. A third makes it a response.
_MIN_BLIND_MOVES, _MOVES_AT_FULL_SIZE = 3, 4
# Under equal waits, a dead time of one wait would look like the other action.
_UNEQUAL_WAITS = (1.0, 0.8, 1.2)
_MOVES_BACKWARDS, _MAX_BLIND_MOVES = 3, 30
_MIN_OUTPUT_RANGE, _USUAL_WAITS = 1.0, 50
# Of how far PV may go: where a blind step turns back, a staircase aims, and the test gives up.
_TURN_OF_PV_MOVE, _PLAN_OF_PV_MOVE, _RUNAWAY_OF_PV_MOVE = 0.4, 0.8, 1.8
_DRIFT_OF_PV_MOVE, _GAIN_MARGIN = 0.08, 2.0
# Of the way to a limit: how far PV may go, and how far if one jump of the valve needs more.
_PV_MOVE_OF_HEADROOM, _PV_JUMP_OF_HEADROOM = 0.5, 0.75
_MIN_HOLD_SAMPLES, _USUAL_HOLD_SAMPLES = 4, 10
# Holds grow from one staircase to the next, since only noise calls for many.
_FIRST_HOLD_PERIODS, _HOLD_GROWTH, _MAX_HOLD_OF_DURATION = 0.7, 1.15, 1 / 80
_MAX_STAIRCASES, _FITS_TO_SPAN = 16, 4
# Of the tolerance. The rest is for what the fit does not know of.
_AIM = 0.7
_MIN_WORTH, _MAX_WORTHLESS = 0.05, 3
_SPARE_OF_DURATION = 0.05


async def valve_test(rig: Rig, baseline: Baseline) -> ValveMeasurement:
    """Runs the test, and ends in manual with the output at its original value."""
    test = _ValveTest(rig, baseline)
    fit = await test.step_until_pv_responds()
    worthless, recent = 0, deque[ValveFit](maxlen=_FITS_TO_SPAN)
    for number in range(_MAX_STAIRCASES):
        if (plan := await test.plan(fit, number)) is None:
            break
        worthless = worthless + 1 if plan.worth < _MIN_WORTH else 0
        if worthless > _MAX_WORTHLESS:
            break
        await test.climb(plan, fit, number)
        # A fit that has lost the response is no ground for the next staircase.
        if (later := await test.fit(fit)) and later.has_responded:
            earlier, fit = fit, later
            if number and _is_settled(earlier, fit):
                return await test.finish(fit, fit.bands)
            recent.append(fit)
    await test.check_the_action(await test.fit(fit))
    # Fits that never came to agree are each as little to be trusted.
    backlash, stiction, dead_band = (
        band.spanning(each.bands[index].median for each in recent)
        for index, band in enumerate(fit.bands)
    )
    return await test.finish(fit, (backlash, stiction, dead_band))


def _is_settled(earlier: ValveFit, fit: ValveFit) -> bool:
    """Tells whether both bands are known, and the last staircase bore the fit before it out."""
    return all(
        now.is_precise(_AIM) and abs(now.median - was.median) <= tolerance_of(now.median)
        for was, now in zip(earlier.bands[:2], fit.bands[:2], strict=True)
    )


class _ValveTest:
    def __init__(self, rig: Rig, baseline: Baseline) -> None:
        loop = rig.loop
        self._rig, self._baseline, self._start = rig, baseline, baseline.point
        self._percent, self._sign = loop.op_span / 100, loop.action_sign
        self._grid = rig.profile.grid("manual_op")
        down, up = (max_output_move(loop, self._start.op, way) / self._percent for way in (-1, 1))
        self._outputs = -down, up
        self._since_s = rig.now_s
        self._moves_s: list[float] = []
        self._blind_size = 0.0

    async def step_until_pv_responds(self) -> ValveFit:
        rig, (low, high) = self._rig, self._outputs
        usual_s = MIN_BASELINE_SAMPLES * rig.loop.sample_time_s
        wait_s = min(first_wait_s(rig.loop), max(usual_s, _MAX_WAIT_OF_TI * rig.settings.ti_s))
        self._check_for_room(wait_s)
        await self._hold_still(wait_s)
        widest = min(max_blind_move(rig.loop) / self._percent, max(-low, high))
        size = min(first_output_move(rig.loop) / self._percent, GOOD_BAND)
        size = max(size, self._grid.step / self._percent)
        way, at_full_size, backwards = (1.0 if high >= -low else -1.0), 0, 0
        for number in range(_MAX_BLIND_MOVES):
            if at_full_size == _MOVES_AT_FULL_SIZE or time_left_s(rig) < _MIN_BLIND_MOVES * wait_s:
                break
            size = min(size, widest)
            rig.announce("Stepping the output up and down, until PV responds")
            await self._move(min(max(way * size, low), high))
            hold_s = wait_s * _UNEQUAL_WAITS[number % len(_UNEQUAL_WAITS)]
            has_turned = await self._watch_a_blind_step(way, size, hold_s)
            fit = await self.fit(None) if len(self._moves_s) >= _MIN_BLIND_MOVES else None
            if await self._responds_backwards(fit):
                # An inverse response turns in the end, so longer steps tell which it is.
                backwards, wait_s = backwards + 1, _GROWTH * wait_s
                if backwards == _MOVES_BACKWARDS:
                    raise wrong_action(rig.loop)
                way = -way
                continue
            backwards = 0
            if fit and fit.has_responded:
                self._blind_size = size
                return fit
            # A step that leaves PV on the other side has not yet moved the valve far enough.
            is_astray = self._share_of_the_way(way) < -_TURN_OF_PV_MOVE
            if self._share_of_the_way(-way) > _RUNAWAY_OF_PV_MOVE:
                raise self._runaway()
            at_full_size += size == widest
            wait_s *= _GROWTH if size == widest else 1.0  # The dead time may be longer.
            size *= 1.0 if has_turned else _GROWTH
            way = way if is_astray else -way
        raise self._no_response()

    def _check_for_room(self, wait_s: float) -> None:
        """Raises Stop before any write, if the limits leave too little range or time."""
        loop, (low, high) = self._rig.loop, self._outputs
        if high - low < _MIN_OUTPUT_RANGE:
            raise Stop(
                Reason.NO_ROOM,
                f"the limits leave the output only {high - low:.2g} % of its range to move in.",
                f"{wider_limits_remedy(loop, self._start.op)}, or test at another operating point.",
            )
        if time_left_s(self._rig) < STEPS * wait_s:
            raise Stop(
                Reason.TIME_LIMIT,
                f"its limit of {loop.limits.max_duration_s:g} s leaves no time for a valve test.",
                f"Try {SiteKey('max_duration_s', _USUAL_WAITS * wait_s):.2g}.",
            )

    async def _hold_still(self, wait_s: float) -> None:
        rig = self._rig
        rig.announce("Holding the output in manual")
        await rig.set_output(self._start.op, at_rest=True)
        # The first part still shows the controller's last moves.
        started_s = rig.now_s
        while rig.now_s < started_s + wait_s and (
            rig.now_s < started_s + wait_s / 3
            or max(map(self._share_of_the_way, (-1, 1))) < _TURN_OF_PV_MOVE
        ):
            await rig.next_sample()
        self._since_s = started_s + (rig.now_s - started_s) / 3

    async def _watch_a_blind_step(self, way: float, size: float, wait_s: float) -> bool:
        """Returns True as soon as the step has taken PV far enough, and otherwise False.

        A level whose valve has stuck off balance cannot wait for each step. While it drifts on,
        the steps may grow as fast as the loop's own controller would ask, with its gain margin.
        """
        rig = self._rig
        was_there = self._share_of_the_way(way)
        await wait(rig, _MIN_HOLD_SAMPLES * rig.loop.sample_time_s)
        while rig.now_s < self._moves_s[-1] + wait_s:
            if (share := self._share_of_the_way(way)) > _TURN_OF_PV_MOVE:
                return was_there < _TURN_OF_PV_MOVE
            asked = rig.settings.kc * abs(self._pv - self._sign * self._start.pv) / self._percent
            drifts_on = share < min(was_there - _DRIFT_OF_PV_MOVE, -_TURN_OF_PV_MOVE)
            if drifts_on and _GROWTH * size < _GAIN_MARGIN * asked:
                break
            await rig.next_sample()
        return False

    async def fit(self, earlier: ValveFit | None) -> ValveFit | None:
        return await self._rig.compute(fit_valve, self._staircase(), earlier)

    async def check_the_action(self, fit: ValveFit | None) -> None:
        if await self._responds_backwards(fit):
            raise wrong_action(self._rig.loop)

    async def _responds_backwards(self, fit: ValveFit | None) -> bool:
        has_steps = len(self._moves_s) >= _MIN_BLIND_MOVES
        return has_steps and await self._rig.compute(responds_backwards, self._staircase(), fit)

    async def plan(self, fit: ValveFit, number: int) -> StairPlan | None:
        """Returns the next staircase, or None if there is no time for one."""
        rig, limits = self._rig, self._rig.loop.limits
        min_s, usual_s = (
            rig.loop.sample_time_s * each for each in (_MIN_HOLD_SAMPLES, _USUAL_HOLD_SAMPLES)
        )
        hold_s = max(_FIRST_HOLD_PERIODS * fit.period_s, usual_s) * _HOLD_GROWTH**number
        hold_s = max(min(hold_s, _MAX_HOLD_OF_DURATION * limits.max_duration_s), min_s)
        left_s = time_left_s(rig) - _SPARE_OF_DURATION * limits.max_duration_s
        holds_s = tuple(
            each
            for each in (hold_s, hold_s / 2, hold_s / 4)
            if min_s <= each and STEPS * (each + min_s) < left_s
        )
        if not holds_s:
            return None
        pv = self._pv_bounds(_PLAN_OF_PV_MOVE, self._jump(fit))
        staircase, (low, high) = self._staircase(), self._outputs
        # However sure the fit is, the output goes only a little further than it has been.
        tried = np.append(staircase.outputs, 0.0)
        further = (_GROWTH - 1) / 2 * float(np.ptp(tried))
        furthest = max(_GROWTH * self._blind_size, 2 * fit.bands[2].median)
        outputs = (
            max(low, tried.min() - further, -furthest),
            min(high, tried.max() + further, furthest),
        )
        bounds = StairBounds(outputs, self._grid.step / self._percent, pv, holds_s)
        return await rig.compute(plan_stairs, staircase, fit, bounds)

    async def climb(self, plan: StairPlan, fit: ValveFit, number: int) -> None:
        """Makes a staircase's steps. It breaks off if PV goes further than it should."""
        rig, (low, high) = self._rig, self._pv_bounds(1.0, self._jump(fit))
        noise = detection_threshold(self._baseline.headroom.noise_sd) / 2
        low, high = min(low, plan.pv[0], self._pv) - noise, max(high, plan.pv[1], self._pv) + noise
        lowest, highest = self._pv_bounds(_RUNAWAY_OF_PV_MOVE, self._jump(fit))
        if not lowest < self._pv < highest:
            await self.check_the_action(await self.fit(fit))
            raise self._runaway()
        rig.announce(f"Staircase {number + 1}")
        for output in plan.outputs.tolist():
            await self._move(output)
            # The last sample of a hold is the one that the next move waits for.
            until_s = self._moves_s[-1] + plan.hold_s - 1.5 * rig.loop.sample_time_s
            await wait(rig, (_MIN_HOLD_SAMPLES - 1.5) * rig.loop.sample_time_s)
            while rig.now_s < until_s and low < self._pv < high:
                await rig.next_sample()
            if not low < self._pv < high:
                return

    async def finish(self, fit: ValveFit, bands: Bands) -> ValveMeasurement:
        rig, staircase = self._rig, self._staircase()
        rig.announce(f"Output back to {self._start.op:.4g}")
        await rig.set_output(self._start.op, at_rest=True)
        await rig.next_sample()
        fitted = fit.likeliest.travel(staircase.outputs)[0]
        is_shown = fit.travel_sd < np.ptp(fitted) / STEPS
        ops = self._start.op + self._percent * staircase.outputs
        steps = tuple(
            ValveStep(round(at_s, 3), round(op, 4), round(x, 3), round(seen, 3) if shows else None)
            for at_s, op, x, seen, shows in zip(
                self._moves_s,
                *(each.tolist() for each in (ops, fitted, fit.travel, is_shown)),
                strict=False,
            )
        )
        return ValveMeasurement.of(bands, rig.loop.op_span, round(fit.model.delay_s, 3), steps)

    async def _move(self, output: float) -> None:
        rig = self._rig
        await rig.next_sample()
        self._moves_s.append(rig.trace.time_s[-1])
        # A hundredth of a percent is fine enough, and reads better on the operator's screen.
        digits = 2 - math.floor(math.log10(self._percent))
        await rig.set_output(round(self._start.op + self._percent * output, digits))

    def _staircase(self) -> Staircase:
        """Returns the samples, with each output as the block showed it at the end of its hold."""
        samples, moves_s = self._rig.trace.since(self._since_s), np.array(self._moves_s)
        ops = samples.op[np.append(np.searchsorted(samples.time_s, moves_s), -1)]
        outputs = (ops[1:] - ops[0]) / self._percent
        return Staircase(samples.time_s, self._sign * samples.pv, moves_s, outputs)

    @property
    def _pv(self) -> float:
        return self._sign * float(np.median(self._rig.trace.pv[-3:]))

    def _pv_bounds(self, share: float, jump: float = 0.0) -> tuple[float, float]:
        """Returns a share of how far PV may go: max_step, unless a jump of the valve is more."""
        limits, start = self._rig.loop.limits, self._sign * self._start.pv
        down, up = (
            max(
                min(limits.max_step, _PV_MOVE_OF_HEADROOM * headroom),
                min(jump / _PLAN_OF_PV_MOVE, _PV_JUMP_OF_HEADROOM * headroom),
            )
            for headroom in map(abs, sorted(self._sign * each - start for each in limits.pv))
        )
        return start - share * down, start + share * up

    def _share_of_the_way(self, way: float) -> float:
        """Returns how much PV has used of how far it may go in one direction."""
        start, bound = self._sign * self._start.pv, self._pv_bounds(1.0)[way > 0]
        return (self._pv - start) / (bound - start)

    @staticmethod
    def _jump(fit: ValveFit) -> float:
        """Returns how far one slip of the valve takes PV before it can be undone."""
        response = step_response(fit.model, fit.model.delay_s + fit.period_s / 2)[1]
        return float(np.median(fit.valves.stiction * fit.gains) * np.abs(response).max())

    def _runaway(self) -> Stop:
        seen = f"PV ran {abs(self._sign * self._pv - self._start.pv):.2g} away in manual."
        larger = SiteKey("max_step", 2 * self._rig.loop.limits.max_step)
        remedy = f"Try again when the load is quiet, or with {larger} if the plant can take it."
        return Stop(Reason.DISTURBED, seen, remedy)

    def _no_response(self) -> Stop:
        loop = self._rig.loop
        moved = float(np.ptp(self._staircase().outputs)) if self._moves_s else 0.0
        longer = SiteKey("max_duration_s", 3 * loop.limits.max_duration_s)
        is_hemmed_in = min(map(abs, self._outputs)) * self._percent < max_blind_move(loop)
        wider = f" {wider_limits_remedy(loop, self._start.op)}, for larger steps."
        return Stop(
            Reason.NO_RESPONSE,
            f"PV showed no clear response to steps across {moved:.2g} % of the output's range.",
            "See in the field whether the valve moves at all, and check the PV tag. If noise, a "
            f"load or a long dead time hid the steps, try {longer} when the load is quiet."
            + wider
            * is_hemmed_in,
        )
