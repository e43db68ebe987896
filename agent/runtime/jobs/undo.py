"""Runs the jobs that only put values back: recovery and rollback. A full disk stops neither."""

import functools
from contextlib import suppress

from agent.controller.block import Block
from agent.controller.tags import same, settings_in
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.results import Result
from agent.runtime import messages
from agent.runtime.context import Context
from agent.runtime.jobs import apply_messages
from agent.runtime.lifecycle import Event
from agent.runtime.restore.journalled_wiring import as_journalled, recoded_tags, unknown_settings
from agent.runtime.restore.open_restores import Owners, left_behind
from agent.runtime.restore.restore import Restored
from agent.runtime.tag_values import listed
from agent.runtime.writes.writer import Writer
from agent.store.database import StoreError
from agent.store.host_folder import address_of
from agent.store.journal import Change
from agent.supervision.readiness import settings_problems
from drivers.base import LinkError


def open_changes(context: Context) -> list[Change]:
    """Returns the open entries under the loop's name or at its address, newest first."""
    owners, journal = Owners([context.block]), context.journal
    entries = [entry for entry in journal.open_runs() if owners.loop_of(entry)]
    loops = dict.fromkeys(entry.loop for entry in entries)
    runs = {entry.run for entry in entries}
    return [each for loop in loops for each in journal.open_changes(loop) if each.run in runs]


async def recover(context: Context, moved: bool = False) -> Result | None:
    """Finishes what a dead process left open. None if there was nothing."""
    result = None
    for change in open_changes(context):
        blank = Result(run=change.run, loop=context.block.name)
        try:
            block = await _as_it_was_written(context, change, moved)
            if change.awaits_a_check:
                result = await _read_again(context, change, block, blank)
            else:
                cause = f"run {change.run} was left unfinished."
                result = await _put_back(context, change, block, cause)
        except (Stop, LinkError) as error:
            result = messages.still_open(blank, change, messages.as_stop(error))
        if result.outcome is Outcome.RESTORE_FAILED:
            break
    return result


async def check_nothing_is_left_behind(context: Context) -> None:
    """Raises Stop if the loop holds the values of a run that is not in this journal."""
    block = context.block
    marker = context.markers.read(block.location)
    if marker and (stop := left_behind(marker, block, await block.read())):
        raise stop


async def _as_it_was_written(context: Context, change: Change, moved: bool) -> Block:
    """Returns the block through which the entry's values mean what they meant, or raises Stop."""
    block, run = context.block, context.runs.get(change.run)
    # Format 4 kept the loop's keys with its run, but not the connection's word order.
    then = as_journalled(block, change.wiring or (run.setup if run else None))
    if address_of(change.location) == address_of(block.location):
        if then and (change.wiring or not block.word_order):
            return then
        block = then or block
    elif not moved:
        raise messages.open_elsewhere(change)
    elif then and (recoded := recoded_tags(then, block, change.originals)):
        raise messages.rewired(f"the type, scale or word order of {', '.join(recoded)} differs")
    elif then and then.loop.profile.name != block.loop.profile.name:
        raise messages.rewired(f"its profile was {then.loop.profile.name}")
    # Nothing on record vouches for this wiring, so it has to read what the journal knows.
    if unknown := unknown_settings(change, block, await block.read()):
        readings = listed(unknown, block.loop)
        raise messages.rewired(f"it reads {readings}, which the journal does not know")
    return block


async def _read_again(context: Context, change: Change, block: Block, blank: Result) -> Result:
    """Closes an entry once its unclear values are gone, which takes a person. It only reads."""
    sample = await block.read()
    unclear = {
        tag: value
        for tag, value in change.unclear.items()
        if tag in sample.faults or block.is_rounding_of(tag, value, sample[tag])
        if not same(sample[tag], change.originals[tag])
    }
    if unclear:
        restored = Restored({tag: change.originals[tag] for tag in unclear}, unclear=unclear)
        return messages.restore_failed(blank, restored, f"run {change.run} is still open.", block)
    with suppress(StoreError):
        context.journal.close(change, "restored")
    checked = messages.checked_by_hand(blank, change, sample, block.loop)
    return _told_to_its_run(context, change, checked)


async def rollback(context: Context) -> Result:
    block = context.block
    applied = context.journal.last_apply(block.name)
    if applied is None or applied.location != block.location:
        raise apply_messages.no_apply(applied, block)
    old = settings_in(applied.originals)
    _check_still_wired_so(context, applied, old)
    new = settings_written(applied)
    first = await context.first_sample(functools.partial(settings_problems, block))
    if block.holds(first, old):
        raise apply_messages.already_rolled_back(applied)
    if not block.holds(first, new):
        raise apply_messages.changed_since_apply(first.values, new, old, block.loop)
    old |= {tag: first[tag] for tag in block.transfer.side_effect_tags if tag in first.values}
    change = context.new_change(applied.run, "rollback", old, undoes=applied)
    with suppress(StoreError):
        context.journal.open(change)
    return await _put_back(context, change, block, "a rollback was asked for.")


def _check_still_wired_so(context: Context, applied: Change, old: dict[str, float]) -> None:
    """Raises Stop if a tag's coding has changed, which a setting of 0 would not show."""
    run = context.runs.get(applied.run)
    then = as_journalled(context.block, applied.wiring or (run.setup if run else None))
    if then and (recoded := recoded_tags(then, context.block, old)):
        raise Stop(
            Reason.SETTINGS_CHANGED,
            f"the site file's {' and '.join(recoded)} tag is not as it was at the last apply.",
            f"Use the site file of that run. Before the apply it showed {listed(old, then.loop)}.",
        )


def settings_written(applied: Change) -> dict[str, float]:
    written = {
        write.tag: write.read_back for write in applied.writes if write.read_back is not None
    }
    return settings_in({**applied.originals, **written})


async def _put_back(context: Context, change: Change, block: Block, cause: str) -> Result:
    run = context.runs.get(change.run)
    assert run
    result = Result(run=change.run, loop=block.name)
    restored = await context.restore(Writer(block, context.journal, change), run.noise_sd or 0.0)
    if restored.by_hand:
        return context.failed(result, restored, cause)
    context.status.on(Event.RESTORED)
    if change.purpose == "rollback":
        result = context.saved(apply_messages.rolled_back(run, change, restored, block.loop))
    else:
        recovery = messages.recovered(result, change, restored, block.loop)
        result = _told_to_its_run(context, change, recovery)
    return messages.with_loose_ends(result, restored, block.loop)


def _told_to_its_run(context: Context, change: Change, recovery: Result) -> Result:
    if change.purpose == "test" and (run := context.runs.get(change.run)):
        context.saved(messages.recovered_run(run, recovery))
    return recovery
