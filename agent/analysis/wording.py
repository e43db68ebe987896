"""Puts what an analysis found into words."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta

from agent.analysis.overview import Overview
from agent.core.recording import FeedForward, MoveKind, POnlyStep, ProcessParameters, Recording
from agent.core.remedies import Option
from agent.lti.settings import Settings
from agent.presentation.numbers import duration, figure, percent, seconds
from agent.presentation.settings import in_ideal_form
from agent.tuning.rules.overshoot import VALID_OVERSHOOT

_LONG_RECORDING_S = 6 * 3600
ASSUMED_SECONDS = "That takes the file's times as seconds."
NO_CLEAR_LOAD = (
    "The measured load has no clear effect on PV in this recording, so there is no feed-forward. "
    "Record a time in which it changes more."
)
LIKE_A_SETPOINT = (
    "PV settles at the very values of the output's column. If that is the setpoint, these "
    f"settings are wrong: name the controller's output with {Option('op')}."
)
_MOVES = {
    MoveKind.SETPOINT: ("setpoint move", "setpoint moves"),
    MoveKind.OUTPUT: ("output step", "output steps"),
    MoveKind.RELAY: ("relay switch", "relay switches"),
    MoveKind.TO_AUTO: ("switch to auto", "switches to auto"),
}


def facts_of(recording: Recording, old: Settings | None) -> Iterator[tuple[str, str]]:
    """Yields a label and a sentence for each finding.

    `old` are the controller's implied settings.
    """
    since = f", from {recording.started_at}" if recording.started_at else ""
    pace = f"{recording.rows:,} rows, every {duration(recording.sample_time_s)}"
    yield "Samples", f"{pace}, over {duration(recording.duration_s)}{since}."
    yield from _facts_of_the_segments(recording)
    if recording.plant:
        way = "rises" if recording.action == "reverse" else "falls"
        yield "Action", f"PV {way} with the output ({recording.action} action)."
    if old:
        yield "Controller", f"The output follows about {in_ideal_form(old)}."
    if recording.p_only_step:
        yield "P-only step", _step(recording.p_only_step)
    if recording.load:
        yield "Measured load", f"It reaches PV with {_model(recording.load)}."
    if recording.feed_forward:
        yield "Feed-forward", _feed_forward(recording.feed_forward)


def _facts_of_the_segments(recording: Recording) -> Iterator[tuple[str, str]]:
    for segment in recording.parts:
        counts = Counter(segment.moves)
        moves = ", ".join(f"{n} {_MOVES[kind][n > 1]}" for kind, n in counts.items())
        span = f"from {_position(segment.start_s)} to {_position(segment.end_s)}"
        if recording.started_at and recording.duration_s > _LONG_RECORDING_S:
            start = datetime.fromisoformat(recording.started_at) + timedelta(0, segment.start_s)
            span += f" ({start:%Y-%m-%d %H:%M})"
        own = f": {_model(segment.plant)}" if segment.plant and len(recording.parts) > 1 else ""
        yield "Used" if segment.used else "Not used", f"{moves}, {span}{own}."
    if (
        recording.parts
        and (more := recording.moves - sum(len(e.moves) for e in recording.parts)) > 0
    ):
        yield "Not fitted", f"{more:,} more of the {recording.moves:,} moves."
    if recording.models_agree is not None:
        agree = "They agree: one model suits all that were used."
        yield "Models", agree if recording.models_agree else "They differ by more than chance."
    if points := recording.operating_points:
        gains = [point.gain for point in points]
        each = (f"{figure(p.gain, 2)} at output {p.op:.3g} and PV {p.pv:.3g}" for p in points)
        yield "Gain", f"It varies by a factor of {max(gains) / min(gains):.1f}: {'; '.join(each)}."


def _model(plant: ProcessParameters) -> str:
    parts = [f"gain {figure(plant.gain)}{' a second (integrating)' * plant.integrating}"]
    if plant.lags_s:
        *first, last = (duration(lag_s, 2) for lag_s in plant.lags_s)
        lags = f"{', '.join(first)} and {last}" if first else last
        parts.append(f"time constant{'s' * (len(plant.lags_s) > 1)} {lags}")
    if plant.lead_s:
        kind = "lead" if plant.lead_s > 0 else "inverse response"
        parts.append(f"{kind} {duration(abs(plant.lead_s), 2)}")
    if plant.delay_s is not None:
        parts.append(f"dead time {duration(plant.delay_s, 2)}")
    return ", ".join(parts)


def _feed_forward(found: FeedForward) -> str:
    add = f"Add {figure(found.gain)} times the load's change to the output"
    leaves = f"That should leave {percent(found.iae_ratio)} of the IAE after a step of the load"
    if not (found.lead_s or found.lag_s or found.delay_s):
        return f"{add}. {leaves}, and a lead-lag would do no better."
    delay = f", after a dead time of {duration(found.delay_s)}" if found.delay_s else ""
    return (
        f"{add}, through a lead of {duration(found.lead_s)} and a lag of {duration(found.lag_s)}"
        f"{delay}. {leaves}. A static gain of {figure(found.static_gain)} would leave "
        f"{percent(found.static_iae_ratio)}."
    )


def warnings_of(overview: Overview) -> Iterator[str]:
    """Yields a warning for each problem that shows without a model."""
    if cycle := overview.oscillation:
        cause = (
            "Its shape is far from a sine, so the valve likely sticks."
            if overview.stiction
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
            "as a historian draws them between the values that it stored. An export of raw values "
            "would show more."
        )
    if overview.controller_has_changed:
        yield "The controller's settings change in the recording, so check the old ones."


def late_output(late_s: float) -> str:
    """Returns the warning for an output that was not logged in step with PV."""
    return (
        f"The output is logged {duration(abs(late_s))} {'later' if late_s > 0 else 'earlier'} than "
        "PV, as the controller's law shows. The analysis has corrected that. Check the time "
        "stamps of these tags."
    )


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
