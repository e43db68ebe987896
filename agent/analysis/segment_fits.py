"""Fits a model around each of a recording's best moves, over as long as that model asks for."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.model_selection import quick_fit, sober_identity
from agent.analysis.moves import Move
from agent.analysis.response import rise_s
from agent.analysis.segments import Pace, Segment, Segmenter
from agent.core.recording import MoveKind
from agent.identification.identified_model import IdentifiedModel, identify
from agent.identification.structures import as_model
from agent.lti.arrays import Array
from agent.lti.margins import response_period_s
from agent.trends.trend import Trend

_MOST_EPISODES, _MOST_TRIES = 3, 6
_LEAST_PERIOD_IN_STEPS = 6.0
# A factor between two periods.
_ANOTHER_PACE = 2.0
# Of the largest of its kind: a move that is enough to check a model on.
_TELLING_SIZE = 0.3


@dataclass(frozen=True)
class SegmentFit:
    window: Segment
    sign: float
    """1 if PV rises with the output, and else -1."""
    identity: IdentifiedModel

    def fitted_pv(self) -> tuple[Array, Array]:
        """Returns the times that were fitted, and the model's PV at each."""
        record = self.identity.record
        pv = record.rest_pv + record.pv - self.identity.fit.residuals[: record.count]
        return record.time_s[record.warm_up :], pv[record.warm_up :]


class SegmentFitter:
    def __init__(self, trend: Trend, moves: list[Move], sample_s: float, scan_s: float) -> None:
        self._trend, self._moves, self._scan_s = trend, moves, scan_s
        self._windows = Segmenter(trend, moves, sample_s)
        self._signs = _signs(trend, moves)
        self._fitted: dict[Segment, SegmentFit | None] = {}

    def fitted(self, *, wide: bool) -> list[SegmentFit]:
        """Around the largest moves, and the latest among equals."""
        by_size = sorted(self._moves, key=lambda move: abs(move.size))
        largest = {move.kind: abs(move.size) for move in by_size}
        shares = [round(math.log2(abs(move.size) / largest[move.kind])) for move in self._moves]
        left = sorted(range(len(shares)), key=lambda index: (shares[index], index), reverse=True)
        episodes: list[SegmentFit] = []
        for _ in range(_MOST_TRIES):
            if not left or len(episodes) == _MOST_EPISODES:
                break
            if episode := self._around(left.pop(0), [each.window for each in episodes], wide):
                episodes.append(episode)
                left = [index for index in left if self._moves[index] not in episode.window.moves]
        return sorted(episodes, key=lambda episode: episode.window.start)

    def forecasts(self, episode: SegmentFit) -> Iterator[tuple[IdentifiedModel, IdentifiedModel]]:
        """Pairs of a model from before the last telling move, and one to check it against.

        So few samples may not tell which story is right, so the live test's own comes second.
        Nor can they foresee for longer than they last, so a shorter look ahead comes third.
        """
        if (move := self._last_telling_move(episode)) is None:
            return
        window, sign, period_s = episode.window, episode.sign, episode.identity.period_s
        if not (record := self._windows.record(replace(window, end=move.first), sign, period_s)):
            return
        befores = []
        for fit in (sober_identity, functools.partial(identify, earlier=None)):
            if before := fit(record, self._scan_s / 2):
                befores.append(before)
                yield before, episode.identity
        end = 2 * move.first - window.moves[window.warm_up].first
        if end < window.end and (now := self._episode(replace(window, end=end), sign, period_s)):
            yield from ((before, now.identity) for before in befores)

    def _last_telling_move(self, episode: SegmentFit) -> Move | None:
        """The last that is large, and has been watched."""
        time_s, window, period_s = self._trend.time_s, episode.window, episode.identity.period_s
        first_s, end_s = time_s[[window.moves[window.warm_up].first, window.end - 1]]
        for move in reversed(window.moves[1:]):
            largest = max(abs(each.size) for each in window.moves if each.kind is move.kind)
            is_watched = first_s + period_s / 2 < time_s[move.first] < end_s - period_s / 2
            if is_watched and abs(move.size) > _TELLING_SIZE * largest:
                return move
        return None

    def _around(self, index: int, taken: list[Segment], wide: bool) -> SegmentFit | None:
        moves = self._moves
        end = moves[index + 1].first if index + 1 < len(moves) else None
        rising_s = rise_s(self._trend, moves[index], moves[index - 1].first if index else 0, end)
        pace, sign = Pace(rising_s, rising_s), 0.0
        for _ in range(2):
            window = self._windows.around(index, pace, taken, wide=wide)
            sign, period_s = self._first_look(window, pace.period_s) or (sign, pace.period_s)
            pace = Pace(rising_s, period_s)
        episode = None
        for _ in range(2 if sign else 0):
            window = self._windows.around(index, pace, taken, wide=wide)
            episode = self._episode(window, sign, pace.period_s) or episode
            factor = episode.identity.period_s / pace.period_s if episode else 1.0
            if 1 / _ANOTHER_PACE < factor < _ANOTHER_PACE:
                break
            pace = Pace(rising_s, factor * pace.period_s)
        return episode

    def _first_look(self, window: Segment, period_s: float) -> tuple[float, float] | None:
        """The sign and the period of the best quick fit."""
        looks = [
            (fit.cost, sign, as_model(fit.parameters, 1.0, record.step_s), record.step_s)
            for sign in self._signs
            if (record := self._windows.record(window, sign, period_s))
            if (fit := quick_fit(record))
        ]
        if not looks:
            return (self._signs[0], period_s) if len(self._signs) == 1 else None
        _, sign, model, step_s = min(looks, key=lambda look: look[0])
        period_s = response_period_s(model.sampled_every(self._scan_s))
        return sign, max(period_s, _LEAST_PERIOD_IN_STEPS * step_s)

    def _episode(self, window: Segment, sign: float, period_s: float) -> SegmentFit | None:
        if window not in self._fitted:
            record = self._windows.record(window, sign, period_s)
            identity = sober_identity(record, self._scan_s / 2) if record else None
            self._fitted[window] = SegmentFit(window, sign, identity) if identity else None
        return self._fitted[window]


def _signs(trend: Trend, moves: list[Move]) -> tuple[float, ...]:
    """A controller that works first moves its output the way that takes PV to a new setpoint.

    A relay turns PV back. No fit could tell that from the other sign, half a cycle later.
    """
    op, pv, votes = trend.op, trend.pv, 0.0
    for earlier, switch in itertools.pairwise(moves):
        if switch.kind is earlier.kind is MoveKind.RELAY:
            lately = pv[switch.first] - pv[(earlier.first + 2 * switch.first) // 3]
            votes -= np.sign(switch.size) * lately
    ends = [*(move.first for move in moves[1:]), len(op)]
    for move, end in zip(moves, ends, strict=False):
        if move.kind is MoveKind.SETPOINT and move.is_abrupt:
            since = op[move.first - 1 : max(end, move.last + 1)] - op[move.first - 1]
            votes += move.size * np.sign(since[np.argmax(np.abs(since) >= 0.5 * abs(since).max())])
    return (math.copysign(1.0, votes),) if votes else (1.0, -1.0)
