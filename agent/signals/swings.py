"""Follows a signal's turns, sample by sample, and tells whether its swings grow or die down."""

import itertools
import math
from collections import deque

_CLEAR_SIGMAS = 6.0
_NOISE_MEMORY = 50
# The mean size of a second difference of white noise, in standard deviations.
_SECOND_DIFFERENCE = math.sqrt(6 * 2 / math.pi)
# A swing many times the one before it comes from a disturbance, and not from the loop.
_MOST_GROWTH = 3.0


class Swings:
    def __init__(self, least_turn: float) -> None:
        self._least_turn = least_turn
        self._noise_sd, self._bends = 0.0, 0
        self._last: deque[float] = deque(maxlen=3)
        self._turns: deque[float] = deque(maxlen=7)
        self._direction = 0.0

    def restart(self) -> None:
        """After a change to the loop, whose answer is no oscillation. The noise is remembered."""
        self._turns.clear()
        self._direction = 0.0

    def add(self, value: float) -> None:
        self._listen(value)
        if not self._turns:
            self._turns.append(value)
        move = value - self._turns[-1]
        if move * self._direction > 0:
            self._turns[-1] = value
        elif abs(move) > max(self._least_turn, _CLEAR_SIGMAS * self._noise_sd):
            self._turns.append(value)
            self._direction = math.copysign(1.0, move)

    @property
    def sizes(self) -> list[float]:
        """From turn to turn, oldest first. The last may not be over yet."""
        return [abs(later - earlier) for earlier, later in itertools.pairwise(self._turns)]

    @property
    def last_size(self) -> float:
        return abs(self._turns[-1] - self._turns[-2]) if len(self._turns) > 1 else 0.0

    @property
    def grow(self) -> bool:
        """Four swings in a row, or, where it is slow beside the noise, three whole periods."""
        sizes = self.sizes
        if len(sizes) >= 4 and _rise(sizes[-4:], 1.03) and sizes[-1] > 1.2 * sizes[-4]:
            return True
        if len(sizes) < 6 or sizes[-1] > _MOST_GROWTH * sizes[-2]:
            return False
        return _rise([sizes[i] + sizes[i + 1] for i in (0, 2, 4)], 1.05)

    def _listen(self, value: float) -> None:
        self._last.append(value)
        if len(self._last) == 3:
            bend = abs(self._last[0] - 2 * self._last[1] + value) / _SECOND_DIFFERENCE
            self._bends += 1
            self._noise_sd += (bend - self._noise_sd) / min(self._bends, _NOISE_MEMORY)


def _rise(sizes: list[float], least_ratio: float) -> bool:
    ratios = (later / earlier for earlier, later in itertools.pairwise(sizes))
    return all(least_ratio < ratio < _MOST_GROWTH for ratio in ratios)
