"""Gathers what an analysis found, as the result's `recording`."""

from agent.analysis.conclusion import Conclusion
from agent.analysis.evaluation import Evaluation
from agent.analysis.measured_load import LoadPath
from agent.analysis.operating_points import operating_points
from agent.analysis.overview import Overview
from agent.core.findings import Findings
from agent.core.recording import ProcessParameters, Recording, SegmentSummary
from agent.lti.margins import ultimate_point
from agent.lti.time_constants import time_constant_form
from agent.trends.trend import Trend

_ACTIONS: dict[float | None, str] = {1.0: "reverse", -1.0: "direct"}


def recording_of(
    trend: Trend, overview: Overview, conclusion: Conclusion | None, sign: float | None
) -> Recording:
    """Builds the `recording` of a result."""
    tried, used = (conclusion.all, conclusion.used) if conclusion else ([], ())
    best, scan_s = conclusion and conclusion.best, overview.sampling.scan_s
    fitted = (each.fit.identified for each in used or tried if each.shows_a_response)
    # Lines between stored values bend a response just as a faulty valve does.
    is_raw = not overview.sampling.is_interpolated
    faults = [each.valve_fault for each in fitted if is_raw]
    return Recording(
        len(trend.time_s),
        float(trend.time_s[-1]),
        overview.sampling.sample_s,
        scan_s,
        trend.started_at,
        dict(trend.columns),
        trend.notes,
        len(overview.moves),
        tuple(_summary(trend, each, any(each is one for one in used), scan_s) for each in tried),
        _ACTIONS.get(sign),
        _process_parameters(best, scan_s) if best else None,
        overview.step,
        overview.oscillation,
        overview.saturation,
        overview.stiction.fault if overview.stiction else next(filter(None, faults), None),
        conclusion.models_agree if conclusion else None,
        operating_points(trend, conclusion) if conclusion else (),
    )


def _summary(trend: Trend, evaluation: Evaluation, is_used: bool, scan_s: float) -> SegmentSummary:
    segment, time_s = evaluation.fit.segment, trend.time_s
    is_trusted = isinstance(evaluation.acceptance, Findings)
    return SegmentSummary(
        float(time_s[segment.start]),
        float(time_s[segment.end - 1]),
        tuple(move.kind for move in segment.moves),
        is_used,
        _process_parameters(evaluation, scan_s) if is_trusted else None,
    )


def load_parameters(path: LoadPath) -> ProcessParameters:
    """Gives a measured load's path as gain, time constants and dead time."""
    form = time_constant_form(path.model, drop_negligible=True)
    gain, lags_s = path.sign * form.gain, form.time_constants_s
    return ProcessParameters(bool(form.integrators), gain, lags_s, form.lead_s, form.dead_time_s)


def _process_parameters(best: Evaluation, scan_s: float) -> ProcessParameters:
    assert isinstance(best.acceptance, Findings) and best.acceptance.model
    seen = best.acceptance.model
    # The half scan of the block's hold is no part of the process.
    form = time_constant_form(seen.delayed(-scan_s / 2))
    if best.max_dead_time_s:
        return ProcessParameters(bool(form.integrators), form.gain)
    points = [ultimate_point(each) for each in (seen, *best.acceptance.uncertainty_set)]
    ku, tu_s = points[0] or (None, None)
    return ProcessParameters(
        bool(form.integrators),
        form.gain,
        lags_s=form.time_constants_s,
        lead_s=form.lead_s,
        delay_s=form.dead_time_s,
        ku=ku,
        tu_s=tu_s,
        least_ku=min((point[0] for point in points if point), default=None),
    )
