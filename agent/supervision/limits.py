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
    The slowest of the four moves sets the rate, so a jump, noise or a turning peak is no trend.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        kept = _TREND_MOVES * max(_STRIDE_SAMPLES["pv"]) + 1
        self._times_s: deque[float] = deque(maxlen=kept)
        self._values = {tag: deque[float](maxlen=kept) for tag in _STRIDE_SAMPLES}

    def problems(self, sample: Sample) -> Iterator[Stop]:
        self._times_s.append(sample.time_s)
        for tag, values in self._values.items():
            values.append(sample[tag])
        yield from range_problems(self._loop, sample)
        for tag, values in self._values.items():
            now, (low, high) = values[-1], getattr(self._loop.limits, tag)
            for stride, samples_ahead in _HORIZONS[tag]:
                if len(values) > _TREND_MOVES * stride:
                    move = now - values[-1 - stride]
                    if not low < now + move * samples_ahead / stride < high:
                        yield from self._about_to_pass(tag, stride, samples_ahead, move)

    def _about_to_pass(
        self, tag: str, stride: int, samples_ahead: int, move: float
    ) -> Iterator[Stop]:
        values, times_s = self._values[tag], self._times_s
        low, high = getattr(self._loop.limits, tag)
        now, places = values[-1], range(-1 - _TREND_MOVES * stride, 0, stride)
        rates = [
            (values[later] - values[earlier]) / max(times_s[later] - times_s[earlier], 1e-9)
            for earlier, later in itertools.pairwise(places)
        ]
        rate, limit = (min(rates), high) if move > 0 else (max(rates), low)
        if rate * move > 0 and (limit - now) / rate <= samples_ahead * self._loop.sample_time_s:
            name = "PV" if tag == "pv" else "the output"
            seen = f"{name} {now:.5g} was about to pass its limit of {limit:g}"
            yield _stop(self._loop, tag, f"{seen}, moving at {rate:+.2g} a second.")


def _stop(loop: Loop, tag: str, seen: str) -> Stop:
    smaller_step = SiteKey("max_step", loop.limits.max_step / 2)
    remedy = f"Try {smaller_step:.3g}, and a time when the load is quiet."
    return Stop(Reason.PV_LIMIT if tag == "pv" else Reason.OP_LIMIT, seen, remedy)
