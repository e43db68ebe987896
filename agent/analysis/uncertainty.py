"""Widens the uncertainty set by what a recording cannot show, and a live test would go on to see.

That is half a sample of dead time, the response below a steady cycle's frequency, and the whole
dead time where the samples are too coarse for it. And since a recording gets no second try, less
likely models count too, with and without a healthy valve's backlash, where they would be unsafe.
"""

import math
from dataclasses import replace

import numpy as np

from agent.analysis.sampling import Sampling
from agent.analysis.segment_fits import SegmentFit
from agent.core.findings import Findings
from agent.core.recording import MoveKind
from agent.identification.acceptance import TYPICAL_BACKLASH
from agent.identification.hypotheses import VALVES
from agent.identification.identified_model import IdentifiedModel
from agent.identification.odds import EDGE_DEVIANCE, VERDICT_DEVIANCE, deviance_of
from agent.identification.structure_search import StructureSearch
from agent.identification.structures import Structure
from agent.identification.uncertainty_set import uncertainty_set_of
from agent.identification.valve_models import with_backlash
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.robust import (
    TOLERATED_GAIN_ERROR,
    Constraints,
    UncertainModel,
    optimum,
    reachable,
)
from agent.tuning.rules.simc import reduced

# The deviance to which a second set reaches, and the odds against a healthy valve's backlash. One
# move has no reversal to expose that, and nothing to validate its model on.
_REACH, _REACH_AFTER_ONE_MOVE = (3.0**2, deviance_of(0.15)), (3.5**2, 0.0)
# On that set, Ms only has to stay under this.
_MAX_REMOTE_MS = 1.95
# Each is a share of the typical backlash, and where the valve starts in it.
_BACKLASHES = ((1.0, 0.0), (1.0, -0.9), (1.0, 0.9), (0.5, 0.0))
# Of the first harmonic: a third that is weaker says little of the process.
_MIN_THIRD_HARMONIC = 0.25
# The steepest process that a cycle may hide has a lag of this many radians of it.
_HIDDEN_LAG = 1.3

# In stored samples: what the times of a historian's output and PV may be off by between them.
_MAX_SKEW = 2.0
_MAX_GAIN_SPREAD = 1.6
# A gain that a loop is known to stand may at most be doubled on such evidence.
_MAX_GROWTH = 2.0
# Kc times the slope and the dead time of a lag-dominant process, at the usual robustness.
_TYPICAL_LOOP_GAIN = 0.42


def with_unobserved_effects(
    findings: Findings,
    fit: SegmentFit,
    sampling: Sampling,
    op_span: float,
    constraints: Constraints,
) -> Findings:
    """Adds models for the output's timing, a cycle with no start, and the unlikely but unsafe."""
    model = fit.identified.model
    # The output may have moved at any time since the row before.
    later = model.delayed(sampling.stored_s - sampling.sample_s / 2)
    findings = _for_a_cycle_alone(_widened(findings, later), fit)
    plants = UncertainModel(model, findings.uncertainty_set)
    met = reachable(plants, constraints)
    if met is None or (design := optimum(plants, met)) is None:
        return findings
    linear, of_valves = _remote_models(fit, op_span, sampling.scan_s / 2)
    findings = _widened(findings, *_unsafe(linear, design.settings))
    if not (unsafe := _unsafe(of_valves, design.settings)):
        return findings
    return _widened(findings, *unsafe).warned(
        f"The output moved by {np.ptp(fit.identified.record.op):.2g}, of a range taken as "
        f"{op_span:g}. A little backlash in a valve would hide much of the response to that, so "
        "the settings allow for it."
    )


def _widened(findings: Findings, *alternatives: Model) -> Findings:
    return replace(findings, uncertainty_set=(*findings.uncertainty_set, *alternatives))


def _remote_models(
    fit: SegmentFit, op_span: float, extra_delay_s: float
) -> tuple[list[Model], list[Model]]:
    """Returns the edges of a wider uncertainty set, without and with a healthy valve's backlash.

    A slow controller crosses that backlash slowly, which passes for a lower gain or a longer lag.
    """
    identified, is_one_move = fit.identified, len(fit.segment.moves) == 1
    record, best = identified.record, identified.fit
    band = min(TYPICAL_BACKLASH * op_span, float(np.ptp(record.op)))
    others = tuple(term for term in best.terms if term.kind not in VALVES)
    stable, bound = Structure.UNSTABLE not in best.structure, best.score + 2 * VERDICT_DEVIANCE
    searches = [StructureSearch(record, stable=stable)]
    drifting = replace(best, disturbance=replace(best.disturbance, may_drift=True))
    searches[0].try_hypotheses([best.terms], drifting, math.inf)
    for share, offset in _BACKLASHES:
        valve = with_backlash(record.op, band * share, offset)
        searches.append(StructureSearch(record.with_the_input(valve), stable=stable))
        searches[-1].try_hypotheses([*dict.fromkeys([(), others])], best, bound)
    rankings = [[best, *searches[0].ranked], *(search.ranked for search in searches[1:])]
    reach, of_backlash = _REACH_AFTER_ONE_MOVE if is_one_move else _REACH
    odds = [0.0, *[of_backlash] * len(_BACKLASHES)]
    scores = [
        min((each.score for each in ranked), default=math.inf) + penalty
        for ranked, penalty in zip(rankings, odds, strict=True)
    ]
    linear, *of_valves = (
        [
            edge.delayed(extra_delay_s)
            for edge in uncertainty_set_of(
                search, sorted(ranked, key=lambda each: each.score), identified.period_s, further
            )
        ]
        if (further := reach - EDGE_DEVIANCE + min(scores) - score) > -EDGE_DEVIANCE
        else []
        for search, ranked, score in zip(searches, rankings, scores, strict=True)
    )
    return linear, [model for models in of_valves for model in models]


def _unsafe(models: list[Model], settings: Settings) -> list[Model]:
    """Returns the models on which the settings would be unsafe, as the usual bound has to see them.

    They are too unlikely to deserve that bound in full, so their gain is cut by what it tolerates.
    """
    unsafe = (each for each in models if peak_sensitivity(each, settings) > _MAX_REMOTE_MS)
    return [each.scaled(1 / TOLERATED_GAIN_ERROR) for each in unsafe]


def _for_a_cycle_alone(findings: Findings, fit: SegmentFit) -> Findings:
    """Adds an integrating model with the same gain and phase at a steady cycle's period.

    Such a cycle shows one frequency. Below it, the process may lag as an integrator does.
    """
    segment, model = fit.segment, fit.identified.model
    if not segment.warm_up or any(move.kind is not MoveKind.RELAY for move in segment.moves[1:-1]):
        return findings
    omega = math.pi * len(segment.moves) / float(np.ptp(fit.identified.record.time_s))
    first, third = model.at(omega * np.array([1.0, 3.0]))
    if abs(third) > _MIN_THIRD_HARMONIC * abs(first):
        return findings
    steep = Model((1.0,), (_HIDDEN_LAG / omega, 1.0, 0.0), 0.0)
    left = complex(first / steep.at(np.array([omega]))[0])
    alternative = steep.scaled(abs(left)).delayed(-float(np.angle(left)) / omega)
    return _widened(findings, alternative).warned(
        "A steady cycle shows the process at one frequency only, so the integral action is "
        "cautious. A recording that starts before the relay does would show more."
    )


def knows_its_gain(plain: IdentifiedModel) -> bool:
    """Tells whether the uncertainty set agrees on the gain.

    That is the static gain, or the slope of a process that takes longer than the record to settle.
    """
    omega = np.array([2 * math.pi / np.ptp(plain.record.time_s)])
    gains = [float(np.abs(each.at(omega))[0]) for each in (plain.model, *plain.edges)]
    return max(gains) < _MAX_GAIN_SPREAD * min(gains)


def worst_case(
    plain: IdentifiedModel, full: IdentifiedModel, stored_s: float, old_kc: float | None
) -> Model:
    """Returns the worst process that samples which show only the gain could hide.

    It is the FOPDT model with the longest dead time of any uncertainty set, plus two samples, taken
    out of its time constant. On a slow process, the dead time is also long enough to keep Kc near
    twice the present one at most.
    """
    plant = reduced(plain.model, lags_kept=1)
    uncertainty_set = (plain.model, *plain.uncertainty_set, *full.uncertainty_set)
    delay_s = (
        max(reduced(each, lags_kept=1).delay_s for each in uncertainty_set) + _MAX_SKEW * stored_s
    )
    if old_kc:
        of_the_gain_s = _TYPICAL_LOOP_GAIN * plant.lag_s / (plant.gain * _MAX_GROWTH * old_kc)
        delay_s = max(delay_s, min(of_the_gain_s, plant.delay_s + plant.lag_s))
    if not plain.model.den[-1]:
        return Model((plant.gain / plant.lag_s,), (1.0, 0.0), delay_s)
    lag_s = max(plant.lag_s + plant.delay_s - delay_s, delay_s / 20)
    return Model((plant.gain,), (lag_s, 1.0), delay_s)
