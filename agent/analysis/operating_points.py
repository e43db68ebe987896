"""Finds how the process gain differs between the operating points of a recording."""

import numpy as np

from agent.analysis.conclusion import Conclusion, gains_at_one_frequency
from agent.analysis.evaluation import Evaluation
from agent.core.recording import LocalGain
from agent.identification.acceptance import MIN_GAIN_RATIO
from agent.identification.hypotheses import KNEES, TermKind
from agent.lti.time_constants import time_constant_form
from agent.trends.trend import Trend

_ENDS = (0.02, 0.98)


def operating_points(trend: Trend, conclusion: Conclusion) -> tuple[LocalGain, ...]:
    """Returns the gain of each segment and at both ends of a curve, if the gains differ."""
    if conclusion.best is None:
        return ()
    used = list(conclusion.used)
    scale = abs(time_constant_form(used[0].fit.identified.model).gain)
    # Over a short segment a static gain is uncertain, so they are compared at one frequency.
    gains = gains_at_one_frequency(used)
    points = [
        point
        for each, gain in zip(used, gains, strict=True)
        for point in _points_of(trend, each, scale * gain / gains[0], conclusion.models_agree)
    ]
    gains = [point.gain for point in points]
    differs = bool(points) and max(gains) > MIN_GAIN_RATIO * min(gains)
    return tuple(sorted(points, key=lambda point: point.op)) if differs else ()


def _points_of(
    trend: Trend, evaluation: Evaluation, highest: float, models_agree: bool | None
) -> list[LocalGain]:
    fit = evaluation.fit
    op, pv = trend.op[fit.segment.rows], trend.pv[fit.segment.rows]
    if slopes := _slopes_from_low_pv_to_high(evaluation):
        ends = np.quantile(fit.sign * op, _ENDS) * fit.sign, np.quantile(pv, _ENDS)
        return [
            LocalGain(float(at_op), float(at_pv), highest * slope)
            for at_op, at_pv, slope in zip(*ends, slopes, strict=True)
        ]
    middle = LocalGain(float(op.mean()), float(pv.mean()), highest)
    return [middle] if models_agree is False else []


def _slopes_from_low_pv_to_high(evaluation: Evaluation) -> list[float]:
    """Returns the gain at both ends of a segment over its highest, if it has a curve."""
    identified = evaluation.fit.identified
    record, fit = identified.record, identified.fit
    slopes = np.ones(2)
    for term, weights in zip(fit.terms, fit.term_weights, strict=True):
        if term.kind in (TermKind.CURVE, *KNEES):
            along = term.slopes(record, weights)
            slopes *= np.array([along[0], along[-1]]) / max(along)
    if record.pv is not record.measured_pv:
        curve = np.polynomial.Polynomial.fit(record.pv, record.measured_pv, 4).deriv()
        ends = np.clip(curve(np.quantile(record.pv, _ENDS)), *record.gain_factors[::-1])
        slopes *= ends / record.gain_factors[0]
    return slopes.tolist() if np.ptp(slopes) else []
