"""Runs `bumpless check`, and prints what it found about each loop."""

import asyncio
import math
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from agent.cli import output
from agent.cli.check_summary import show_in_brief, show_summary
from agent.cli.columns import print_columns
from agent.commissioning.check import Inspection, check
from agent.commissioning.plan import Plan
from agent.commissioning.timing import Latency, PvUpdates
from agent.core.remedies import Action
from agent.core.samples import Sample
from agent.monitoring.wording import kind_words
from agent.presentation.numbers import duration, figure, sentence
from agent.presentation.settings import settings_summary
from agent.service.monitor.plan import AssessedLoop
from agent.service.recorded import recorded_health
from agent.site.loader import SiteFile
from agent.store.database import StoreError, timestamp

_WRITABLE = {True: "yes", False: "NO", None: "?"}
_MAX_IN_FULL = 10
_READY_MEANS = "Ready means only that a test can start, and not that a loop is healthy."


@output.with_clear_errors
def run_check(path: Path, loop: str | None, *, as_json: bool) -> int:
    site = SiteFile.load(path)
    findings = asyncio.run(check(site, loop))
    healths = _recorded_health(site, loop)
    if as_json:
        loops = [
            found.as_json() | {"health": _health_json(healths.get(found.block.name))}
            for found in findings
        ]
        output.print_json({"format": 1, "loops": loops})
    else:
        _show_all(findings, healths, path)
    return output.OK if all(found.is_ready for found in findings) else output.REFUSED


def _recorded_health(site: SiteFile, loop: str | None) -> dict[str, AssessedLoop]:
    try:
        return recorded_health(site, loop)
    except StoreError as error:  # A test needs no history, so the check still stands.
        output.say(
            f"Warning: no health is shown, since {error}. {error.remedy}", "yellow", stderr=True
        )
        return {}


def _health_json(assessed: AssessedLoop | None) -> dict[str, object] | None:
    if assessed is None:
        return None
    return {
        "status": assessed.health.status.value,
        "findings": [finding.kind.value for finding in assessed.health.findings],
        "at": timestamp(datetime.fromtimestamp(assessed.at_s, UTC)),
    }


def _show_all(findings: list[Inspection], healths: dict[str, AssessedLoop], path: Path) -> None:
    if len(findings) > 1:
        show_summary(findings, healths)
    if len(findings) <= _MAX_IN_FULL:
        for found in findings:
            show(found, healths.get(found.block.name))
    else:
        show_in_brief(findings, healths)
        output.say(f"{Action('check', (str(path), 'LOOP'))} shows one loop's tags, noise and test.")
    assess = Action("assess", (str(path),))
    if healths:
        output.say(f"{_READY_MEANS} {assess} has the evidence on health, and the next steps.")
    elif any(found.is_ready for found in findings):
        output.say(
            f"{_READY_MEANS} To find a sticking valve or a cycling loop, run "
            f"{Action('assess', ('FILE',))} on an export, or {assess} once "
            f"{Action('serve', (str(path),))} has recorded it."
        )


def show(found: Inspection, assessed: AssessedLoop | None = None) -> None:
    """Prints one loop's tags, timing, problems, hints and any recorded health."""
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
    _show_health(assessed)
    if found.is_ready:
        output.say(f"Ready. {_noise_text(found)}", "green")
        if plan := found.plan:
            output.say("A test with `bumpless tune` would:")
            for line in _plan_lines(found, plan):
                output.say(f"  - {line}")
    output.say("")


def _show_health(assessed: AssessedLoop | None) -> None:
    if assessed is None:
        return
    health, at = assessed.health, datetime.fromtimestamp(assessed.at_s).astimezone()
    style = "yellow" if health.findings else ""
    output.say(f"Health: {health.status}, as the service found at {at:%Y-%m-%d %H:%M}.", style)
    for finding in health.findings:
        output.say(f"  - {sentence(kind_words(finding.kind))}. {finding.message}", style)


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
    if found.is_crowded:
        return "Noise and steadiness were not judged, since its connection has many loops to read."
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
