"""Reports what an analysis found: as the result's `recording`, and in words."""

from collections import Counter
from collections.abc import Iterator

from agent.analysis.evaluation import Conclusion, Evaluation
from agent.analysis.overview import Overview
from agent.core.findings import Findings
from agent.core.recording import MoveKind, POnlyStep, ProcessParameters, Recording, SegmentSummary
from agent.core.remedies import Option
from agent.lti.margins import ultimate_point
from agent.lti.settings import Settings
from agent.lti.time_constants import time_constant_form
from agent.presentation.numbers import duration, figure, percent, seconds
from agent.presentation.settings import in_ideal_form
from agent.trends.trend import Trend
from agent.tuning.rules.overshoot import VALID_OVERSHOOT

_ACTIONS: dict[float | None, str] = {1.0: "reverse", -1.0: "direct"}

LIKE_A_SETPOINT = (
    "PV settles at the very values of the output's column. If that is the setpoint, these "
    f"settings are wrong: name the controller's output with {Option('op')}."
)
_MOVES = {
    MoveKind.SETPOINT: ("setpoint move", "setpoint moves"),
    MoveKind.OUTPUT: ("output step", "output steps"),
    MoveKind.RELAY: ("relay switch", "relay switches"),
}


def recording_of(
    trend: Trend, overview: Overview, conclusion: Conclusion | None, sign: float | None
) -> Recording:
    """Builds the `recording` of a result."""
    tried, used = (conclusion.all, conclusion.used) if conclusion else ([], [])
    faults = (each.fit.identified.valve_fault for each in used or tried)
    return Recording(
        len(trend.time_s),
        float(trend.time_s[-1]),
        overview.sampling.sample_s,
        overview.sampling.scan_s,
        trend.started_at,
        dict(trend.columns),
        trend.notes,
        len(overview.moves),
        tuple(_segment_summary(trend, each, any(each is one for one in used)) for each in tried),
        _ACTIONS.get(sign),
        _process_parameters(used[0], overview.sampling.scan_s) if used else None,
        overview.step,
        overview.oscillation,
        overview.saturation,
        next(filter(None, faults), None),
    )


def _segment_summary(trend: Trend, evaluation: Evaluation, is_used: bool) -> SegmentSummary:
    segment, time_s = evaluation.fit.segment, trend.time_s
    kinds = tuple(move.kind for move in segment.moves)
    return SegmentSummary(
        float(time_s[segment.start]), float(time_s[segment.end - 1]), kinds, is_used
    )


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


def facts_of(recording: Recording, old: Settings | None) -> Iterator[tuple[str, str]]:
    """Yields a label and a sentence for each finding.

    `old` are the controller's implied settings.
    """
    since = f", from {recording.started_at}" if recording.started_at else ""
    pace = f"{recording.rows:,} rows, every {duration(recording.sample_time_s)}"
    yield "Samples", f"{pace}, over {duration(recording.duration_s)}{since}."
    for segment in recording.parts:
        counts = Counter(segment.moves)
        moves = ", ".join(f"{n} {_MOVES[kind][n > 1]}" for kind, n in counts.items())
        span = f"from {_position(segment.start_s)} to {_position(segment.end_s)}"
        yield "Used" if segment.used else "Not used", f"{moves}, {span}."
    if recording.plant:
        way = "rises" if recording.action == "reverse" else "falls"
        yield "Action", f"PV {way} with the output ({recording.action} action)."
    if old:
        yield "Controller", f"The output follows about {in_ideal_form(old)}."
    if recording.p_only_step:
        yield "P-only step", _step(recording.p_only_step)


def warnings_of(overview: Overview) -> Iterator[str]:
    """Yields a warning for each problem that shows without a model."""
    if cycle := overview.oscillation:
        cause = (
            "Its shape is far from a sine, so the valve likely sticks."
            if cycle.looks_like_stiction
            else "Too tight a tuning, or another loop's cycle, would do that."
        )
        yield (
            f"PV oscillates by +/-{cycle.amplitude:.2g} with a period of "
            f"{duration(cycle.period_s)}, from {_position(cycle.start_s)} to "
            f"{_position(cycle.end_s)}. {cause}"
        )
    if clipped := overview.saturation:
        limits = " and ".join(f"{limit:g}" for limit in clipped.limits)
        yield f"The output is saturated, at {limits}, for {duration(clipped.duration_s)} in all."
    if overview.sampling.is_interpolated:
        yield (
            f"PV lies on straight lines, about {duration(overview.sampling.stored_s, 2)} long, "
            "as a historian's compression leaves it. An export of raw values would show more."
        )
    if overview.controller_has_changed:
        yield "The controller's settings change in the recording, so check the old ones."


def unknown_dead_time(allowed_s: float, stored_s: float) -> str:
    """Returns the warning for settings that rest on the gain alone."""
    return (
        "The data gives the process gain, but not the dead time. These settings are cautious: "
        f"they allow for up to {duration(allowed_s)} of it. For better ones, record an output step "
        f"in manual, sampled faster than every {duration(stored_s)}."
    )


def _position(time_s: float) -> str:
    """Words a time in the recording in seconds, the unit in which the user picks a stretch."""
    return seconds(time_s, 4)


def _step(step: POnlyStep) -> str:
    start = f"At {_position(step.at_s)}, Kc0 {figure(step.kc0)} (ideal form)"
    low, high = VALID_OVERSHOOT
    if step.features is None:
        return f"{start} gave no overshoot. The overshoot rule needs a higher gain."
    seen = (
        f"{start} overshot by {percent(step.features.overshoot)} after "
        f"{duration(step.features.tp_s)}, with b {step.features.b:.2f}."
    )
    if step.settings:
        return f"{seen} The overshoot rule gives {in_ideal_form(step.settings)}."
    if step.is_clipped:
        return f"{seen} The output was at its limit too long for the overshoot rule."
    gain = "higher" if step.features.overshoot < low else "lower"
    return f"{seen} The overshoot rule needs {percent(low)} to {percent(high)}, so a {gain} gain."
