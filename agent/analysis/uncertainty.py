"""Widens the uncertainty set by what a recording cannot show, and a live test would go on to see.

That is half a sample of dead time, backlash that no reversal exposes, the response below a steady
cycle's frequency, and the whole dead time where the samples are too coarse for it.
"""

import math
from dataclasses import replace

import numpy as np

from agent.analysis.sampling import Sampling
from agent.analysis.segment_fits import SegmentFit
from agent.core.findings import Findings
from agent.core.recording import MoveKind
from agent.identification.acceptance import TYPICAL_BACKLASH
from agent.identification.identified_model import IdentifiedModel
from agent.identification.valve_models import band_crossings
from agent.lti.model import Model
from agent.tuning.rules.simc import reduced

# Factors on the gain: what takes Ms only from 1.7 to about 2, and the most that is allowed for.
_TOLERATED_GAIN_ERROR, _MAX_BACKLASH_FACTOR = 1.2, 3.0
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
    findings: Findings, fit: SegmentFit, sampling: Sampling, op_span: float
) -> Findings:
    """Adds models for the output's timing, hidden backlash and a cycle with no start."""
    model = fit.identified.model
    # The output may have moved at any time since the row before.
    later = model.delayed(sampling.stored_s - sampling.sample_s / 2)
    findings = _widened(findings, later)
    return _for_a_cycle_alone(_for_backlash(findings, fit, op_span), fit)


def _widened(findings: Findings, alternative: Model) -> Findings:
    return replace(findings, uncertainty_set=(*findings.uncertainty_set, alternative))


def _for_backlash(findings: Findings, fit: SegmentFit, op_span: float) -> Findings:
    """Allows for typical backlash, which passes for a lower gain unless the output reverses.

    It slows the settings where the output moved by under about 5 % of its range.
    """
    identified = fit.identified
    backlash, moved = TYPICAL_BACKLASH * op_span, float(np.ptp(identified.record.op))
    # A reversal counts by its share of the moves. Even a small one would expose a wider band.
    has_reversed = band_crossings(identified.record.op, moved / _MAX_BACKLASH_FACTOR) > 1
    if has_reversed and not fit.segment.warm_up:
        backlash = min(backlash, identified.undetected_backlash)
    factor = moved / max(moved - backlash, moved / _MAX_BACKLASH_FACTOR) / _TOLERATED_GAIN_ERROR
    if factor <= 1:
        return findings
    findings = _widened(findings, identified.model.scaled(factor))
    return findings.warned(
        f"The output moved by only {moved:.2g}, of a range taken as {op_span:g}. A little backlash "
        "in a valve would hide much of the process gain, so the settings allow for that."
    )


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
    gains = [float(np.abs(each.at(omega))[0]) for each in (plain.model, *plain.uncertainty_set)]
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
