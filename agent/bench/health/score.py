"""Scores the assessment against the truths of the drawn cases."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from agent.bench.figures import Figures
from agent.bench.health.cases import LOOPS_PER_UNIT, LoopCase, UnitCase, draw_loop, draw_unit
from agent.bench.health.conditions import CONDITIONS
from agent.bench.pool import BenchPool
from agent.monitoring.findings import FindingKind, HealthStatus, Ranking
from agent.monitoring.health import health_of
from agent.monitoring.ranking import rank

MIN_NAMED, MAX_FALSE_ALARMS, MAX_LOADS_AS_STICTION, MIN_SOURCES = 0.9, 0.03, 0.05, 0.8
HEALTHY = "healthy"

_CAUSES = frozenset(
    {
        FindingKind.STICTION,
        FindingKind.AGGRESSIVE,
        FindingKind.TOO_MUCH_RESET,
        FindingKind.SLUGGISH,
        FindingKind.EXTERNAL_OSCILLATION,
    }
)
"""Each sends the engineer to a different cure. Other findings may be true beside any fault."""


@dataclass(frozen=True)
class LoopScore:
    """Holds a loop's truth, and what was found."""

    loop: str
    description: str
    fault: FindingKind | None
    found: frozenset[FindingKind]
    is_unknown: bool

    @property
    def wrong_causes(self) -> frozenset[FindingKind]:
        return (self.found & _CAUSES) - {self.fault}

    @property
    def is_right(self) -> bool:
        """A cause does not count as named if another cause is named beside it."""
        if self.fault is None:
            return not self.found and not self.is_unknown
        return self.fault in self.found and not (self.fault in _CAUSES and self.wrong_causes)


@dataclass(frozen=True)
class UnitScore:
    """Holds what was found in a unit. The group is the one with the most of its coupled loops."""

    description: str
    is_right: bool
    coupled: int
    grouped: int
    strangers: int
    """Unrelated loops in the group."""
    blamed: int
    """Healthy loops that the oscillation reaches, and whose valve or tuning was blamed."""


@dataclass(frozen=True)
class HealthBenchReport:
    """Holds the figures, the confusion table, the cases that went wrong and the targets missed."""

    figures: Figures
    confusion: dict[str, dict[str, int]]
    """For each truth: its `loops`, how many were `right` or `unknown`, and each kind's count."""
    wrong: list[str]
    missed: list[str]


def run_bench(loops: int, seed: int, pool: BenchPool) -> HealthBenchReport:
    singles = list(pool.map(functools.partial(_one_loop, seed), range(loops), "Loops"))
    numbers = range(loops // LOOPS_PER_UNIT)
    return report_of(singles, list(pool.map(functools.partial(_one_unit, seed), numbers, "Units")))


def _one_loop(seed: int, index: int) -> LoopScore:
    case = draw_loop(seed, index)
    return score_loop(case, rank([health_of(case.recording)]))


def _one_unit(seed: int, index: int) -> UnitScore:
    case = draw_unit(seed, index)
    return score_unit(case, rank([health_of(each) for each in case.recordings]))


def score_loop(case: LoopCase, ranking: Ranking) -> LoopScore:
    (health,) = ranking.loops
    found = frozenset(finding.kind for finding in health.findings)
    description = f"{case.type}, {case.variant}"
    is_unknown = health.status is HealthStatus.UNKNOWN
    return LoopScore(health.loop, description, case.fault, found, is_unknown)


def score_unit(case: UnitCase, ranking: Ranking) -> UnitScore:
    groups = [each for each in ranking.oscillations if case.coupled.intersection(each.loops)]
    group = max(groups, key=lambda each: len(case.coupled.intersection(each.loops)), default=None)
    members, named = (set(group.loops), group.likely_source) if group else (set(), None)
    own_causes = _CAUSES - {FindingKind.EXTERNAL_OSCILLATION}
    blamed = sum(
        any(finding.kind in own_causes for finding in health.findings)
        for health in ranking.loops
        if health.loop in case.coupled - {case.source}
    )
    source = f"{case.source} ({case.fault}, {case.variant})"
    return UnitScore(
        f"{source} is the source, and {named or 'none'} was named",
        named == case.source,
        len(case.coupled),
        len(members & case.coupled),
        len(members - case.coupled),
        blamed,
    )


def report_of(loops: Sequence[LoopScore], units: Sequence[UnitScore]) -> HealthBenchReport:
    by_truth = {fault: [each for each in loops if each.fault is fault] for fault in CONDITIONS}
    loads = by_truth[FindingKind.EXTERNAL_OSCILLATION]
    at_least = {
        f"named_{fault.replace('-', '_')}": (_share([x.is_right for x in scores]), MIN_NAMED)
        for fault, scores in by_truth.items()
        if fault
    } | {"source_right": (_share([each.is_right for each in units]), MIN_SOURCES)}
    at_most = {
        "healthy_with_a_finding": (
            _share([bool(x.found) for x in by_truth[None]]),
            MAX_FALSE_ALARMS,
        ),
        # Otherwise an assessment could avoid false alarms by never giving an opinion.
        "healthy_unknown": (_share([each.is_unknown for each in by_truth[None]]), 1 - MIN_NAMED),
        "load_taken_for_stiction": (
            _share([FindingKind.STICTION in each.found for each in loads]),
            MAX_LOADS_AS_STICTION,
        ),
    }
    missed = [
        f"{name} is {share:.1%}, and must be at {bound} {target:.0%}."
        for bound, sign, targets in (("least", 1, at_least), ("most", -1, at_most))
        for name, (share, target) in targets.items()
        if share is not None and sign * share < sign * target
    ]
    figures: Figures = {"loops": len(loops), "units": len(units)}
    figures |= {name: share for name, (share, _) in (at_least | at_most).items()}
    figures |= {
        "coupled_loops": sum(each.coupled for each in units),
        "coupled_loops_grouped": sum(each.grouped for each in units),
        "unrelated_loops_grouped": sum(each.strangers for each in units),
        "upset_loops_blamed": sum(each.blamed for each in units),
    }
    confusion = {
        str(fault or HEALTHY): _counts(scores) for fault, scores in by_truth.items() if scores
    }
    wrong = [
        f"{each.loop} ({each.description}) is {each.fault or HEALTHY}, "
        f"but got {', '.join(sorted(each.found)) or ('unknown' if each.is_unknown else 'good')}."
        for each in loops
        if not each.is_right
    ]
    wrong += [f"Unit {i}: {each.description}." for i, each in enumerate(units) if not each.is_right]
    return HealthBenchReport(figures, confusion, wrong, missed)


def _counts(scores: Sequence[LoopScore]) -> dict[str, int]:
    found = Counter(kind.value for each in scores for kind in sorted(each.found))
    return {
        "loops": len(scores),
        "right": sum(each.is_right for each in scores),
        "wrong_cause": sum(bool(each.wrong_causes) for each in scores),
        "unknown": sum(each.is_unknown for each in scores),
        **dict(found.most_common()),
    }


def _share(flags: Sequence[bool]) -> float | None:
    return sum(flags) / len(flags) if flags else None
