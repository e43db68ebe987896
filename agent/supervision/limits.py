"""The PV and output limits: passed, or about to be at the present rate."""

import itertools
from collections import deque
from collections.abc import Iterator

from agent.controller.block import Sample
from agent.reasons import Reason, Stop
from agent.site.schema import Loop

# A trend is four moves in a row the same way, each over this many samples. The output answers a
# restore at once, so only PV needs the long views.
_STRIDES = {"pv": (1, 2, 4, 8, 16, 32), "op": (1, 2)}
_MOVES = 4
_LEAST_SAMPLES_AHEAD = 3


def range_problems(loop: Loop, sample: Sample) -> Iterator[Stop]:
    low, high = loop.limits.pv
    if sample["pv"] < low or sample["pv"] > high:
        limit = high if sample["pv"] > high else low
        yield _stop(loop, "pv", f"PV {sample['pv']:.5g} passed its limit of {limit:g}.")
    low, high = loop.limits.op
    # Reaching counts: an output at the end of its range can never pass a limit that is set there.
    if sample["op"] <= low or sample["op"] >= high:
        limit = high if sample["op"] >= high else low
        yield _stop(loop, "op", f"the output {sample['op']:.4g} reached its limit of {limit:g}.")


class LimitWatch:
    """Looks ahead by a quarter of the time that a trend has lasted, and by three samples at least.

    The slowest of the four moves sets the rate, so a jump, noise or a turning peak is no trend.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._recent: deque[Sample] = deque(maxlen=_MOVES * max(_STRIDES["pv"]) + 1)

    def problems(self, sample: Sample) -> Iterator[Stop]:
        self._recent.append(sample)
        yield from range_problems(self._loop, sample)
        for tag, strides in _STRIDES.items():
            for stride in strides:
                if len(self._recent) > _MOVES * stride:
                    yield from self._about_to_pass(tag, stride)

    def _about_to_pass(self, tag: str, stride: int) -> Iterator[Stop]:
        recent, (low, high) = self._recent, getattr(self._loop.limits, tag)
        now, move = recent[-1][tag], recent[-1][tag] - recent[-1 - stride][tag]
        samples_ahead = max(stride, _LEAST_SAMPLES_AHEAD)
        if low < now + move * samples_ahead / stride < high:
            return
        points = [recent[-1 - index * stride] for index in range(_MOVES, -1, -1)]
        rates = [
            (later[tag] - earlier[tag]) / max(later.time_s - earlier.time_s, 1e-9)
            for earlier, later in itertools.pairwise(points)
        ]
        rate, limit = (min(rates), high) if move > 0 else (max(rates), low)
        if rate * move > 0 and (limit - now) / rate <= samples_ahead * self._loop.sample_time_s:
            name = "PV" if tag == "pv" else "the output"
            seen = f"{name} {now:.5g} was about to pass its limit of {limit:g}"
            yield _stop(self._loop, tag, f"{seen}, moving at {rate:+.2g} a second.")


def _stop(loop: Loop, tag: str, seen: str) -> Stop:
    remedy = f"Try max_step = {loop.limits.max_step / 2:.3g}, and a time when the load is quiet."
    return Stop(Reason.PV_LIMIT if tag == "pv" else Reason.OP_LIMIT, seen, remedy)
