"""`bumpless check`."""

import asyncio
from contextlib import AsyncExitStack, closing
from pathlib import Path

from agent.cli import output
from agent.controller.block import Block
from agent.reasons import Reason, Stop
from agent.runtime.connections import link_of
from agent.runtime.survey import Survey, survey
from agent.site.loader import SiteFile
from agent.store.database import Database
from agent.store.journal import Journal


@output.with_clear_errors
def run_check(path: Path, loop: str | None, *, as_json: bool) -> int:
    site = SiteFile.load(path)
    surveys = asyncio.run(_survey_all(site, [loop] if loop else list(site.site.loops)))
    unfinished = _unfinished_runs(site)
    for block, found in surveys:
        if run := unfinished.get(block.name):
            remedy = f"If no other process is running it, run `bumpless recover {path}`."
            found.problems.insert(0, Stop(Reason.BUSY, f"run {run} has not finished.", remedy))
    if as_json:
        output.print_json({"format": 1, "loops": [_as_json(*each) for each in surveys]})
    else:
        for each in surveys:
            _show(*each)
    return output.REFUSED if any(found.problems for _, found in surveys) else output.OK


async def _survey_all(site: SiteFile, names: list[str]) -> list[tuple[Block, Survey]]:
    loops = {name: site.loop(name) for name in names}
    async with AsyncExitStack() as stack:
        links = {
            name: await stack.enter_async_context(link_of(site, name))
            for name in {loop.connection for loop in loops.values()}
        }
        blocks = [links[loop.connection].block(name, loop) for name, loop in loops.items()]
        return list(zip(blocks, await asyncio.gather(*map(survey, blocks)), strict=True))


def _unfinished_runs(site: SiteFile) -> dict[str, str]:
    if not Database.exists_in(site.state_dir):
        return {}
    with closing(Database(site.state_dir)) as database:
        return Journal(database).open_runs()


def _as_json(block: Block, found: Survey) -> dict[str, object]:
    sample = found.sample
    tags = sample and {tag: None if tag in sample.faults else sample[tag] for tag in sample.values}
    return {
        "loop": block.name,
        "ready": not found.problems,
        "problems": [{"reason": stop.reason, "message": str(stop)} for stop in found.problems],
        "tags": tags,
        "noise": found.baseline and found.baseline.pv.noise_sd,
        "first_step": found.baseline and found.baseline.first_step,
    }


def _show(block: Block, found: Survey) -> None:
    output.say(block.name, "bold")
    if sample := found.sample:
        table = output.plain_table("Tag", "Address", "Value")
        for tag, address in block.addresses.items():
            table.add_row(tag, str(address), sample.faults.get(tag) or f"{sample[tag]:.6g}")
        output.console().print(table, "")
    if sample and not sample.faults:
        settings = output.ideal_form(block.profile.from_native(sample.values), sample.values)
        shown = ", ".join(f"{name} {value}" for name, value in settings.items())
        output.say(f"In {block.profile.mode_name(sample.values)}, with {shown}.")
    for problem in found.problems:
        output.say(f"Not ready: {problem}", "red")
    if not found.problems:
        output.say(f"Ready. {_outlook(found)}", "green")
    output.say("")


def _outlook(found: Survey) -> str:
    if (baseline := found.baseline) is None:
        return "At this sample time, noise and steadiness are judged only when a test starts."
    step, noise_sd = baseline.first_step, baseline.pv.noise_sd
    return f"The PV's noise is {noise_sd:.2g}; a test would first move the setpoint by {step:+.3g}."
