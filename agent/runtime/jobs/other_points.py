"""Gathers the operating points of further runs, for one setting that suits them all."""

from collections.abc import Sequence
from dataclasses import replace

from agent.core.findings import Findings, MeasuredPoint
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.results import OldSettings, Result
from agent.runtime.jobs.same_loop import as_measured, check_same_loop
from agent.site.schema import Loop
from agent.store.runs import Runs, StoredRun
from agent.tuning.operating_points import points_of
from agent.tuning.proposal import findings_in, with_findings


def joined(runs: Runs, source: StoredRun, others: Sequence[StoredRun], loop: Loop) -> StoredRun:
    """Returns the source with the others' points among its own, or raises Stop if one has none.

    Its old settings become the newest test's, since those are what the block is likely to hold.
    """
    if not others:
        return source
    stored, findings = _with_a_model(source, loop)
    own_test = stored.source_run or source.id
    points: dict[str, MeasuredPoint] = {point.run: point for point in findings.other_points}
    warnings, olds = list(findings.warnings), {own_test: stored.old}
    for other in others:
        if (other.loop, other.location) != (source.loop, source.location):
            seen = f"run {other.id} is of another loop or controller than run {source.id}."
            raise Stop(Reason.BAD_USAGE, seen, f"Give {Option('also')} runs of one loop.")
        check_same_loop(runs, other, loop)
        result, found = _with_a_model(other, loop)
        test = result.source_run or other.id
        if test == own_test and not found.other_points:
            seen = f"runs {source.id} and {other.id} rest on one and the same test."
            raise Stop(Reason.BAD_USAGE, seen, "Test the loop at another operating point.")
        points |= {point.run: point for point in points_of(found, test)}
        warnings += [f"Run {test}: {each}" for each in found.warnings if each not in warnings]
        olds[test] = result.old
    points.pop(own_test, None)
    findings = replace(findings, other_points=tuple(points.values()))
    result = with_findings(
        replace(stored, old=_newest(runs, source.loop, olds) or stored.old),
        replace(findings, warnings=tuple(dict.fromkeys(warnings))),
        as_measured(stored, loop),
    )
    return replace(source, result=result.as_json())


def _with_a_model(run: StoredRun, loop: Loop) -> tuple[Result, Findings]:
    result = Result.from_json(run.result or {})
    findings = findings_in(result, as_measured(result, loop))
    if not (findings and findings.is_trusted):
        raise Stop(
            Reason.BAD_USAGE,
            f"run {run.id} gave no model that settings can be designed on.",
            f"Test at that operating point with {Option('method', 'auto')} or step.",
        )
    return result, findings


def _newest(runs: Runs, loop: str, olds: dict[str, OldSettings]) -> OldSettings | None:
    in_order = (olds[run.id] for run in runs.newest_first(loop) if run.id in olds)
    return next((old for old in in_order if old.native), None)
