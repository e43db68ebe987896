"""Ranks loops worst first, and traces the oscillations that they share to their sources."""

import statistics
from collections.abc import Iterable
from dataclasses import replace

from agent.monitoring.findings import (
    Confidence,
    FindingKind,
    HealthFinding,
    LoopHealth,
    Ranking,
    SharedOscillation,
    status_for,
)
from agent.monitoring.shared_oscillations import oscillating_together, own_probability
from agent.monitoring.wording import STATUSES
from agent.presentation.numbers import duration, listed

_OWN_CAUSES = (FindingKind.STICTION, FindingKind.AGGRESSIVE, FindingKind.TOO_MUCH_RESET)
_CAUSES = (*_OWN_CAUSES, FindingKind.EXTERNAL_OSCILLATION)
# That the likeliest of a group causes the oscillation. Below it, all only pass one on.
_MIN_PROBABILITY_OF_A_SOURCE = 0.1
_SOURCE_SEVERITY, _FOLLOWER_SEVERITY = 0.55, 0.3
_MAX_NAMES = 6
_MIN_ODDS_TO_OVERRULE = 4.0


def rank(loops: Iterable[LoopHealth]) -> Ranking:
    """Returns the loops worst first. Their recordings must share one clock."""
    healths = list(loops)
    revised: dict[int, LoopHealth] = {}
    oscillations = []
    for group in oscillating_together(healths):
        if any(
            f.kind in (*_CAUSES, FindingKind.OSCILLATION) for each in group for f in each.findings
        ):
            shared = _shared(group)
            oscillations.append(shared)
            revised |= {id(each): _as_a_member(each, shared, group[0]) for each in group}
    ranked = sorted(
        (revised.get(id(each), each) for each in healths),
        key=lambda each: (STATUSES.index(each.status), -each.severity, each.loop),
    )
    oscillations.sort(key=lambda each: (-len(each.loops), each.period_s))
    return Ranking(tuple(ranked), tuple(oscillations))


def _finding(health: LoopHealth, kind: FindingKind) -> HealthFinding | None:
    return next((each for each in health.findings if each.kind is kind), None)


def _shared(group: list[LoopHealth]) -> SharedOscillation:
    period_s = statistics.median(each.cycle.period_s for each in group if each.cycle)
    names = tuple(each.loop for each in group)
    source = names[0] if max(map(own_probability, group)) >= _MIN_PROBABILITY_OF_A_SOURCE else None
    more = len(names) - _MAX_NAMES
    who = listed(names if more < 2 else (*names[:_MAX_NAMES], f"{more} more"))
    verdict = (
        f"The likely source is {source}. Put it in manual to see whether the others settle."
        if source
        else "None of them looks like the source, so look for a load or a utility that they share."
    )
    message = f"{who} oscillate together, with a period of {duration(period_s)}. {verdict}"
    return SharedOscillation(period_s, names, source, message)


def _as_a_member(health: LoopHealth, shared: SharedOscillation, first: LoopHealth) -> LoopHealth:
    """Revises a loop's findings by what its group shows."""
    if shared.likely_source is None:
        return health
    findings = (
        _of_a_source(health, shared) if health is first else _of_a_follower(health, shared, first)
    )
    findings.sort(key=lambda each: -each.severity)
    return replace(health, status=status_for(findings), findings=tuple(findings))


def _of_a_source(health: LoopHealth, shared: SharedOscillation) -> list[HealthFinding]:
    others = len(shared.loops) - 1
    spread = f"It likely spreads to {shared.loops[1] if others == 1 else f'{others} other loops'}."
    cycle = _finding(health, FindingKind.OSCILLATION) or HealthFinding(
        FindingKind.OSCILLATION,
        f"The loop oscillates with a period of {duration(shared.period_s)}.",
        "",
        Confidence.MEDIUM,
        0.0,
        {"period_s": shared.period_s},
    )
    advice = "Put the loop in manual for a few periods, and see whether the others settle too."
    # A source ranks above its followers, and the higher, the more of them it has.
    severity = 1 - (1 - max(health.severity, _SOURCE_SEVERITY)) * 0.85**others
    causes = [each for each in health.findings if each.kind in _OWN_CAUSES]
    return [
        *(replace(each, severity=severity) for each in causes),
        replace(
            cycle, message=f"{cycle.message} {spread}", advice=advice, severity=0.99 * severity
        ),
        *(each for each in health.findings if each.kind not in (*_CAUSES, cycle.kind)),
    ]


def _of_a_follower(
    health: LoopHealth, shared: SharedOscillation, first: LoopHealth
) -> list[HealthFinding]:
    source, cycle = shared.likely_source, _finding(health, FindingKind.OSCILLATION)
    own = next((each for each in health.findings if each.kind in _OWN_CAUSES), None)
    # Two sticking loops can fall into step. Bad tuning is not kept: any smooth wave mimics it.
    stands = _MIN_ODDS_TO_OVERRULE * _stiction_odds(health) > _stiction_odds(first) > 0
    also = (
        f" Taken alone, it would point to {own.kind.replace('-', ' ')} here."
        if own and not stands
        else ""
    )
    advice = f"Cure {source} first, and then assess this loop again."
    external = HealthFinding(
        FindingKind.EXTERNAL_OSCILLATION,
        f"An oscillation of {duration(shared.period_s)} keeps in step with that of {source}, which "
        f"is its likely source.{also}",
        advice,
        Confidence.LOW if own else Confidence.MEDIUM,
        _FOLLOWER_SEVERITY + 0.2 * health.severity * bool(cycle),
        {"period_s": shared.period_s},
        cycle.shown_s if cycle else None,
    )
    kept = [each for each in health.findings if each.kind not in _CAUSES and each is not cycle]
    cycles = [replace(cycle, advice=advice, severity=0.99 * external.severity)] if cycle else []
    if own and stands:
        kept.append(replace(own, confidence=Confidence.LOW, severity=external.severity))
    return [external, *cycles, *kept]


def _stiction_odds(health: LoopHealth) -> float:
    finding = _finding(health, FindingKind.STICTION)
    probability = finding.evidence["probability"] if finding else 0.0
    return probability / (1 - probability + 1e-6)
