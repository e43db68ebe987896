"""Checks every sample before an experiment sees it.

A single lost, late, bad or spiking sample is left out, and the run goes on. Two in a row end it,
and so do more than 10 in 50. A jump past a limit could be a spike, so the next reading confirms it.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from agent.controller.block import Block
from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.core.samples import Sample
from agent.supervision.frozen import FrozenWatch
from agent.supervision.limits import LimitWatch, range_problems
from agent.supervision.oscillation import OscillationWatch
from agent.supervision.output import OutputWatch
from agent.supervision.p_term import PTermWatch
from agent.supervision.readiness import permissive_problems, quality_problems
from agent.supervision.spikes import SpikeFilter

_SAMPLES_KEPT, _MAX_LEFT_OUT = 50, 10
_MIN_LATE_S = 1.0
_MAX_BLIND_S, _MAX_BLIND_SAMPLES = 10.0, 5


@dataclass(frozen=True)
class Scope:
    """Says which checks apply to a run, beyond those for valid data."""

    duration_s: float
    permissive: bool = True
    plant: bool = True
    """False for an apply in manual, where what the plant does is the operator's business."""
    manual_op: bool = True
    """False where the run itself puts it back while it is still watched."""
    new_settings: bool = False
    """True for an apply, where a false alarm costs far less than a missed instability."""


class Supervisor:
    """Filters a run's samples, and raises Stop as soon as one of its watches objects."""

    def __init__(self, block: Block, first: Sample, scope: Scope) -> None:
        self.missed = 0
        self.limits = LimitWatch(block.loop)
        self._block, self._loop = block, block.loop
        self._scope = scope
        self._started_s = self._seen_s = first.time_s
        self._last_missed = False
        self._left_out: deque[bool] = deque(maxlen=_SAMPLES_KEPT)
        self._spikes = SpikeFilter(block.loop, first)
        self._watches = (
            PTermWatch(block, first),
            self.limits,
            FrozenWatch(block.loop, first),
            OutputWatch(block, first, watches_manual_op=scope.manual_op),
            OscillationWatch(block.loop, first, any_growth=scope.new_settings),
        )

    @property
    def spikes(self) -> list[tuple[Sample, float]]:
        return self._spikes.dropped

    def veto(self, sample: Sample) -> Stop | None:
        """Returns a stop with no second chance. It is for every reading, also around a write."""
        return next(permissive_problems(sample), None) if self._scope.permissive else None

    def admit(self, sample: Sample, late_s: float) -> list[Sample]:
        """Returns the samples that are known to be valid. Raises Stop if the run must end."""
        _raise_first(self._run_problems(sample))
        if flaw := self._flaw(sample, late_s):
            self.miss(flaw)
            return []
        self._seen_s, self._last_missed = sample.time_s, False
        if not self._scope.plant:
            return [sample]
        if self._held_past_a_limit:
            _raise_first(range_problems(self._loop, sample))
        spikes_before = len(self.spikes)
        real = self._spikes.filter(sample)
        if self._is_one_too_many(len(self.spikes) > spikes_before):
            raise _too_many_spikes()
        for each in real:
            for watch in self._watches:
                for problem in watch.problems(each):
                    raise problem
        return real

    def miss(self, flaw: Stop) -> None:
        """Notes a sample that did not come, or cannot be used."""
        if problem := self._held_past_a_limit:
            raise problem
        if self._last_missed or self._is_one_too_many(True):
            raise flaw
        self.missed, self._last_missed = self.missed + 1, True

    @property
    def _held_past_a_limit(self) -> Stop | None:
        held = self._spikes.held
        return next(range_problems(self._loop, held), None) if held else None

    def _is_one_too_many(self, left_out: bool) -> bool:
        self._left_out.append(left_out)
        return left_out and sum(self._left_out) > _MAX_LEFT_OUT

    def _run_problems(self, sample: Sample) -> Iterator[Stop]:
        blind_s, sample_s = sample.time_s - self._seen_s, self._loop.sample_time_s
        if blind_s > max(_MAX_BLIND_S, _MAX_BLIND_SAMPLES * sample_s):
            yield _late(f"the loop went unwatched for {blind_s:.0f} s.")
        if sample.time_s - self._started_s >= self._scope.duration_s:
            limit_s = self._loop.limits.max_duration_s
            yield Stop(
                Reason.TIME_LIMIT,
                f"it was not done within its limit of {limit_s:g} s.",
                f"Try {SiteKey('max_duration_s', 3 * limit_s)}.",
            )

    def _flaw(self, sample: Sample, late_s: float) -> Stop | None:
        if sample.faults:
            return next(quality_problems(self._block, sample))
        if late_s > max(_MIN_LATE_S, self._loop.sample_time_s):
            return _late(f"readings come {late_s:.2g} s after they are due.")
        return None


def _raise_first(problems: Iterator[Stop]) -> None:
    if problem := next(problems, None):
        raise problem


def _late(seen: str) -> Stop:
    remedy = "Check the load on the network, the PLC and this computer, or raise sample_time_s."
    return Stop(Reason.LATE_DATA, seen, remedy)


def _too_many_spikes() -> Stop:
    return Stop(
        Reason.TOO_NOISY,
        f"noise spikes spoiled more than {_MAX_LEFT_OUT} of the last {_SAMPLES_KEPT} samples.",
        "Check the signal's wiring and screen, or filter it in the transmitter.",
    )
