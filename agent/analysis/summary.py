"""What an analysis found, as the result's `recording` has it."""

from dataclasses import replace

import numpy as np

from agent.analysis.judge import Conclusion, Judged
from agent.analysis.overview import Overview
from agent.core.findings import Findings
from agent.core.recording import ProcessParameters, Recording, SegmentSummary
from agent.lti.margins import ultimate_point
from agent.trends.trend import Trend

_ACTIONS: dict[float | None, str] = {1.0: "reverse", -1.0: "direct"}


def recording_of(
    trend: Trend, survey: Overview, conclusion: Conclusion | None, sign: float | None
) -> Recording:
    tried, used = (conclusion.all, conclusion.used) if conclusion else ([], [])
    faults = (each.episode.identity.valve_fault for each in used or tried)
    return Recording(
        len(trend.time_s),
        float(trend.time_s[-1]),
        survey.sampling.sample_s,
        survey.sampling.scan_s,
        trend.started_at,
        dict(trend.columns),
        trend.notes,
        len(survey.moves),
        tuple(_part(trend, each, any(each is one for one in used)) for each in tried),
        _ACTIONS.get(sign),
        _plant(used[0], survey.sampling.scan_s) if used else None,
        survey.step,
        survey.oscillation,
        survey.saturation,
        next(filter(None, faults), None),
    )


def _part(trend: Trend, judged: Judged, is_used: bool) -> SegmentSummary:
    window, time_s = judged.episode.window, trend.time_s
    kinds = tuple(move.kind for move in window.moves)
    return SegmentSummary(
        float(time_s[window.start]), float(time_s[window.end - 1]), kinds, is_used
    )


def _plant(best: Judged, scan_s: float) -> ProcessParameters:
    assert isinstance(best.verdict, Findings) and best.verdict.model
    seen, integrating = best.verdict.model, not best.verdict.model.den[-1]
    plant = ProcessParameters(integrating, seen.num[-1] / seen.den[-1 - integrating])
    if best.unseen_delay_s:
        return plant
    lags_s = sorted((1 / abs(pole) for pole in np.roots(seen.den) if pole), reverse=True)
    points = [ultimate_point(each) for each in (seen, *best.verdict.uncertainty_set)]
    ku, tu_s = points[0] or (None, None)
    return replace(
        plant,
        lags_s=tuple(map(float, lags_s)),
        lead_s=seen.num[0] / seen.num[1] if len(seen.num) > 1 else None,
        delay_s=seen.delayed(-scan_s / 2).delay_s,
        ku=ku,
        tu_s=tu_s,
        least_ku=min((point[0] for point in points if point), default=None),
    )
