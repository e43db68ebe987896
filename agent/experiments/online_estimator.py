"""Fits models to a test as it goes on, and validates each move against the model before it."""

import functools
import math
from collections.abc import Awaitable, Callable

import numpy as np

from agent.core.samples import Stretch
from agent.experiments.baseline import MIN_BASELINE_SAMPLES, Baseline
from agent.experiments.escalation import response_threshold
from agent.experiments.rig import Rig, time_left_s, wait
from agent.identification.identified_model import IdentifiedModel, identify
from agent.identification.record import FitRecord
from agent.identification.validation import ModelValidation, validate_model
from agent.lti.arrays import Array
from agent.tuning.robust import Goal

# A longer record would make its grid too coarse.
_MAX_RECORD_PERIODS = 12
# The time to the next fit. While the period is a guess, it is a share of the time so far.
_FIT_INTERVAL_PERIODS, _FIT_INTERVAL_OF_ELAPSED, _MIN_FIT_INTERVAL_SAMPLES = 0.5, 0.3, 4
_MAX_HOLD_OF_DURATION, _MAX_HOLD_OF_TIME_LEFT = 0.3, 0.7


class OnlineEstimator:
    """Keeps a model of the plant up to date while a test makes its moves.

    `extra_delay_s` gives the delay that the controller sees beyond that in the samples.
    """

    def __init__(
        self, rig: Rig, baseline: Baseline, goal: Goal, extra_delay_s: Callable[[Rig], float]
    ) -> None:
        self.moves = 0
        self.identified: IdentifiedModel | None = None
        self.moves_s: list[float] = []
        """When each move that the record holds was made."""
        self._rig, self._baseline, self._goal = rig, baseline, goal
        self._extra_delay_s = extra_delay_s
        self._before_the_move: IdentifiedModel | None = None

    @property
    def since_move_s(self) -> float:
        return self._rig.now_s - self.moves_s[-1]

    @property
    def period_s(self) -> float:
        """Returns the model's period at -150 degrees, or without one the time per move so far."""
        so_far_s = self._rig.now_s - self.moves_s[0]
        return (
            min(self.identified.period_s, 2 * so_far_s)
            if self.identified
            else so_far_s / self.moves
        )

    def note_move(self, *, afresh: bool = False) -> None:
        """Notes a move about to be made. `afresh` drops a past in which PV did not respond."""
        if afresh:
            self.moves, self.moves_s, self.identified, self._before_the_move = 0, [], None, None
        self.moves += 1
        self.moves_s.append(self._rig.now_s)
        self._before_the_move = self.identified or self._before_the_move

    def has_responded(self, direction: float) -> bool:
        """Tells whether PV has moved significantly in that direction since the first move."""
        rig, before = self._rig, self._baseline.pv
        recent = rig.trace.since(rig.now_s - (rig.now_s - self.moves_s[0]) / 3, 3).pv
        step = rig.loop.limits.max_step
        threshold = response_threshold(before.white_sd, len(recent), before.wander, step)
        return bool(direction * (recent.mean() - before.mean) > threshold)

    async def pause(self) -> None:
        """Waits a share of the time since the move, so that fast sampling adds few evaluations."""
        await self._rig.next_sample()
        await wait(self._rig, self.since_move_s / 30 - self._rig.loop.sample_time_s)

    async def watch(
        self,
        periods: float,
        *,
        at_least_s: float = 0.0,
        until: Callable[[], bool] = lambda: False,
        after_a_fit: Callable[[IdentifiedModel], Awaitable[None]] | None = None,
    ) -> None:
        """Fits again and again, until the last move is as many of the model's periods old."""
        rig = self._rig
        max_hold_s = _MAX_HOLD_OF_DURATION * rig.loop.limits.max_duration_s
        give_up_s = rig.now_s + min(max_hold_s, _MAX_HOLD_OF_TIME_LEFT * time_left_s(rig))
        while True:
            fit_s = min(rig.now_s + self._until_next_fit_s(periods, at_least_s), give_up_s)
            await rig.next_sample()
            while rig.now_s < fit_s and not until():
                await rig.next_sample()
            await self._fit()
            if self.identified and after_a_fit:
                await after_a_fit(self.identified)
            is_over = self.since_move_s >= 0.95 * self._hold_s(periods, at_least_s)
            if is_over or until() or rig.now_s >= give_up_s:
                return

    def _hold_s(self, periods: float, at_least_s: float) -> float:
        return max(periods * self.identified.period_s, at_least_s) if self.identified else math.inf

    def _until_next_fit_s(self, periods: float, at_least_s: float) -> float:
        if self.identified and self.moves > 1:
            interval_s = _FIT_INTERVAL_PERIODS * self.period_s
        else:
            interval_s = _FIT_INTERVAL_OF_ELAPSED * (self._rig.now_s - self.moves_s[0])
        due_s = self._hold_s(periods, at_least_s) - self.since_move_s
        return max(min(due_s, interval_s), _MIN_FIT_INTERVAL_SAMPLES * self._rig.loop.sample_time_s)

    async def _fit(self) -> None:
        self._forget_the_oldest_moves()
        rig, first_s = self._rig, self.moves_s[0]
        before_s = max(MIN_BASELINE_SAMPLES * rig.loop.sample_time_s, (rig.now_s - first_s) / 3)
        samples = rig.trace.since(max(self._baseline.since_s, first_s - before_s))
        time_s, op, pv = _with_the_kicks(samples, rig.trace.spikes)
        columns = time_s, rig.loop.action_sign * op, pv
        record = functools.partial(FitRecord, *columns, first_s, self._baseline.pv)
        self.identified = await rig.compute(
            _identify, record, self._extra_delay_s(rig), self.identified
        )

    async def validation(self) -> ModelValidation | None:
        """Validates the latest model, and how well the one before predicted the last move."""
        if self.identified is None:
            return None
        return await self._rig.compute(
            validate_model, self.identified, self._before_the_move, self._goal
        )

    def _forget_the_oldest_moves(self) -> None:
        if self.identified:
            since_s = self._rig.now_s - _MAX_RECORD_PERIODS * self.identified.period_s
            while len(self.moves_s) > 3 and self.moves_s[0] < since_s:
                del self.moves_s[0]


def _identify(
    record: Callable[[], FitRecord], extra_delay_s: float, earlier: IdentifiedModel | None
) -> IdentifiedModel | None:
    return identify(record(), extra_delay_s, earlier)


def _with_the_kicks(samples: Stretch, kicks: list[tuple[float, float]]) -> tuple[Array, ...]:
    """Puts back the output's kicks for spikes that were left out: the plant did feel those."""
    inside = [kick for kick in kicks if samples.time_s[0] < kick[0] < samples.time_s[-1]]
    at_s, sizes = np.array(inside).reshape(-1, 2).T
    places = np.searchsorted(samples.time_s, at_s)
    return (
        np.insert(samples.time_s, places, at_s),
        np.insert(samples.op, places, samples.op[places - 1] + sizes),
        np.insert(samples.pv, places, np.interp(at_s, samples.time_s, samples.pv)),
    )
