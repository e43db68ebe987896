"""Makes other settings from a stored run, without even connecting to the plant."""

from collections.abc import Sequence
from dataclasses import replace

from agent.controller.grid import Grid
from agent.controller.profile import Profile
from agent.core.goals import GoalKind
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.request import Choices, Method, Request
from agent.core.results import Result
from agent.identification.proposer import Proposer
from agent.runtime import messages
from agent.runtime.jobs.other_points import joined
from agent.runtime.jobs.same_loop import as_measured, check_same_loop, check_same_meaning
from agent.site.loop_setup import setup_text
from agent.site.schema import Loop
from agent.store.runs import Runs, StoredRun, new_run_id
from agent.tuning.proposal import asked_for, findings_in, live_proposal, with_findings


def retune(
    runs: Runs, source: StoredRun, loop: Loop, choices: Choices, also: Sequence[StoredRun] = ()
) -> Result:
    """Stores a new proposal as a run of its own, which also suits the points of the other runs."""
    try:
        for each in (source, *also):
            messages.check_it_is_no_valve_test(each)
        warnings = check_same_loop(runs, source, loop)
        result = proposal_from(joined(runs, source, also, loop), loop, choices, warnings)
    except Stop as stop:
        return refusal(source, stop)
    store_retune(runs, source, loop, result)
    return result


def refusal(source: StoredRun, stop: Stop) -> Result:
    return _blank(source).stopped(Outcome.REFUSED, stop, messages.UNTOUCHED)


def store_retune(runs: Runs, source: StoredRun, loop: Loop, result: Result) -> None:
    assert result.run
    runs.add(replace(source, id=result.run, result=result.as_json(), setup=setup_text(loop)))


def retune_request(stored: Result, choices: Choices) -> Request:
    """Completes the choices for a run. A recording's model stands in for any test."""
    method = None if stored.recording else Method(stored.method or "")
    return replace(choices, method=method).request()


def _blank(source: StoredRun) -> Result:
    return Result(loop=source.loop, method=source.method, source_run=source.id)


def proposal_from(
    source: StoredRun, loop: Loop, choices: Choices, warnings: Sequence[str] = ()
) -> Result:
    """Returns a proposal without storing it. Raises Stop if the findings rule the choices out.

    `warnings` concern the test, and so stay with every later retune of it.
    """
    blank = _blank(source)
    stored = Result.from_json(source.result) if source.result else blank
    # Only the server could tell which of its nodes are integers.
    resolution = stored.proposal.resolution if stored.proposal else {}
    seen = {tag: Grid(step) for tag, step in resolution.items()}
    profile = Profile(as_measured(stored, loop), seen | Profile(loop).grids)
    if (findings := findings_in(stored, profile.loop)) is None:
        raise Stop(
            Reason.NO_PROPOSAL,
            f"run {source.id} measured nothing that settings can be made from.",
            f"{Action('history')} shows the runs that did.",
        )
    request = retune_request(replace(stored, method=source.method), choices)
    check_same_meaning(stored, loop)
    findings = findings.warned(*(each for each in warnings if each not in findings.warnings))
    result = with_findings(asked_for(blank, request), findings, profile.loop)
    result = replace(
        result, run=new_run_id(), source_run=stored.source_run or source.id, old=stored.old
    )
    if stored.recording:
        proposer = Proposer.of_a_recording(stored, findings, profile)
        findings = proposer.findings_for(request)
        old = replace(stored.old, native=stored.old.native or proposer.present())
        result = replace(result, method=source.method, recording=stored.recording, old=old)
    base = stored.native if request.own else None
    result = live_proposal(result, findings, request, profile, "The plant was not touched.", base)
    result = result.warned(*_of_another_goal(stored, request, result))
    return replace(result, old=stored.old)  # A recording's old tags stay unread until its apply.


def _of_another_goal(stored: Result, request: Request, result: Result) -> list[str]:
    """Returns a warning if the goal has changed though none was asked for."""
    was, now = stored.goal, result.goal
    if request.goal.kind or request.own or not was or was.kind in (GoalKind.LOAD, now and now.kind):
        return []
    options = " ".join(str(Option(*each)) for each in (("goal", was.kind), *was.stated.items()))
    return [
        f"Run {stored.run} was for the {was.kind} goal, and these settings are not, since a retune "
        f"takes over no option. To keep that goal, add {options}."
    ]
