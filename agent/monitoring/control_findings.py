"""Reports a loop's oscillation and the likely cause of its trouble, with the next step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agent.core.remedies import Action, Option
from agent.lti.arrays import Array
from agent.monitoring.control import ControlQuality, DiagnosedWindow
from agent.monitoring.diagnosis import Cause
from agent.monitoring.findings import Confidence, FindingKind, HealthFinding
from agent.monitoring.recording import LoopFacts
from agent.presentation.numbers import duration, figure, percent

_MIN_PROBABILITY = 0.5
# A log shows a cycle's shape only if it resolves the third harmonic. If not, more is asked.
_POINTS_FOR_A_SHAPE, _MIN_PROBABILITY_WITHOUT_A_SHAPE = 6, 0.9
_MIN_PROBABILITY_OF_A_CYCLE = 0.7
_CONFIDENCES = ((0.95, Confidence.HIGH), (0.8, Confidence.MEDIUM), (0.0, Confidence.LOW))
# As shares of PV's range or value, and of the output's range: less harms nothing, more is large.
_NEGLIGIBLE, _LARGE = 0.0005, 0.02
_PERIODS_SHOWN = 8
_KINDS = {
    Cause.STICTION: (FindingKind.STICTION, 0.55),
    Cause.AGGRESSIVE: (FindingKind.AGGRESSIVE, 0.5),
    Cause.RESET: (FindingKind.TOO_MUCH_RESET, 0.45),
    Cause.EXTERNAL: (FindingKind.EXTERNAL_OSCILLATION, 0.25),
    Cause.SLUGGISH: (FindingKind.SLUGGISH, 0.25),
}
"""The kind of finding for each cause, and its severity when it is small."""
_CYCLING_CAUSES = (Cause.STICTION, Cause.AGGRESSIVE, Cause.RESET, Cause.EXTERNAL)
_CAUSE_WORDS = {
    Cause.STICTION: "the valve",
    Cause.AGGRESSIVE: "too much gain",
    Cause.RESET: "too much reset",
    Cause.EXTERNAL: "a periodic load",
}
_MANUAL_CHECK = (
    "To make sure of the cause, put the loop in manual for a few periods. If PV still oscillates, "
    "the cause is outside the loop; if not, it is the tuning or the valve."
)


@dataclass(frozen=True)
class _Statement:
    message: str
    advice: str
    evidence: dict[str, float]
    shown: slice


def control_findings(
    quality: ControlQuality, facts: LoopFacts, op_span: float | None
) -> Iterator[HealthFinding]:
    """Yields the likeliest cause, if it is likely enough, and any oscillation."""
    odds = quality.probabilities
    # A level is meant to be slow if it is to smooth a flow.
    causes = [c for c in _KINDS if c is not Cause.SLUGGISH or not facts.type.endswith("level")]
    cause, named = max(causes, key=lambda each: odds[each]), None
    tested = quality.clearest(cause)
    peak = tested.tests.peak
    lacks_a_shape = (
        cause is Cause.STICTION and peak.is_clear and peak.period_samples < _POINTS_FOR_A_SHAPE
    )
    needed = _MIN_PROBABILITY_WITHOUT_A_SHAPE if lacks_a_shape else _MIN_PROBABILITY
    if odds[cause] > needed and (size := _size(tested, facts, op_span)):
        kind, severity = _KINDS[cause]
        said = _STATEMENTS[cause](tested, facts)
        named = _finding(
            kind, said, odds[cause], severity + 0.3 * size * (2 * odds[cause] - 1), tested
        )
        yield named
    cycling = quality.cycling
    probability = min(sum(odds[each] for each in _CYCLING_CAUSES), 1.0)
    is_a_fault = probability >= _MIN_PROBABILITY_OF_A_CYCLE or (named and cause in _CYCLING_CAUSES)
    if cycling and is_a_fault and (size := _size(cycling, facts, op_span)):
        said = _oscillation(cycling, facts, quality, named)
        severity = 0.99 * named.severity if named else 0.35 + 0.3 * size
        yield _finding(FindingKind.OSCILLATION, said, probability, severity, cycling)


def _finding(
    kind: FindingKind,
    said: _Statement,
    probability: float,
    severity: float,
    tested: DiagnosedWindow,
) -> HealthFinding:
    confidence = next(each for least, each in _CONFIDENCES if probability >= least)
    is_a_cause = kind is not FindingKind.OSCILLATION
    if is_a_cause and confidence is Confidence.HIGH and tested.window.sp is None:
        confidence = Confidence.MEDIUM  # An unseen setpoint can give PV any shape.
    evidence = {"probability": probability} | said.evidence
    shown_s = tested.times_s(said.shown)
    return HealthFinding(kind, said.message, said.advice, confidence, severity, evidence, shown_s)


def _size(tested: DiagnosedWindow, facts: LoopFacts, op_span: float | None) -> float:
    """Returns how much the loop moves: 0 if by too little to matter, and towards 1 if by a lot."""
    signals, pv = tested.tests.signals, tested.window.pv
    pv_span = np.ptp(facts.pv_range) if facts.pv_range else 2 * np.abs(pv).mean()
    moved = max(signals.error_sd / float(pv_span), signals.op_sd / op_span if op_span else 0.0)
    return moved / (moved + _LARGE) if moved > _NEGLIGIBLE else 0.0


def _busiest(tested: DiagnosedWindow, points: float) -> slice:
    count = min(max(round(points), 100), len(tested.window.pv))
    sums = np.append(0.0, np.cumsum(np.abs(tested.tests.signals.error)))
    start = int(np.argmax(sums[count:] - sums[:-count]))
    return slice(start, start + count)


def _cycles(tested: DiagnosedWindow) -> slice:
    return _busiest(tested, _PERIODS_SHOWN * tested.tests.peak.period_samples)


def _period(tested: DiagnosedWindow) -> dict[str, float]:
    ti_s = tested.ti_s
    return {"period_s": tested.period_s} | ({"ti_s": ti_s} if ti_s else {})


def _oscillation(
    tested: DiagnosedWindow, facts: LoopFacts, quality: ControlQuality, named: HealthFinding | None
) -> _Statement:
    amplitude = f"{figure(tested.pv_amplitude, 2)} {facts.units}".rstrip()
    message = (
        f"PV oscillates by {amplitude} either way and the output by "
        f"{figure(tested.op_amplitude, 2)}, with a period of {duration(tested.period_s)}."
    )
    if not named:
        first, second, *_ = sorted(_CYCLING_CAUSES, key=lambda each: -quality.probabilities[each])
        message += f" The cause is unclear: {_CAUSE_WORDS[first]} or {_CAUSE_WORDS[second]}."
    evidence = {
        "period_s": tested.period_s,
        "amplitude": tested.pv_amplitude,
        "op_amplitude": tested.op_amplitude,
        "share_of_error_variance": tested.tests.peak.error_share,
    }
    return _Statement(message, _MANUAL_CHECK, evidence, _cycles(tested))


def _stiction(tested: DiagnosedWindow, _: LoopFacts) -> _Statement:
    valve, evidence = tested.tests.valve, {}
    message = "Stiction or backlash is suspected, from the way that PV and the output move."
    if valve.is_better:
        evidence = {
            "band": tested.band,
            "fit": valve.explained,
            "sound_fit": valve.explained_if_sound,
        }
        message = (
            f"Stiction or backlash is suspected, with a band of about {figure(tested.band, 2)} in "
            f"the output's units. Such a valve explains {percent(valve.explained)} of PV's "
            f"movement, and a sound one {percent(valve.explained_if_sound)}."
        )
    advice = (
        f"Measure it with {Action('valve-test')}, and have the valve repaired before you tune. "
        "Tuning only changes the period of such a cycle."
    )
    shown = _cycles(tested) if tested.tests.peak.is_clear else valve.rows
    return _Statement(message, advice, evidence, shown)


def _aggressive(tested: DiagnosedWindow, _: LoopFacts) -> _Statement:
    period = f" every {duration(tested.period_s)}" if tested.tests.peak.is_clear else ""
    return _Statement(
        f"The tuning seems too aggressive: the loop swings{period} in smooth waves that are slow "
        "to die down, as a loop near instability does.",
        f"Halve the gain for now, and then find new settings with {Action('tune')}.",
        _period(tested) if period else {},
        _cycles(tested),
    )


def _too_much_reset(tested: DiagnosedWindow, _: LoopFacts) -> _Statement:
    period = f" every {duration(tested.period_s)}" if tested.tests.peak.is_clear else ""
    against = (
        f", slowly against its reset time of {duration(tested.ti_s, 2)}" if tested.ti_s else ""
    )
    return _Statement(
        f"There seems to be too much reset for the gain: the loop swings{period}{against}, as a "
        "level does under integral action.",
        "Do not lower the gain, which makes this worse. Lengthen the reset time several times "
        f"over, or find new settings with {Action('tune')}; for a surge vessel, give "
        f"{Option('goal', 'level')}.",
        _period(tested) if period else {},
        _cycles(tested),
    )


def _external(tested: DiagnosedWindow, _: LoopFacts) -> _Statement:
    peak = tested.tests.peak
    is_by_sp = tested.tests.signals.has_sp and peak.sp_amplitude > peak.pv_amplitude / 2
    period = f" of {duration(tested.period_s)}" if peak.is_clear else ""
    return _Statement(
        f"An oscillation{period} seems to come from outside the loop, "
        f"{'through its setpoint' if is_by_sp else 'as a periodic load'}.",
        "Look at the loop that sets the setpoint. Tuning this one will not stop it."
        if is_by_sp
        else "Look upstream for a loop or a machine with this period. Tuning this loop will not "
        "stop it.",
        {"period_s": tested.period_s} if period else {},
        _cycles(tested),
    )


def _sluggish(tested: DiagnosedWindow, _: LoopFacts) -> _Statement:
    signals = tested.tests.signals
    lasting = _correlation_points(signals.error)
    lasting_s = lasting * tested.step_s
    seen = f"an error lasts for about {duration(lasting_s, 2)}, and " if signals.has_sp else ""
    return _Statement(
        f"The tuning seems sluggish: {seen}the output creeps where the process could follow a "
        "faster move.",
        f"Find new settings with {Action('tune')}, unless the loop is meant to be slow.",
        {"error_time_s": lasting_s} if signals.has_sp else {},
        _busiest(tested, 10 * lasting),
    )


def _correlation_points(error: Array) -> int:
    """Returns the lag at which the autocorrelation, without white noise, has fallen to 1 / e."""
    covariance = np.fft.irfft(np.abs(np.fft.rfft(error, 2 * len(error))) ** 2)[1 : len(error)]
    return int(np.argmax(covariance < covariance[0] / np.e)) + 1


_STATEMENTS = {
    Cause.STICTION: _stiction,
    Cause.AGGRESSIVE: _aggressive,
    Cause.RESET: _too_much_reset,
    Cause.EXTERNAL: _external,
    Cause.SLUGGISH: _sluggish,
}
