"""Runs `bumpless check`, and prints what it found about each loop."""

import asyncio
import math
from pathlib import Path

from agent.cli import output
from agent.cli.columns import print_columns
from agent.commissioning.check import Inspection, check, default_method
from agent.commissioning.timing import Latency, PvUpdates
from agent.core.request import Method
from agent.core.samples import Sample
from agent.presentation.settings import settings_summary
from agent.site.loader import SiteFile

_WRITABLE = {True: "yes", False: "NO", None: "?"}


@output.with_clear_errors
def run_check(path: Path, loop: str | None, *, as_json: bool) -> int:
    findings = asyncio.run(check(SiteFile.load(path), loop))
    if as_json:
        output.print_json({"format": 1, "loops": [found.as_json() for found in findings]})
    else:
        for found in findings:
            show(found)
    return output.OK if all(found.is_ready for found in findings) else output.REFUSED


def show(found: Inspection) -> None:
    """Prints one loop's tags, timing, problems and hints."""
    block = found.block
    output.say(f"{block.name}: {block.loop.profile.name} at {block.device}", "bold")
    if sample := found.precheck.sample:
        _show_values(found, sample)
    if found.latency:
        output.say(_latency_text(found.latency))
    if found.pv_updates:
        output.say(_updates_text(found.pv_updates))
    for problem in found.precheck.problems:
        output.say(f"Not ready: {problem}", "red")
    for hint in found.hints:
        output.say(f"Hint: {hint.message}", "yellow")
    for warning in found.warnings:
        output.say(f"Warning: {warning}", "yellow")
    if found.is_ready:
        output.say(f"Ready. {_first_step_text(found)}", "green")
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
    if (settings := found.settings) and (mode := found.mode):
        output.say(
            f"In {mode}, with {settings_summary(sample.values, settings, found.block.loop)}."
        )


def _value(found: Inspection, sample: Sample, tag: str) -> str:
    return (found.mode if tag == "mode" else None) or _number(sample[tag])


def _number(value: float) -> str:
    if math.isnan(value):
        return "bad"
    return f"{value:.0f}" if value == int(value) and abs(value) < 2**32 else f"{value:.6g}"


def _latency_text(latency: Latency) -> str:
    median_ms, max_ms = 1000 * latency.median_s, 1000 * latency.most_s
    return f"A reading takes {median_ms:.1f} ms; the slowest took {max_ms:.1f} ms."


def _updates_text(updates: PvUpdates) -> str:
    if updates.period_s is None:
        seen = "changed once" if updates.changes else "did not change"
        return f"PV {seen} in {updates.watched_s:.1f} s, so its update rate is not known."
    or_sooner = ", or more often" * updates.is_upper_bound
    return f"PV has a new value every {updates.period_s:.2g} s{or_sooner}."


def _first_step_text(found: Inspection) -> str:
    if (baseline := found.precheck.baseline) is None:
        return "At this sample time, noise and steadiness are judged only when a test starts."
    step, noise_sd = baseline.first_step, baseline.pv.noise_sd
    if default_method(found.block.loop) is not Method.AUTO:
        return f"The PV's noise is {noise_sd:.2g}."
    return f"The PV's noise is {noise_sd:.2g}; a test would first move the setpoint by {step:+.3g}."
