"""Runs `bumpless check`, and prints what it found about each loop."""

import asyncio
import math
from collections.abc import Iterator
from pathlib import Path

from agent.cli import output
from agent.cli.columns import print_columns
from agent.commissioning.check import Inspection, check
from agent.commissioning.plan import Plan
from agent.commissioning.timing import Latency, PvUpdates
from agent.core.samples import Sample
from agent.presentation.numbers import duration, figure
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
        output.say(f"Ready. {_noise_text(found)}", "green")
        if plan := found.plan:
            output.say("A test with `bumpless tune` would:")
            for line in _plan_lines(found, plan):
                output.say(f"  - {line}")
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


def _noise_text(found: Inspection) -> str:
    if (baseline := found.precheck.baseline) is None:
        return "At this sample time, noise and steadiness are judged only when a test starts."
    return f"The PV's noise is {baseline.pv.noise_sd:.2g}."


def _plan_lines(found: Inspection, plan: Plan) -> Iterator[str]:
    loop, baseline = found.block.loop, found.precheck.baseline

    def of_pv(size: float, sign: str = "") -> str:
        return f"{size:{sign}.3g} {loop.units}".rstrip()

    if found.mode == "cascade":
        yield "take the loop out of cascade, which leaves its master without effect;"
    if plan.max_sp_move:
        first = f", first by {of_pv(baseline.first_step, '+')}" if baseline else ""
        yield "keep the loop in auto, with the integral action off and the gain varied;"
        yield f"step the setpoint by up to {of_pv(plan.max_sp_move)}{first};"
    else:
        yield "put the loop in manual, and leave the setpoint where it is;"
        yield f"step the output until PV has moved by up to about {of_pv(loop.limits.max_step)};"
    move = f"move the output by up to {figure(plan.max_op_move)} from where it is"
    if plan.is_op_move_enforced:
        yield f"{move}, and stop if it goes further;"
    else:
        yield f"{move}, or more if the noise needs it (limits.max_op_move sets a firm bound);"
    yield f"{_duration_text(plan)};"
    yield "put everything back as it was, and only then propose new settings."


def _duration_text(plan: Plan) -> str:
    limit = duration(plan.max_duration_s)
    if plan.duration_s is None:
        return f"take at most {limit} (nothing tells yet how fast this loop is)"
    basis = {"earlier-run": "its last test", "integral-time": "the integral time alone"}
    judged = f"judging by {basis[plan.duration_basis or '']}"
    low_s, high_s = plan.duration_s
    if low_s >= plan.max_duration_s:
        return f"stop after {limit}, which is too soon, {judged}: raise limits.max_duration_s"
    if high_s >= plan.max_duration_s:
        return f"take from about {duration(low_s, 2)} to its limit of {limit}, {judged}"
    return (
        f"take about {duration(low_s, 2)} to {duration(high_s, 2)}, {judged}, or longer if the "
        f"load wanders, but never over {limit}"
    )
