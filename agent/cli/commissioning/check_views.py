"""What `check` found, for a person and for a script."""

import math
from dataclasses import asdict

from agent.cli import output
from agent.cli.commissioning.columns import print_columns
from agent.commissioning.inspection import Inspection, default_method
from agent.commissioning.timing import Latency, PvUpdates
from agent.controller.tags import SETTING_TAGS
from agent.core.request import Method
from agent.core.samples import Sample, Values
from agent.lti.settings import Settings

_WRITABLE = {True: "yes", False: "NO", None: "?"}


def json_of(found: Inspection) -> dict[str, object]:
    surveyed, sample, settings = found.precheck, found.precheck.sample, _settings(found)
    return {
        "loop": found.block.name,
        "ready": not surveyed.problems,
        "problems": [{"reason": stop.reason, "message": str(stop)} for stop in surveyed.problems],
        "hints": [asdict(hint) for hint in found.hints],
        "warnings": found.warnings,
        "tags": sample and _finite(sample.values),
        "raw": sample and _finite(sample.raw),
        "writable": sample and found.writable,
        "mode": _mode_name(found),
        "settings": settings and _finite(asdict(settings)),
        "latency": found.latency and asdict(found.latency),
        "pv_updates": found.pv_updates and asdict(found.pv_updates),
        "noise": surveyed.baseline and surveyed.baseline.pv.noise_sd,
        "first_step": surveyed.baseline and surveyed.baseline.first_step,
    }


def show(found: Inspection) -> None:
    block, surveyed = found.block, found.precheck
    output.say(f"{block.name}: {block.loop.profile.name} at {block.device}", "bold")
    if sample := surveyed.sample:
        _show_values(found, sample)
    if found.latency:
        output.say(_latency_told(found.latency))
    if found.pv_updates:
        output.say(_updates_told(found.pv_updates))
    for problem in surveyed.problems:
        output.say(f"Not ready: {problem}", "red")
    for hint in found.hints:
        output.say(f"Hint: {hint.message}", "yellow")
    for warning in found.warnings:
        output.say(f"Warning: {warning}", "yellow")
    if not surveyed.problems:
        output.say(f"Ready. {_outlook(found)}", "green")
    output.say("")


def _show_values(found: Inspection, sample: Sample) -> None:
    can_tell = any(can is not None for can in found.writable.values())
    rows = [
        [tag, _number(sample.raw[tag]), _value(found, sample, tag)]
        + [_WRITABLE[found.writable[tag]] if tag in found.writable else ""] * can_tell
        + [str(address)]
        for tag, address in found.block.addresses.items()
    ]
    print_columns(["Tag", "Raw", "Value", *["Writable"] * can_tell, "Address"], rows)
    output.say("")
    if (settings := _settings(found)) and (mode := _mode_name(found)):
        named = output.ideal_form(settings, sample.values).items()
        shown = ", ".join(f"{name} {value}" for name, value in named)
        output.say(f"In {mode}, with {shown} in the ideal form.")


def _value(found: Inspection, sample: Sample, tag: str) -> str:
    return (_mode_name(found) if tag == "mode" else None) or _number(sample[tag])


def _number(value: float) -> str:
    if math.isnan(value):
        return "bad"
    return f"{value:.0f}" if value == int(value) and abs(value) < 2**32 else f"{value:.6g}"


def _mode_name(found: Inspection) -> str | None:
    sample = found.precheck.sample
    if sample is None or "mode" in sample.faults:
        return None
    return found.block.profile.mode_name(sample.values)


def _settings(found: Inspection) -> Settings | None:
    sample = found.precheck.sample
    if sample is None or any(tag in sample.faults for tag in SETTING_TAGS):
        return None
    return found.block.profile.from_native(sample.values)


def _finite(values: Values) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _latency_told(latency: Latency) -> str:
    median_ms, most_ms = 1000 * latency.median_s, 1000 * latency.most_s
    return f"A reading takes {median_ms:.1f} ms; the slowest took {most_ms:.1f} ms."


def _updates_told(updates: PvUpdates) -> str:
    if updates.period_s is None:
        seen = "changed once" if updates.changes else "did not change"
        return f"PV {seen} in {updates.watched_s:.1f} s, so its update rate is not known."
    or_sooner = ", or more often" * updates.is_upper_bound
    return f"PV has a new value every {updates.period_s:.2g} s{or_sooner}."


def _outlook(found: Inspection) -> str:
    if (baseline := found.precheck.baseline) is None:
        return "At this sample time, noise and steadiness are judged only when a test starts."
    step, noise_sd = baseline.first_step, baseline.pv.noise_sd
    if default_method(found.block.loop) is not Method.AUTO:
        return f"The PV's noise is {noise_sd:.2g}."
    return f"The PV's noise is {noise_sd:.2g}; a test would first move the setpoint by {step:+.3g}."
