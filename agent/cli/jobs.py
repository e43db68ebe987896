"""Runs the commands that work on a loop: tune, valve-test, retune, apply, rollback and recover."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from agent.cli import output
from agent.cli.documents import Documents
from agent.cli.process import on_stop_signal
from agent.cli.progress import live_trend, show_trend
from agent.core.reasons import Outcome, Reason
from agent.core.request import Choices
from agent.core.results import Result
from agent.runtime.status import Attendant, Status
from agent.service import recovery
from agent.service.jobs import ApplyOptions, SiteJobs, tune_request
from agent.service.reports import report_after
from agent.site.loader import SiteFile
from agent.store.audit import Actor
from agent.tuning.predictions import needs_override

# After these, the test's measurements still stand.
_FIXED_BY_A_RETUNE = (
    Reason.UNSAFE_SETTINGS,
    Reason.WRONG_RULE,
    Reason.NO_LIMIT_CYCLE,
    Reason.GOAL_UNREACHABLE,
)


@output.with_clear_errors
def run_tune(
    path: Path,
    loop: str,
    choices: Choices,
    relay_run: str | None,
    apply: bool,
    options: ApplyOptions,
    documents: Documents,
    *,
    as_json: bool,
) -> int:
    if options.allow_high_ms and not apply:
        return output.fail(Reason.BAD_USAGE, "--allow-high-ms needs --apply.", as_json)
    if options.verify and not apply:
        message = "--verify tries new settings in the controller, so it needs --apply."
        return output.fail(Reason.BAD_USAGE, message, as_json)
    request = tune_request(choices, relay_run)
    jobs = _jobs_on(path)
    jobs.site.loop(loop)
    documents.check(path)
    test = jobs.tune(loop, request, relay_run, options if apply else None)
    show_trend(test.trace, as_json)
    return _finish(jobs.site, test.result, documents, as_json)


@output.with_clear_errors
def run_valve_test(path: Path, loop: str, documents: Documents, *, as_json: bool) -> int:
    jobs = _jobs_on(path)
    jobs.site.loop(loop)
    documents.check(path)
    test = jobs.valve_test(loop)
    show_trend(test.trace, as_json)
    return _finish(jobs.site, test.result, documents, as_json)


@output.with_clear_errors
def run_retune(
    path: Path,
    run_id: str,
    choices: Choices,
    also: list[str],
    documents: Documents,
    *,
    as_json: bool,
) -> int:
    jobs = _jobs_on(path)
    documents.check(path)
    return _finish(jobs.site, jobs.retune(run_id, choices, also), documents, as_json)


@output.with_clear_errors
def run_apply(
    path: Path, run_id: str, options: ApplyOptions, documents: Documents, *, as_json: bool
) -> int:
    jobs = _jobs_on(path)
    documents.check(path)
    return _finish(jobs.site, jobs.apply(run_id, options), documents, as_json)


@output.with_clear_errors
def run_rollback(path: Path, loop: str, *, as_json: bool) -> int:
    jobs = _jobs_on(path, lambda *_: _uninterruptible())
    return _show(jobs.site, jobs.rollback(loop), as_json)


@output.with_clear_errors
def run_recover(path: Path, moved: bool, keep: str | None = None) -> int:
    site, actor = SiteFile.load(path), Actor.at_the_command_line()
    if keep is not None:
        try:
            output.say(recovery.keep(site, keep, actor))
        except recovery.StillRunningError as error:
            output.say(str(error), "red")
            return output.REFUSED
        return output.OK
    statuses = [output.OK]

    def show(outcome: Result | recovery.RecoveryProblem) -> None:
        if isinstance(outcome, Result):
            status = _show(site, outcome, as_json=False)
            statuses.append(output.OK if outcome.outcome is Outcome.ABORTED else status)
        else:
            output.say(outcome.message, "red")
            statuses.append(output.NOT_RESTORED if outcome.loop else output.REFUSED)

    done = recovery.recover(site, actor, moved=moved, on_outcome=show, guard=_uninterruptible)
    if done.found_nothing_open:
        output.say("No restore is open.")
    return max(statuses)


@contextmanager
def at_the_terminal(status: Status, abort: Callable[[], None]) -> Iterator[None]:
    """Shows a job's live trend, and has each stop signal abort it."""
    with on_stop_signal(abort), live_trend(status):
        yield


def _uninterruptible() -> AbstractContextManager[None]:
    return on_stop_signal(lambda: output.say("A restore cannot be interrupted.", stderr=True))


def _jobs_on(path: Path, attendant: Attendant = at_the_terminal) -> SiteJobs:
    return SiteJobs(SiteFile.load(path), Actor.at_the_command_line(), attendant)


def _finish(site: SiteFile, result: Result, documents: Documents, as_json: bool) -> int:
    """Prints the result, and only then writes the files, which thus cannot hold it back."""
    status = _show(site, result, as_json, next_step(site.path, result))
    documents = documents.with_the_comment_stored(site, result.run)
    documents.write(lambda: report_after(site, result), aloud=not as_json)
    return status


def _show(site: SiteFile, result: Result, as_json: bool, then: str = "") -> int:
    return output.report(result, as_json, then, loop=site.site.loops.get(result.loop or ""))


def next_step(path: Path, result: Result) -> str:
    """Returns the command that follows on a result, ready to be copied, or "" if none does."""
    site, loop = (f'"{word}"' if " " in word else word for word in (str(path), result.loop or ""))
    if result.features and result.reason in _FIXED_BY_A_RETUNE:
        return f"That needs no new test: bumpless retune {site} {result.run} [OPTIONS]"
    flag = " --allow-high-ms" if needs_override(result) else ""
    if result.reason is Reason.NEEDS_VERIFY:
        return f"To try them with a step: bumpless apply {site} {result.run} --verify{flag}"
    if result.reason is Reason.NEEDS_OVERRIDE:
        return f"To write them all the same: bumpless apply {site} {result.run} --allow-high-ms"
    return {
        Outcome.PROPOSED: f"To write them: bumpless apply {site} {result.run}{flag}",
        Outcome.MEASURED: f"For the instrument shop: bumpless report {site} {result.run}",
        Outcome.APPLIED: f"To undo it: bumpless rollback {site} {loop}",
    }.get(result.outcome, "")
