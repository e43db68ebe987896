"""Assesses one loop: its data first, then its mode and saturation, and then its control in auto."""

from dataclasses import replace

import numpy as np

from agent.monitoring.availability import Availability, availability_of
from agent.monitoring.availability_findings import availability_findings
from agent.monitoring.control import ControlQuality, control_quality, cycle_of
from agent.monitoring.control_findings import control_findings
from agent.monitoring.diagnosis import Cause
from agent.monitoring.even_samples import EvenSamples, evenly_sampled
from agent.monitoring.findings import (
    FindingKind,
    HealthFinding,
    HealthStatus,
    LoopHealth,
    status_for,
)
from agent.monitoring.recording import LoopFacts, LoopRecording
from agent.monitoring.travel import travel_finding, travel_metrics
from agent.monitoring.windows import MIN_POINTS
from agent.presentation.numbers import duration, percent

# A loop is called good only after this long, and this many reset times, in auto.
_MIN_GOOD_S, _MIN_GOOD_RESET_TIMES = 900.0, 5
# Without a cycle, no cause is named in fewer.
_MIN_RESET_TIMES = 3
# A reset time too long for that in a shift is next to no integral action.
_MAX_NEEDED_S = 8 * 3600.0
_MIN_PROBABILITY_OF_NO_FAULT = 0.4
_PERCENT_RANGE = (-10.0, 110.0)


def health_of(recording: LoopRecording) -> LoopHealth:
    """Returns what one loop's recording shows of its health."""
    facts = recording.facts
    health = LoopHealth(recording.name, HealthStatus.UNKNOWN, {}, (), recording.notes, facts)
    if len(recording.time_s) < 3:
        return replace(health, notes=health.notes or ("Too little is recorded to judge the loop.",))
    samples = evenly_sampled(recording)
    state = availability_of(samples, facts)
    op_span = _op_span(state, facts)
    metrics = _metrics(samples, state) | travel_metrics(samples, state, op_span)
    findings = list(availability_findings(samples, state, facts))
    if quality := control_quality(samples, state, facts):
        metrics["stiction_probability"] = quality.probabilities[Cause.STICTION]
        # A short record of a slow loop holds a single transient, which could be anything.
        if quality.cycling or _in_auto_s(samples, state) >= _needed_s(quality, _MIN_RESET_TIMES):
            findings += control_findings(quality, facts, op_span)
        if op_span and not _is_cycling(findings) and (wear := travel_finding(metrics, op_span)):
            findings.append(wear)
        health = replace(health, cycle=cycle_of(quality, samples, state))
    findings.sort(key=lambda finding: -finding.severity)
    why_unknown = _why_not_good(samples, state, quality)
    status = HealthStatus.UNKNOWN if why_unknown else HealthStatus.GOOD
    notes = (why_unknown,) if why_unknown and (quality is None or not findings) else ()
    return replace(
        health,
        status=status_for(findings) if findings else status,
        metrics=metrics | _figures_of(findings),
        findings=tuple(findings),
        notes=(*health.notes, *notes),
    )


def _is_cycling(findings: list[HealthFinding]) -> bool:
    return any(each.kind is FindingKind.OSCILLATION for each in findings)


def _op_span(state: Availability, facts: LoopFacts) -> float | None:
    """Returns the output's range. If it is not given, it is 100 where that can be so."""
    if facts.op_limits:
        return facts.op_limits[1] - facts.op_limits[0]
    return (
        100.0
        if _PERCENT_RANGE[0] <= state.op.min() <= state.op.max() <= _PERCENT_RANGE[1]
        else None
    )


def _metrics(samples: EvenSamples, state: Availability) -> dict[str, float]:
    metrics = {
        "duration_s": len(samples.time_s) * samples.step_s,
        "sample_s": samples.step_s,
        "share_bad": float((state.bad | state.frozen).mean()),
    }
    is_valid, in_auto = state.in_auto | state.manual, state.in_auto
    if is_valid.any():
        metrics["share_normal_mode"] = float(in_auto.sum() / is_valid.sum())
        metrics["pv_sd"] = float(state.pv[is_valid].std())
        metrics["op_median"] = float(np.median(state.op[is_valid]))
    if in_auto.any():
        metrics["share_saturated"] = float(state.saturated.sum() / in_auto.sum())
        if state.sp is not None:
            metrics["error_sd"] = float((state.sp - state.pv)[in_auto].std())
    return metrics


def _figures_of(findings: list[HealthFinding]) -> dict[str, float]:
    evidence = {each.kind: each.evidence for each in findings}
    cycle, valve = evidence.get(FindingKind.OSCILLATION, {}), evidence.get(FindingKind.STICTION, {})
    found = {key: cycle[key] for key in ("period_s", "amplitude") if key in cycle}
    return found | ({"stiction_band": valve["band"]} if "band" in valve else {})


def _in_auto_s(samples: EvenSamples, state: Availability) -> float:
    return float(state.in_auto.sum()) * samples.step_s


def _needed_s(quality: ControlQuality, reset_times: int) -> float:
    ti_s = min((each.ti_s for each in quality.windows if each.ti_s), default=0.0)
    return min(reset_times * ti_s, _MAX_NEEDED_S)


def _why_not_good(
    samples: EvenSamples, state: Availability, quality: ControlQuality | None
) -> str | None:
    """Says why finding no fault would prove nothing."""
    if quality is None:
        return (
            f"The tuning and the valve are not judged. That takes {MIN_POINTS} samples in a row, "
            f"here {duration(MIN_POINTS * samples.step_s)}, in auto and with PV and the output "
            "moving."
        )
    in_auto_s = _in_auto_s(samples, state)
    if in_auto_s < (needed_s := max(_MIN_GOOD_S, _needed_s(quality, _MIN_GOOD_RESET_TIMES))):
        return (
            f"No fault shows, but {duration(in_auto_s)} in auto is too short for a loop of this "
            f"pace. Record at least {duration(needed_s, 2)}."
        )
    if quality.probabilities[Cause.NONE] < _MIN_PROBABILITY_OF_NO_FAULT:
        chance = percent(quality.probabilities[Cause.NONE])
        return (
            f"The loop does not move as a sound one does (probability {chance}), but no one cause "
            "is likely enough to name. Assess a longer time, with the setpoint and a step of it."
        )
    return None
