"""Fits models to a test as it goes on, and says when they have settled the design."""

import functools
import math
from collections.abc import Awaitable, Callable

import numpy as np

from agent.core.samples import Stretch
from agent.experiments.baseline import LEAST_SAMPLES, Baseline
from agent.experiments.rig import Rig, time_left_s, wait
from agent.identification.identified_model import IdentifiedModel, identify
from agent.identification.record import FitRecord
from agent.identification.validation import ModelValidation, validate_model
from agent.lti.arrays import Array
from agent.tuning.robust import Goal

# A longer record would make its grid too coarse.
_LONGEST_IN_PERIODS = 12
_CLEAR_SIGMAS = 4.5
# The time to the next fit: of a period, or of the time so far while the period is a guess.
_BETWEEN_LOOKS, _LOOK_GROWTH, _LEAST_SAMPLES_TO_A_LOOK = 0.5, 0.3, 4
_LONGEST_OF_DURATION, _MOST_OF_TIME_LEFT = 0.3, 0.7


class OnlineEstimator:
    def __init__(
        self, rig: Rig, baseline: Baseline, goal: Goal, extra_delay_s: Callable[[Rig], float]
    ) -> None:
        """`extra_delay_s` is what the controller lives with beyond the delay in the samples."""
        self.moves = 0
        self.identity: IdentifiedModel | None = None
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
        """Without a model, the time that PV has taken so far is the only yardstick."""
        so_far_s = self._rig.now_s - self.moves_s[0]
        return min(self.identity.period_s, 2 * so_far_s) if self.identity else so_far_s / self.moves

    def note_move(self, *, afresh: bool = False) -> None:
        """Call it just before. `afresh` drops a past in which PV did not answer."""
        if afresh:
            self.moves, self.moves_s, self.identity, self._before_the_move = 0, [], None, None
        self.moves += 1
        self.moves_s.append(self._rig.now_s)
        self._before_the_move = self.identity or self._before_the_move

    def has_answered(self, way: float) -> bool:
        """Whether PV has clearly moved that way since the first move."""
        trace, at_rest = self._rig.trace, self._baseline.pv
        recent = trace.since(self._rig.now_s - (self._rig.now_s - self.moves_s[0]) / 3, 3).pv
        error = at_rest.white_sd * math.sqrt(1 / len(recent) + 1 / LEAST_SAMPLES)
        least = 0.01 * self._rig.loop.limits.max_step
        moved = way * (recent.mean() - at_rest.mean)
        return bool(moved > max(_CLEAR_SIGMAS * error + at_rest.wander, least))

    async def pause(self) -> None:
        """Pauses grow with the wait, so their number hardly depends on the sample time."""
        await self._rig.next_sample()
        await wait(self._rig, self.since_move_s / 30 - self._rig.loop.sample_time_s)

    async def watch(
        self,
        periods: float,
        *,
        at_least_s: float = 0.0,
        until: Callable[[], bool] = lambda: False,
        after_a_look: Callable[[IdentifiedModel], Awaitable[None]] | None = None,
    ) -> None:
        """Fits again and again, until the last move is as many of the model's periods old."""
        rig = self._rig
        longest_s = _LONGEST_OF_DURATION * rig.loop.limits.max_duration_s
        give_up_s = rig.now_s + min(longest_s, _MOST_OF_TIME_LEFT * time_left_s(rig))
        while True:
            look_s = min(rig.now_s + self._until_next_look_s(periods, at_least_s), give_up_s)
            await rig.next_sample()
            while rig.now_s < look_s and not until():
                await rig.next_sample()
            await self._look()
            if self.identity and after_a_look:
                await after_a_look(self.identity)
            is_over = self.since_move_s >= 0.95 * self._hold_s(periods, at_least_s)
            if is_over or until() or rig.now_s >= give_up_s:
                return

    def _hold_s(self, periods: float, at_least_s: float) -> float:
        return max(periods * self.identity.period_s, at_least_s) if self.identity else math.inf

    def _until_next_look_s(self, periods: float, at_least_s: float) -> float:
        if self.identity and self.moves > 1:
            most_s = _BETWEEN_LOOKS * self.period_s
        else:
            most_s = _LOOK_GROWTH * (self._rig.now_s - self.moves_s[0])
        due_s = self._hold_s(periods, at_least_s) - self.since_move_s
        return max(min(due_s, most_s), _LEAST_SAMPLES_TO_A_LOOK * self._rig.loop.sample_time_s)

    async def _look(self) -> None:
        self._forget_the_oldest_moves()
        rig, first_s = self._rig, self.moves_s[0]
        before_s = max(LEAST_SAMPLES * rig.loop.sample_time_s, (rig.now_s - first_s) / 3)
        stretch = rig.trace.since(max(self._baseline.since_s, first_s - before_s))
        time_s, op, pv = _with_the_kicks(stretch, rig.trace.spikes)
        samples = time_s, rig.loop.action_sign * op, pv
        record = functools.partial(FitRecord, *samples, first_s, self._baseline.pv)
        self.identity = await rig.compute(
            _identity, record, self._extra_delay_s(rig), self.identity
        )

    async def validation(self) -> ModelValidation | None:
        if self.identity is None:
            return None
        return await self._rig.compute(
            validate_model, self.identity, self._before_the_move, self._goal
        )

    def _forget_the_oldest_moves(self) -> None:
        if self.identity:
            since_s = self._rig.now_s - _LONGEST_IN_PERIODS * self.identity.period_s
            while len(self.moves_s) > 3 and self.moves_s[0] < since_s:
                del self.moves_s[0]


def _identity(
    record: Callable[[], FitRecord], extra_delay_s: float, earlier: IdentifiedModel | None
) -> IdentifiedModel | None:
    return identify(record(), extra_delay_s, earlier)


def _with_the_kicks(stretch: Stretch, kicks: list[tuple[float, float]]) -> tuple[Array, ...]:
    """A spike is no PV, but the kick that the block gave the plant for it was real."""
    inside = [kick for kick in kicks if stretch.time_s[0] < kick[0] < stretch.time_s[-1]]
    at_s, sizes = np.array(inside).reshape(-1, 2).T
    places = np.searchsorted(stretch.time_s, at_s)
    return (
        np.insert(stretch.time_s, places, at_s),
        np.insert(stretch.op, places, stretch.op[places - 1] + sizes),
        np.insert(stretch.pv, places, np.interp(at_s, stretch.time_s, stretch.pv)),
    )
