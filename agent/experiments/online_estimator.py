"""Fits models to a test as it goes on, and validates each move against the model before it."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import replace

from agent.core.goals import Goal
from agent.experiments.baseline import Baseline
from agent.experiments.escalation import response_threshold
from agent.experiments.fitting import FitJob
from agent.experiments.rig import Rig, time_left_s, wait
from agent.identification.identified_model import Effort, IdentifiedModel
from agent.identification.record import MAX_PERIODS
from agent.identification.slow_response import slow_hold_s
from agent.identification.validation import ModelValidation, validate_model
from agent.tuning.robust import Constraints

FIRST_HOLD_PERIODS = 0.7
"""How long a test's first move is watched."""
MIN_MOVE_FACTOR = 1.8
"""A move that enlarges the one before by less tells too little to be worth its time."""
MAX_MOVES = 100
# Multiples of the golden ratio spread the later holds evenly, and never repeat.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The time to the next fit: a share of the test so far, and in samples at least.
_FIT_INTERVAL_OF_ELAPSED, _MIN_FIT_INTERVAL_SAMPLES = 0.3, 4
_MAX_HOLD_OF_TIME_LEFT = 0.5
# What a goal may add to a test. Its settings allow for the uncertainty that is then left.
_MAX_SLOW_MOVES, _MAX_SLOW_HOLD_OF_TIME_LEFT = 5, 0.15


class OnlineEstimator:
    """Keeps a model of the plant up to date while a test makes its moves.

    `extra_delay_s` gives the delay that the controller sees beyond that in the samples.
    """

    def __init__(
        self,
        rig: Rig,
        baseline: Baseline,
        constraints: Constraints,
        goal: Goal,
        extra_delay_s: Callable[[Rig], float],
    ) -> None:
        self.moves = 0
        self.identified: IdentifiedModel | None = None
        """The latest fit, if by it the output has probably moved PV."""
        self.validation: ModelValidation | None = None
        self.moves_s: list[float] = []
        """When each move was made, since the first that PV responded to."""
        self._rig, self._baseline, self._constraints = rig, baseline, constraints
        self._goal, self._slow_moves = goal, 0
        self._is_a_slow_move = False
        self._extra_delay_s = extra_delay_s
        self._before_the_move: IdentifiedModel | None = None
        self._latest: IdentifiedModel | None = None
        """Where the next fit starts from."""
        self._fitted_s, self._first_move_s = 0.0, math.inf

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

    @property
    def is_disturbed(self) -> bool:
        return self.identified is not None and self.identified.disturbance_sd is not None

    def note_move(self, *, afresh: bool = False) -> None:
        """Notes a move about to be made. `afresh` counts it as the first."""
        if afresh:
            self.moves, self.moves_s, self.identified, self._before_the_move = 0, [], None, None
        self._slow_moves += self._is_a_slow_move
        self._is_a_slow_move = self.slow_hold_periods > 0
        self.moves += 1
        self._first_move_s = min(self._first_move_s, self._rig.now_s)
        self.moves_s.append(self._rig.now_s)
        self._before_the_move = self.identified or self._before_the_move

    async def has_responded(self) -> bool:
        """Waits a little, and tells whether the output has moved PV.

        The wait is a share of the time since the move, so fast sampling adds few evaluations.
        """
        await self._rig.next_sample()
        await wait(self._rig, self.since_move_s / 30 - self._rig.loop.sample_time_s)
        if self._rig.now_s >= self._next_fit_s and self.has_left_the_baseline():
            await self._fit(Effort.ROUGH)
        return self.identified is not None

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
        give_up_s = rig.now_s + _MAX_HOLD_OF_TIME_LEFT * time_left_s(rig)

        def hold_s() -> float:
            return max(periods * self.identified.period_s if self.identified else 0.0, at_least_s)

        def is_over() -> bool:
            return self.since_move_s >= 0.95 * hold_s() or until() or rig.now_s >= give_up_s

        while True:
            # Until the hold is over, a fit only has to show the period and any risk of oscillation.
            end_s = min(self.moves_s[-1] + hold_s(), give_up_s)
            fit_s = self._next_fit_s if 2 * self._next_fit_s - rig.now_s < end_s else end_s
            await rig.next_sample()
            while rig.now_s < fit_s and not until():
                await rig.next_sample()
            is_last = is_over()
            await self._fit(Effort.FULL if is_last else Effort.ROUGH)
            if self.identified and after_a_fit:
                await after_a_fit(self.identified)
            if is_last and is_over():
                break
        self.validation = None
        if self.identified:
            self.validation = await rig.compute(
                validate_model, self.identified, self._before_the_move, self._constraints
            )

    @property
    def unequal_hold_periods(self) -> float:
        """Returns how long to hold this move: unless the goal needs more, 0.5 to 1.5 periods."""
        return 0.5 * math.pow(3, self.moves * _GOLDEN_RATIO % 1) * max(self.slow_hold_periods, 1.0)

    @property
    def slow_hold_periods(self) -> float:
        """Returns the hold that the goal still needs, or 0 if it needs or may have no more."""
        validation = self.validation
        if validation is None or self.moves < 2 or self._slow_moves >= _MAX_SLOW_MOVES:
            return 0.0
        hold_s = slow_hold_s(validation.identified, self._goal, self._slow_moves)
        periods = min(hold_s, _MAX_SLOW_HOLD_OF_TIME_LEFT * time_left_s(self._rig)) / self.period_s
        return periods if periods > min(hold_s / self.period_s, 1.0) / 2 else 0.0

    def has_time_for(self, moves: int) -> bool:
        """Tells whether so many more moves fit in the time left, each with the longest hold."""
        return time_left_s(self._rig) > 1.5 * moves * self.period_s

    def is_fit_due(self, in_s: float) -> bool:
        """Tells whether by then the test will have grown enough for a fit to say something new."""
        return self.identified is None or self._rig.now_s + in_s >= self._next_fit_s

    @property
    def _next_fit_s(self) -> float:
        last_s = max(self._fitted_s, self.moves_s[0])
        # Moves that PV did not respond to count for less: they say that the plant is not fast.
        elapsed_s = last_s - self.moves_s[0] + (self.moves_s[0] - self._first_move_s) / 10
        interval_s = _FIT_INTERVAL_OF_ELAPSED * elapsed_s
        return last_s + max(interval_s, _MIN_FIT_INTERVAL_SAMPLES * self._rig.loop.sample_time_s)

    def has_left_the_baseline(self) -> bool:
        """Tells whether PV has moved by more than white noise would, for whatever reason."""
        rig, before = self._rig, self._baseline.pv
        recent = rig.trace.since(rig.now_s - (rig.now_s - self.moves_s[0]) / 3, 3).pv
        threshold = response_threshold(before.noise_sd, len(recent), 0.0, rig.loop.limits.max_step)
        return bool(abs(recent.mean() - before.mean) > threshold / 2)

    async def _fit(self, effort: Effort) -> None:
        rig, self._fitted_s = self._rig, self._rig.now_s
        found = await rig.compute(self._job().run, self._extra_delay_s(rig), effort, self._latest)
        self._latest = self._latest if effort is Effort.ROUGH and self.validation else found
        self.identified = found if found and found.has_responded else None

    def _job(self) -> FitJob:
        """Returns a fit of the whole run, or of as much as its grid can resolve."""
        rig, baseline = self._rig, self._baseline
        period_s = self.identified.period_s if self.identified else math.inf
        start_s = rig.now_s - MAX_PERIODS * period_s
        if self.identified and self.moves <= 3:
            start_s = min(start_s, 2 * self.moves_s[0] - rig.now_s)  # The period is still a guess.
        if start_s <= baseline.since_s:
            return FitJob.of(rig, baseline.since_s, baseline.until_s, period_s)
        return replace(FitJob.of(rig, start_s, start_s + period_s, period_s), is_in_motion=True)
