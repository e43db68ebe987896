"""Says in words what a recording showed."""

import math
from collections import Counter
from collections.abc import Iterator

from agent.analysis.overview import Overview
from agent.core.recording import MoveKind, POnlyStep, ProcessParameters, Recording
from agent.lti.settings import Settings
from agent.tuning.rules.overshoot import VALID_OVERSHOOT

LIKE_A_SETPOINT = (
    "PV settles at the very values of the output's column. If that is the setpoint, these "
    "settings are wrong: name the controller's output with --op."
)
_MOVES = {
    MoveKind.SETPOINT: ("setpoint move", "setpoint moves"),
    MoveKind.OUTPUT: ("output step", "output steps"),
    MoveKind.RELAY: ("relay switch", "relay switches"),
}


def facts_of(recording: Recording, old: Settings | None) -> Iterator[tuple[str, str]]:
    since = f", from {recording.started_at}" if recording.started_at else ""
    pace = f"{recording.rows:,} rows, every {recording.sample_time_s:.3g} s"
    yield "Samples", f"{pace}, over {_time(recording.duration_s)}{since}."
    for part in recording.parts:
        counts = Counter(part.moves)
        moves = ", ".join(f"{n} {_MOVES[kind][n > 1]}" for kind, n in counts.items())
        span = f"from {_time(part.start_s)} to {_time(part.end_s)}"
        yield "Used" if part.used else "Not used", f"{moves}, {span}."
    if recording.plant:
        yield "Plant", _plant(recording.plant, recording.action)
    if old:
        yield "Controller", f"The output follows about {_law(old)}."
    if recording.p_only_step:
        yield "P-only step", _step(recording.p_only_step)


def warnings_of(survey: Overview) -> Iterator[str]:
    if cycle := survey.oscillation:
        cause = (
            "Its shape is far from a sine, so the valve likely sticks."
            if cycle.looks_like_stiction
            else "Too tight a tuning, or another loop's cycle, would do that."
        )
        yield (
            f"PV oscillates by +/-{cycle.amplitude:.2g} with a period of {cycle.period_s:.3g} s, "
            f"from {_time(cycle.start_s)} to {_time(cycle.end_s)}. {cause}"
        )
    if clipped := survey.saturation:
        limits = " and ".join(f"{limit:g}" for limit in clipped.limits)
        yield f"The output is saturated, at {limits}, for {_time(clipped.duration_s)} in all."
    if survey.sampling.is_interpolated:
        yield (
            f"PV lies on straight lines, about {survey.sampling.stored_s:.2g} s long, as a "
            "historian's compression leaves it. An export of raw values would show more."
        )
    if survey.law_has_changed:
        yield "The controller's settings change in the recording, so check the old ones."


def unseen_delay(allowed_s: float, stored_s: float) -> str:
    return (
        f"The data gives the plant's gain, but not its delay. These settings are cautious: they "
        f"allow for up to {allowed_s:.3g} s of it. For better ones, record an output step in "
        f"manual, sampled faster than every {stored_s:.3g} s."
    )


def _time(time_s: float) -> str:
    return f"{time_s:.4g} s" if time_s < 1000 else f"{time_s:,.0f} s"


def _plant(plant: ProcessParameters, action: str | None) -> str:
    way = f"PV {'rises' if action == 'reverse' else 'falls'} with the output ({action} action)."
    if plant.integrating:
        figures = [f"Over this time it integrates, by {plant.gain:.3g} a second per output unit"]
    elif plant.gain < 0:
        figures = [f"It is unstable without control: gain {plant.gain:.3g}"]
    else:
        figures = [f"Gain {plant.gain:.3g}"]
    if plant.delay_s is None:
        return f"{way} {figures[0]}; the samples do not show its delay."
    figures += [f"lag {lag_s:.4g} s" for lag_s in plant.lags_s]
    if plant.lead_s:
        figures.append(
            f"{'lead' if plant.lead_s > 0 else 'inverse response'} {abs(plant.lead_s):.3g} s"
        )
    figures.append(f"delay {plant.delay_s:.3g} s")
    if not (plant.ku and plant.least_ku):
        return f"{way} {', '.join(figures)}."
    least = f" (or as low as {plant.least_ku:.3g})" * (plant.least_ku < 0.8 * plant.ku)
    return f"{way} {', '.join(figures)}. Ku {plant.ku:.3g}{least}, Tu {plant.tu_s:.3g} s."


def _law(old: Settings) -> str:
    parts = [f"Kc {old.kc:.3g}"]
    parts.append("no integral action" if math.isinf(old.ti_s) else f"Ti {old.ti_s:.3g} s")
    parts += [f"Td {old.td_s:.2g} s"] if old.td_s else []
    parts += [f"a setpoint weight of {old.b:.1g}"] if old.b != 1 else []
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def _step(step: POnlyStep) -> str:
    start, (low, high) = f"At {_time(step.at_s)}, Kc0 {step.kc0:.3g}", VALID_OVERSHOOT
    if step.features is None:
        return f"{start} gave no overshoot. The overshoot rule needs a higher gain."
    seen = (
        f"{start} overshot by {step.features.overshoot:.0%} after {step.features.tp_s:.3g} s, "
        f"with b {step.features.b:.2f}."
    )
    if step.settings:
        return f"{seen} The overshoot rule gives {step.settings}."
    if step.is_clipped:
        return f"{seen} The output was at its limit too long for the overshoot rule."
    gain = "higher" if step.features.overshoot < low else "lower"
    return f"{seen} The overshoot rule needs {low:.0%} to {high:.0%}, so a {gain} gain."
