"""Keeps single-sample spikes out. Only the next sample can tell one from a real jump."""

from collections import deque

from agent.controller.profile import Profile
from agent.controller.tags import was_moved
from agent.core.samples import Sample
from agent.site.schema import Loop

# Times the largest recent move: about 12 standard deviations, if that move was noise.
_JUMP_FACTOR = 3.5
_MOVES_KEPT = 20
_MIN_PV_JUMP_OF_MAX_STEP = 0.15
_MIN_OP_JUMP_OF_SPAN = 0.02
# A spike is over in the next sample, but for this much of it.
_MAX_RESIDUAL_OF_JUMP = 0.4


class SpikeFilter:
    """Holds back a sample that jumps, and drops it if the next one has come back.

    At first, plain noise looks like that too. So a sample is counted as a spike only once the size
    of the usual moves is known, and it stands out from them.
    """

    def __init__(self, loop: Loop, first: Sample) -> None:
        self.dropped: list[tuple[Sample, float]] = []
        """Each spike, and how far the output jumped with it."""
        self.held: Sample | None = None
        self._uncounted: list[tuple[Sample, Sample, float]] = []
        """For each dropped sample: the one before it, itself, and the output's kick."""
        self._last = first
        self._p_term = Profile(loop).p_term
        self._min_jump = {
            "pv": _MIN_PV_JUMP_OF_MAX_STEP * loop.limits.max_step,
            "op": _MIN_OP_JUMP_OF_SPAN * loop.op_span,
        }
        self._moves = {tag: deque([0.0], maxlen=_MOVES_KEPT) for tag in self._min_jump}

    def filter(self, sample: Sample) -> list[Sample]:
        """Returns the samples that are known to be real: none, one, or a held one and this."""
        real = []
        held, self.held = self.held, None
        jumps = self._jumps(self._last, held) if held else []
        if held and any(self._came_back(tag, held, sample) for tag in jumps):
            kick = held["op"] - (self._last["op"] + sample["op"]) / 2
            self._uncounted.append((self._last, held, kick if "pv" in jumps else 0.0))
        elif held:
            real.append(self._accept(held))
        if self._uncounted and len(self._moves["pv"]) == _MOVES_KEPT:
            self.dropped += [
                (each, kick) for before, each, kick in self._uncounted if self._jumps(before, each)
            ]
            self._uncounted.clear()
        if self._jumps(self._last, sample):
            self.held = sample
        else:
            real.append(self._accept(sample))
        return real

    def _jumps(self, before: Sample, sample: Sample) -> list[str]:
        jumps = [
            tag
            for tag, min_jump in self._min_jump.items()
            if min_jump < abs(sample[tag] - before[tag]) > _JUMP_FACTOR * max(self._moves[tag])
        ]
        if "op" in jumps and was_moved(before.values, sample.values):
            jumps.remove("op")
        return [] if jumps == ["op"] and self._follows_pv(before, sample) else jumps

    def _follows_pv(self, before: Sample, sample: Sample) -> bool:
        """Tells whether PV explains the output's jump, as one count can at a high gain."""
        p_move = self._p_term(sample.values) - self._p_term(before.values)
        return abs(sample["op"] - before["op"] - p_move) < _MAX_RESIDUAL_OF_JUMP * abs(p_move)

    def _came_back(self, tag: str, held: Sample, sample: Sample) -> bool:
        before = self._last[tag]
        allowance = _MAX_RESIDUAL_OF_JUMP * abs(held[tag] - before) + max(self._moves[tag])
        return abs(sample[tag] - before) < allowance

    def _accept(self, sample: Sample) -> Sample:
        for tag, moves in self._moves.items():
            moves.append(abs(sample[tag] - self._last[tag]))
        self._last = sample
        return sample
