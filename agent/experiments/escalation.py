"""Raises a test's move until PV responds, and gives up when no live plant would stay silent.

A plant's gain and dead time are unknown at first. So a test starts small, and waits longer after
each larger move. The move may be the output itself, or more gain under a standing error.
"""

from collections.abc import Awaitable, Callable

from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import MIN_BASELINE_SAMPLES
from agent.experiments.rig import Rig
from agent.signals.significance import detection_threshold, difference_error
from agent.site.schema import Loop

# Safe on a process gain of up to 20 % per %.
_FIRST_MOVE_OF_MAX_STEP = 0.1
# Any live plant responds to this.
_MAX_BLIND_MOVE_OF_SPAN = 0.1
# Nothing but the allowed duration tells how long a dead time the loop may have.
_MAX_SILENCE_OF_DURATION = 0.1
_FIRST_WAIT_OF_DURATION, _WAIT_GROWTH = 0.02, 1.3
MAX_GROWTH_FACTOR = 3.0
"""How much larger a move may be than the last that PV responded to."""
_MIN_RESPONSE_OF_STEP = 0.01
# The last third of a growing record is tested again and again, which is worth about this many.
_RESPONSE_COMPARISONS = 30


class Escalation:
    """Times the waits for a response to a move made at `moved_s`, and to each larger one."""

    def __init__(
        self,
        rig: Rig,
        moved_s: float,
        wait_s: float,
        *,
        wait_growth: float = _WAIT_GROWTH,
        give_up_s: float | None = None,
    ) -> None:
        self.wait_s = wait_s
        self.enlargements = 0
        self._rig, self._moved_s, self._wait_growth = rig, moved_s, wait_growth
        self._give_up_s = max_silence_s(rig.loop) if give_up_s is None else give_up_s

    @property
    def waited_s(self) -> float:
        return self._rig.now_s - self._moved_s

    @property
    def is_overdue(self) -> bool:
        return self.waited_s > self.wait_s

    @property
    def is_out_of_time(self) -> bool:
        return self.waited_s > self._give_up_s

    async def run(
        self,
        has_responded: Callable[[], Awaitable[bool]],
        enlarge: Callable[[], Awaitable[bool]],
        failure: Callable[[], Stop],
        is_stalled: Callable[[], bool] | None = None,
    ) -> None:
        """Returns once PV has responded, or raises `failure` if the largest move gets no response.

        `has_responded` waits for more samples and judges them. `enlarge` makes a larger move, or
        returns False if it may not. It is called whenever the test `is_stalled`, which by default
        is when the response is overdue.
        """
        while not await has_responded():
            if not (is_stalled() if is_stalled else self.is_overdue):
                continue
            moved_s = self._rig.now_s
            if await enlarge():
                self._moved_s = moved_s
                self.wait_s *= self._wait_growth
                self.enlargements += 1
            elif self.is_out_of_time:
                raise failure()


def first_output_move(loop: Loop) -> float:
    """Returns the size of the first move in manual, when nothing is known of the plant."""
    return _FIRST_MOVE_OF_MAX_STEP * loop.limits.max_step * loop.op_span / loop.pv_span


def max_blind_move(loop: Loop) -> float:
    """Returns how far the output may be moved before PV has responded at all."""
    return _MAX_BLIND_MOVE_OF_SPAN * loop.op_span


def max_silence_s(loop: Loop) -> float:
    """Returns the longest dead time that a test allows for."""
    return _MAX_SILENCE_OF_DURATION * loop.limits.max_duration_s


def first_wait_s(loop: Loop) -> float:
    """Returns how long the first move in manual is given: from one to ten baselines' samples."""
    min_s = MIN_BASELINE_SAMPLES * loop.sample_time_s
    return min(max(_FIRST_WAIT_OF_DURATION * loop.limits.max_duration_s, min_s), 10 * min_s)


def response_threshold(noise_sd: float, readings: int, wander: float, step: float) -> float:
    """Returns how far the mean of the latest readings must be from the baseline to count."""
    error = difference_error(noise_sd, readings, MIN_BASELINE_SAMPLES)
    significant = detection_threshold(error, _RESPONSE_COMPARISONS) + wander
    return max(significant, _MIN_RESPONSE_OF_STEP * step)


def no_response(output_move: float, waited_s: float) -> Stop:
    return Stop(
        Reason.NO_RESPONSE,
        f"PV did not respond to an output move of {output_move:.2g} within {waited_s:.3g} s.",
        "Check the valve and the PV tag. If the dead time is longer, raise max_duration_s.",
    )
