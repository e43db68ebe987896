"""Reports a loop that is not in control for too much of the time."""

from collections.abc import Iterator

import numpy as np

from agent.monitoring.availability import MAX_BAD, Availability
from agent.monitoring.even_samples import EvenSamples, Mask, runs_of
from agent.monitoring.findings import Confidence, FindingKind, HealthFinding
from agent.monitoring.recording import LoopFacts
from agent.presentation.numbers import duration, figure, listed, percent

# As shares of the time. The first two are the trade's usual limits.
_MAX_MANUAL, _MAX_SATURATED, _MAX_FROZEN = 0.10, 0.05, 0.02
_MIN_SAMPLES = 20


def availability_findings(
    samples: EvenSamples, state: Availability, facts: LoopFacts
) -> Iterator[HealthFinding]:
    """Yields a finding for each state that the loop spends too long in."""
    if len(samples.time_s) < _MIN_SAMPLES:
        return
    if state.is_unreliable(slice(None)):
        yield _bad_data(samples, state)
    if state.frozen.mean() > _MAX_FROZEN:
        yield _frozen(samples, state, facts)
    if state.manual.mean() > _MAX_MANUAL:
        yield _manual(samples, state, facts)
    if state.saturated.sum() > max(
        _MAX_SATURATED * state.in_auto.sum(), _MAX_FROZEN * len(state.pv)
    ):
        yield _saturated(samples, state)


def _longest(mask: Mask) -> slice:
    runs = runs_of(mask)
    return slice(*runs[np.diff(runs).argmax()].tolist())


def _finding(
    kind: FindingKind, words: tuple[str, str], is_sure: bool, mask: Mask, samples: EvenSamples
) -> HealthFinding:
    """Returns a finding that is the more severe, the more of the time it takes."""
    share, longest = float(mask.mean()), _longest(mask)
    count = longest.stop - longest.start
    margin = max(count // 2, _MIN_SAMPLES)
    shown = samples.time_s[max(longest.start - margin, 0) : longest.stop + margin]
    # A controller that acts on a wrong PV does harm; one that does not act only does no good.
    base = 0.4 if kind in (FindingKind.FROZEN, FindingKind.BAD_DATA) else 0.25
    return HealthFinding(
        kind,
        *words,
        Confidence.HIGH if is_sure else Confidence.MEDIUM,
        base + 0.5 * share**0.5,
        {"share": share, "longest_s": count * samples.step_s},
        (float(shown[0]), float(shown[-1])),
    )


def _of_the_time(mask: Mask) -> str:
    share = float(mask.mean())
    return f"{percent(share, 1 if share < 0.02 else 0)} of the time"


def _bad_data(samples: EvenSamples, state: Availability) -> HealthFinding:
    count = len(runs_of(state.spiked))
    parts = (
        (state.missing, f"values are bad or missing for {_of_the_time(state.missing)}"),
        (state.spiked, f"PV leaps far away and back {'once' if count == 1 else f'{count} times'}"),
        (state.dead, f"PV stays near zero as the output ramps, for {_of_the_time(state.dead)}"),
    )
    words = (
        f"The data are bad: {listed([text for mask, text in parts if mask.any()])}.",
        "Check that the line is open and the meter works."
        if state.dead.sum() > state.bad.sum() / 2
        else "Check the transmitter, its wiring and the link that logs it.",
    )
    is_sure = state.missing.mean() > MAX_BAD
    return _finding(FindingKind.BAD_DATA, words, bool(is_sure), state.bad, samples)


def _frozen(samples: EvenSamples, state: Availability, facts: LoopFacts) -> HealthFinding:
    rows = _longest(state.frozen)
    op_moves = bool(np.ptp(state.op[rows]))
    value = f"{figure(round(float(state.pv[rows.start]), 20), 4)} {facts.units}".rstrip()
    words = (
        f"PV is frozen for {_of_the_time(state.frozen)}. It stays at {value} for "
        f"{duration((rows.stop - rows.start) * samples.step_s)}, "
        f"{'while the output moves' if op_moves else 'and the output stands still too'}.",
        "Check the transmitter, its impulse lines and its range. Do not tune the loop until then."
        if op_moves
        else "Compare the value with the controller's own: the link that logs it may have stalled. "
        "If they agree, check the transmitter.",
    )
    return _finding(FindingKind.FROZEN, words, op_moves, state.frozen, samples)


def _manual(samples: EvenSamples, state: Availability, facts: LoopFacts) -> HealthFinding:
    is_known, share = samples.in_normal_mode is not None, _of_the_time(state.manual)
    words = (
        f"The loop is {'out of cascade' if facts.master else 'not in auto'} for {share}."
        if is_known
        else f"The loop seems to be in manual: its output is held for {share}.",
        "Ask the operators why. A loop is often left in manual because it controls badly."
        + ("" if is_known else " Export the mode too, since a gap or an override looks the same."),
    )
    return _finding(FindingKind.MANUAL, words, is_known, state.manual, samples)


def _saturated(samples: EvenSamples, state: Availability) -> HealthFinding:
    limit = float(np.median(state.op[_longest(state.saturated)]))
    is_known = samples.in_normal_mode is not None
    words = (
        f"The output is at a limit for {_of_the_time(state.saturated)}, longest at "
        f"{figure(limit)}." + ("" if is_known else " No mode is recorded, so it may be in manual."),
        "Check the valve's size, any bypass, the output's limits and the setpoint. No tuning gives "
        "a valve more range.",
    )
    return _finding(FindingKind.SATURATED, words, is_known, state.saturated, samples)
