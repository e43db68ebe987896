"""Checks PV and the output against their limits: passed, or about to be at the present rate."""

import itertools
from collections import deque
from collections.abc import Iterator

from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.core.samples import Sample
from agent.site.schema import Loop

# A trend is four moves in a row the same way, each over this many samples. The output follows a
# restore at once, so only PV needs the long strides.
_STRIDE_SAMPLES = {"pv": (1, 2, 4, 8, 16, 32), "op": (1, 2)}
_TREND_MOVES = 4
_MIN_SAMPLES_AHEAD = 3
_MAX_OVERRUN_FACTOR = 1.1
_HORIZONS = {
    tag: [(stride, max(stride, _MIN_SAMPLES_AHEAD)) for stride in strides]
    for tag, strides in _STRIDE_SAMPLES.items()
}


def range_problems(loop: Loop, sample: Sample) -> Iterator[Stop]:
    """Yields a stop for each limit that the sample has passed."""
    low, high = loop.limits.pv
    pv, op = sample["pv"], sample["op"]
    if pv < low or pv > high:
        limit = high if pv > high else low
        yield _stop(loop, "pv", f"PV {pv:.5g} passed its limit of {limit:g}.")
    low, high = loop.limits.op
    # Reaching counts: an output at the end of its range can never pass a limit that is set there.
    if op <= low or op >= high:
        limit = high if op >= high else low
        yield _stop(loop, "op", f"the output {op:.4g} reached its limit of {limit:g}.")


class LimitWatch:
    """Stops a run when PV or the output has passed a limit, or is trending to pass it.

    It extrapolates by a quarter of the time that a trend has lasted, and by three samples at least.
    The slowest of the four moves sets the rate, or the last quarter of a long move if that is
    slower still. So a jump, noise, a turning peak or a PV that levels off is no trend.

    The output's distance from `original_op` is limited to max_op_move in the same way.
    """

    def __init__(self, loop: Loop) -> None:
        self.original_op: float | None = None
        """The output before a test's first move. None while no test is moving it."""
        self._loop = loop
        kept = _TREND_MOVES * max(_STRIDE_SAMPLES["pv"]) + 1
        self._times_s: deque[float] = deque(maxlen=kept)
        self._values = {tag: deque[float](maxlen=kept) for tag in _STRIDE_SAMPLES}

    def problems(self, sample: Sample) -> Iterator[Stop]:
        self._times_s.append(sample.time_s)
        for tag, values in self._values.items():
            values.append(sample[tag])
        yield from range_problems(self._loop, sample)
        for tag, name in (("pv", "PV"), ("op", "the output")):
            for limit, rate in self._trends_out_of(tag, *getattr(self._loop.limits, tag)):
                seen = f"{name} {sample[tag]:.5g} was about to pass its limit of {limit:g}"
                yield _stop(self._loop, tag, f"{seen}, moving at {rate:+.2g} a second.")
        if (max_move := self._loop.limits.max_op_move) and self.original_op is not None:
            yield from self._move_problems(sample["op"], self.original_op, max_move)

    def _move_problems(self, op: float, original_op: float, max_move: float) -> Iterator[Stop]:
        # A response that peaks just inside the bound is still steep shortly before.
        furthest = _MAX_OVERRUN_FACTOR * max_move
        has_passed = abs(op - original_op) > max_move
        trends = self._trends_out_of("op", original_op - furthest, original_op + furthest)
        if has_passed or any(trends):
            wider = SiteKey("max_op_move", min(2 * max_move, self._loop.op_span))
            yield Stop(
                Reason.OP_LIMIT,
                f"the output went from {original_op:.4g} to {op:.4g}, and "
                f"{'passed' if has_passed else 'was about to pass'} max_op_move = {max_move:g}.",
                f"Try again when the load is quiet, or with {wider:.3g} if the plant can take it.",
            )

    def _trends_out_of(self, tag: str, low: float, high: float) -> Iterator[tuple[float, float]]:
        """Yields the limit and the rate, for each stride on which the tag is about to pass one."""
        values, times_s = self._values[tag], self._times_s
        now = values[-1]
        for stride, samples_ahead in _HORIZONS[tag]:
            if len(values) <= _TREND_MOVES * stride:
                return
            move = now - values[-1 - stride]
            if low < now + move * samples_ahead / stride < high:
                continue
            moves = itertools.pairwise(range(-1 - _TREND_MOVES * stride, 0, stride))
            lately = -1 - (stride // _TREND_MOVES or stride), -1
            rates = [
                (values[later] - values[earlier]) / max(times_s[later] - times_s[earlier], 1e-9)
                for earlier, later in (*moves, lately)
            ]
            rate, limit = (min(rates), high) if move > 0 else (max(rates), low)
            if rate * move > 0 and (limit - now) / rate <= samples_ahead * self._loop.sample_time_s:
                yield limit, rate


def _stop(loop: Loop, tag: str, seen: str) -> Stop:
    smaller_step = SiteKey("max_step", loop.limits.max_step / 2)
    remedy = f"Try {smaller_step:.3g}, and a time when the load is quiet."
    return Stop(Reason.PV_LIMIT if tag == "pv" else Reason.OP_LIMIT, seen, remedy)
