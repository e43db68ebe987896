"""Other settings from a stored run. The plant is not touched, nor even connected to."""

from dataclasses import replace

from agent.controller.grid import Grid
from agent.controller.profile import Profile
from agent.reasons import Reason, Stop
from agent.runtime import messages, proposals
from agent.runtime.result import Outcome, Result
from agent.site.loop_setup import setup_text
from agent.site.schema import Loop
from agent.store.runs import Runs, StoredRun, new_run_id
from agent.tuning.request import Choices, Method


def retune(runs: Runs, source: StoredRun, loop: Loop, choices: Choices) -> Result:
    """A proposal is stored as a run of its own, and its source stays as it is."""
    try:
        result = proposal_from(source, loop, choices)
    except Stop as stop:
        return _blank(source).stopped(Outcome.REFUSED, stop, messages.UNTOUCHED)
    assert result.run
    runs.add(replace(source, id=result.run, result=result.as_json(), setup=setup_text(loop)))
    return result


def _blank(source: StoredRun) -> Result:
    return Result(loop=source.loop, method=source.method, source_run=source.id)


def proposal_from(source: StoredRun, loop: Loop, choices: Choices) -> Result:
    """Stores nothing. Raises Stop where the run's findings do not allow the choices."""
    blank = _blank(source)
    stored = Result.model_validate(source.result) if source.result else blank
    # Only the server could tell which of its nodes are integers.
    seen = {tag: Grid(step) for tag, step in stored.resolution.items()}
    profile = Profile(loop, seen | Profile(loop).grids)
    if (findings := proposals.findings_in(stored, profile.loop)) is None:
        raise Stop(
            Reason.NO_PROPOSAL,
            f"run {source.id} measured nothing that settings can be made from.",
            "`bumpless history` shows the runs that did.",
        )
    request = replace(choices, method=Method(source.method)).request()
    proposals.check_request(profile.loop, request, tests=False)
    assert stored.old_settings
    made = proposals.designed(findings, request, profile, stored.old_settings)
    result = proposals.with_findings(proposals.asked_for(blank, request), findings, profile.loop)
    result = result.updated(
        run=new_run_id(),
        source_run=stored.source_run or source.id,
        old_settings=stored.old_settings,
        old_native=stored.old_native,
    )
    return proposals.proposed(result, made, profile, "The plant was not touched.")
