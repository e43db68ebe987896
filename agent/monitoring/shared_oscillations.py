"""Groups the loops that oscillate together, and picks the likely source of each group.

A like period is not enough: among hundreds of loops many share one by chance. Loops that drive
each other also keep in step, so the test is the coherence of their waves over the same time.
"""

import bisect
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from agent.monitoring.diagnosis import Cause
from agent.monitoring.findings import Cycle, LoopHealth

_PERIOD_TOLERANCE, _MIN_CYCLES = 1.35, 4
# Unrelated waves that lose their phase in three cycles pass the root of this over the number of
# cycles once in a thousand. The bounds allow for steadier waves, and for noise.
_BY_CHANCE, _COHERENCE_BOUNDS = 20.0, (0.5, 0.8)
# As log odds: the most that a loop's own diagnosis counts, and the weights of the other signs.
_MAX_LOG_ODDS, _WEIGHT_OF_SHARE, _WEIGHT_OF_LEAD = 4.0, 3.0, 30.0
_MAX_CANDIDATES = 12
_OWN_CAUSES = (Cause.STICTION, Cause.AGGRESSIVE, Cause.RESET)


class _Member:
    """Holds a loop's cycle as a slowly changing amplitude and phase, at its own period."""

    def __init__(self, health: LoopHealth, cycle: Cycle) -> None:
        self.health, self.cycle = health, cycle
        count = len(cycle.wave)
        lines = scipy.fft.fft(cycle.wave)
        ratio = np.arange(count) / (count * cycle.step_s) * cycle.period_s
        lines[(ratio < 0.6) | (ratio > min(1.5, cycle.period_s / cycle.step_s / 2))] = 0
        every = max(int(cycle.period_s / cycle.step_s / 3), 1)
        elapsed_s = np.arange(0, count, every) * cycle.step_s
        self._time_s = cycle.start_s + elapsed_s
        turns = np.exp(-2j * math.pi * elapsed_s / cycle.period_s)
        self._envelope = scipy.fft.ifft(lines)[::every] * turns

    def margin_over_chance(self, other: "_Member") -> float:
        coherence, cycles = self._coherence(other, 0.0)
        return coherence - float(np.clip(math.sqrt(_BY_CHANCE / cycles), *_COHERENCE_BOUNDS))

    def lead_over(self, other: "_Member") -> float:
        """Returns how much more the other's wave is like this one's before than after.

        A change in the source's amplitude or phase reaches the others later. Steady waves give 0.
        """
        lag_s = self.cycle.period_s / 2
        return self._coherence(other, lag_s)[0] - self._coherence(other, -lag_s)[0]

    def _coherence(self, other: "_Member", later_s: float) -> tuple[float, float]:
        """Returns the coherence with the other's wave at a later time, and the cycles compared."""
        time_s = self._time_s + later_s
        is_shared = (time_s >= other._time_s[0]) & (time_s <= other._time_s[-1])
        time_s, mine = time_s[is_shared], self._envelope[is_shared]
        cycles = float(np.ptp(time_s)) / self.cycle.period_s if len(time_s) else 0.0
        if cycles < _MIN_CYCLES:
            return 0.0, 1.0
        beat = (time_s - time_s[0]) * (1 / other.cycle.period_s - 1 / self.cycle.period_s)
        theirs = np.interp(time_s, other._time_s, other._envelope) * np.exp(2j * math.pi * beat)
        norms = float(np.linalg.norm(mine) * np.linalg.norm(theirs))
        return float(abs(np.vdot(mine, theirs))) / norms if norms else 0.0, cycles


def own_probability(health: LoopHealth) -> float:
    """Returns the probability that a loop's oscillation has its cause in that loop."""
    scores = health.cycle.scores if health.cycle else {}
    own = sum(scores.get(cause, 0.0) for cause in _OWN_CAUSES)
    return own / (own + scores.get(Cause.EXTERNAL, 0.0) + scores.get(Cause.NONE, 0.0) + 1e-12)


def oscillating_together(loops: Sequence[LoopHealth]) -> Iterator[list[LoopHealth]]:
    """Yields each group of two or more, with its likeliest source first."""
    members = [
        _Member(each, each.cycle) for each in loops if each.cycle and len(each.cycle.wave) > 3
    ]
    groups: list[list[_Member]] = []

    def period_s(group: list[_Member]) -> float:
        return group[0].cycle.period_s

    # Each loop is compared with the clearest of each group, so chance cannot chain groups together.
    for member in sorted(members, key=lambda each: (-each.cycle.scores["share"], each.health.loop)):
        low, high = (
            bisect.bisect(groups, member.cycle.period_s * factor, key=period_s)
            for factor in (1 / _PERIOD_TOLERANCE, _PERIOD_TOLERANCE)
        )
        margins = [member.margin_over_chance(group[0]) for group in groups[low:high]]
        if max(margins, default=0.0) > 0:
            groups[low + int(np.argmax(margins))].append(member)
        else:
            bisect.insort(groups, [member], key=period_s)
    for group in groups:
        if len(group) > 1:
            yield _source_first(group)


def _source_first(group: list[_Member]) -> list[LoopHealth]:
    """Orders loops by their own diagnosis, by how purely they oscillate, and by which leads."""

    def log_odds(member: _Member) -> float:
        own = float(scipy.special.logit(own_probability(member.health)))
        bounded = min(max(own, -_MAX_LOG_ODDS), _MAX_LOG_ODDS)
        return bounded + _WEIGHT_OF_SHARE * member.cycle.scores["share"]

    group = sorted(group, key=log_odds, reverse=True)
    candidates = group[:_MAX_CANDIDATES]

    def with_its_lead(member: _Member) -> float:
        leads = [member.lead_over(other) for other in candidates if other is not member]
        return log_odds(member) + _WEIGHT_OF_LEAD * float(np.mean(leads))

    candidates = sorted(candidates, key=with_its_lead, reverse=True)
    ordered = [each.health for each in candidates + group[_MAX_CANDIDATES:]]
    # To a master, a slave with a sticking valve is itself a sticking valve.
    for each in ordered:
        sticks = each.cycle is not None and each.cycle.scores[Cause.STICTION] > 0.5
        if sticks and each.facts.master == ordered[0].loop:
            return [each, *(other for other in ordered if other is not each)]
    return ordered
