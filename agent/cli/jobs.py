"""The commands that work on a loop: tune, retune, apply and rollback."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import structlog

from agent.cli import output
from agent.cli.documents import Documents
from agent.cli.process import on_stop_signal
from agent.cli.progress import live_trend, show_trend
from agent.core.reasons import Reason, Stop
from agent.core.request import Choices, Method
from agent.core.results import Outcome, Result
from agent.core.samples import Trace
from agent.report.data import ReportData
from agent.report.stored import report_data_after
from agent.runtime.connections import link_of
from agent.runtime.jobs.retune import retune
from agent.runtime.runner import Runner
from agent.site.loader import SiteFile
from agent.store.audit import Actor
from agent.store.database import Database, StoreError
from agent.store.host_folder import host_folder
from agent.store.runs import Runs, StoredRun
from agent.tuning.predictions import needs_override

_OF_THE_RULE = (Reason.UNSAFE_SETTINGS, Reason.WRONG_RULE, Reason.NO_LIMIT_CYCLE)

_log = structlog.get_logger()


@dataclass(frozen=True)
class Writing:
    """How a proposal is to be applied."""

    verify: bool
    allow_high_ms: bool


@output.with_clear_errors
def run_tune(
    path: Path,
    loop: str,
    choices: Choices,
    relay_run: str | None,
    apply: bool,
    writing: Writing,
    documents: Documents,
    *,
    as_json: bool,
) -> int:
    if writing.allow_high_ms and not apply:
        return output.fail(Reason.BAD_USAGE, "--allow-high-ms needs --apply.", as_json)
    if writing.verify and not apply:
        message = "--verify tries new settings in the controller, so it needs --apply."
        return output.fail(Reason.BAD_USAGE, message, as_json)
    if relay_run and choices.method not in (None, Method.KAPPA):
        return output.fail(Reason.BAD_USAGE, "--relay-run is for --method kappa.", as_json)
    request = (replace(choices, method=Method.KAPPA) if relay_run else choices).request()
    site = SiteFile.load(path)
    site.loop(loop)
    documents.check(path)

    async def job(database: Database) -> tuple[Result, Trace]:
        async with _attended_runner(site, loop, database) as runner:
            result, trace = await runner.tune(request, relay_run), runner.status.trace
            if apply and result.run and result.outcome is Outcome.PROPOSED:
                result = await runner.apply(result.run, **asdict(writing))
            return result, trace

    with closing(Database(site.state_dir)) as database:
        result, trace = asyncio.run(job(database))
    show_trend(trace, as_json)
    return _told(site, result, documents, as_json)


@output.with_clear_errors
def run_retune(
    path: Path, run_id: str, choices: Choices, documents: Documents, *, as_json: bool
) -> int:
    site = SiteFile.load(path)
    documents.check(path)
    with closing(Database(site.state_dir)) as database:
        run = _stored_run(database, path, run_id)
        result = retune(Runs(database), run, site.loop(run.loop), choices)
    return _told(site, result, documents, as_json)


@output.with_clear_errors
def run_apply(
    path: Path, run_id: str, writing: Writing, documents: Documents, *, as_json: bool
) -> int:
    site = SiteFile.load(path)
    documents.check(path)

    async def job(loop: str, database: Database) -> Result:
        async with _attended_runner(site, loop, database) as runner:
            return await runner.apply(run_id, **asdict(writing))

    with closing(Database(site.state_dir)) as database:
        result = asyncio.run(job(_stored_run(database, path, run_id).loop, database))
    return _told(site, result, documents, as_json)


@output.with_clear_errors
def run_rollback(path: Path, loop: str, *, as_json: bool) -> int:
    site = SiteFile.load(path)
    site.loop(loop)

    async def job(database: Database) -> Result:
        async with runner_for(site, loop, database) as runner:
            with on_stop_signal(cannot_interrupt):
                return await runner.rollback()

    with closing(Database(site.state_dir)) as database:
        return output.report(asyncio.run(job(database)), as_json)


def _told(site: SiteFile, result: Result, documents: Documents, as_json: bool) -> int:
    """The result comes first, so that nothing about the report can hold it back."""

    def report_data() -> ReportData:
        with closing(Database(site.state_dir)) as database:
            return report_data_after(database, result, site.site)

    status = output.report(result, as_json, _next_step(site.path, result))
    documents.write(report_data, aloud=not as_json)
    return status


def _stored_run(database: Database, path: Path, run_id: str) -> StoredRun:
    if run := Runs(database).get(run_id):
        return run
    remedy = f"`bumpless history {path}` lists the runs."
    raise Stop(Reason.BAD_USAGE, f"There is no run {run_id}.", remedy)


def _next_step(path: Path, result: Result) -> str:
    site, loop = (f'"{word}"' if " " in word else word for word in (str(path), result.loop or ""))
    if result.features and result.reason in _OF_THE_RULE:
        return f"That needs no new test: bumpless retune {site} {result.run} [OPTIONS]"
    flag = " --allow-high-ms" if needs_override(result) else ""
    if result.reason is Reason.NEEDS_OVERRIDE:
        return f"To write them all the same: bumpless apply {site} {result.run} --allow-high-ms"
    return {
        Outcome.PROPOSED: f"To write them: bumpless apply {site} {result.run}{flag}",
        Outcome.APPLIED: f"To undo it: bumpless rollback {site} {loop}",
    }.get(result.outcome, "")


def cannot_interrupt() -> None:
    output.say("A restore cannot be interrupted.", stderr=True)


@asynccontextmanager
async def runner_for(site: SiteFile, loop: str, database: Database) -> AsyncIterator[Runner]:
    """Yields a runner that a hung disk cannot hold up, and syncs its outcome afterwards."""
    database.sync_in_the_background()
    async with link_of(site, site.loop(loop).connection) as link:
        block = link.block(loop, site.loop(loop))
        actor = Actor.at_the_command_line()
        yield Runner(block, database, site.site.agent, host_folder(), actor=actor)
    try:
        await database.flush()
    except StoreError as error:
        _log.warning("A power cut could still lose this outcome", loop=loop, cause=str(error))


@asynccontextmanager
async def _attended_runner(site: SiteFile, loop: str, database: Database) -> AsyncIterator[Runner]:
    async with runner_for(site, loop, database) as runner:
        with on_stop_signal(runner.abort), live_trend(runner.status):
            yield runner
