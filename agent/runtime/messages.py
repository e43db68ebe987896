"""Puts outcomes in the operator's words: what was seen, how the loop is now, and what to do."""

from dataclasses import replace

import structlog

from agent.controller.block import Block
from agent.controller.tags import AUTO, MANUAL, listing, spoken
from agent.core.reasons import Reason, Stop
from agent.core.results import (
    Outcome,
    RestoreSummary,
    Result,
)
from agent.core.samples import Sample
from agent.runtime.restore.restore import Restored
from agent.store.database import StoreError
from agent.store.journal import Change
from agent.store.locks import GroupBusyError, LoopBusyError
from agent.store.runs import StoredRun
from agent.supervision.supervisor import Supervisor
from drivers.base import LinkError

UNTOUCHED = "Nothing was changed."

_log = structlog.get_logger()


def as_stop(error: Exception) -> Stop:
    match error:
        case Stop():
            # Its frames would keep the whole job alive, in a reference cycle.
            return error.with_traceback(None)
        case LinkError():
            remedy = "Check the PLC, the network and the connection in the site file."
            return Stop(Reason.NO_LINK, f"{error}.", remedy)
        case StoreError():
            return Stop(Reason.STORE_FAILED, f"{error}.", error.remedy)
        case LoopBusyError():
            seen = "another Bumpless process is at work on this loop."
            return Stop(Reason.BUSY, seen, "Wait for it, or stop it with Ctrl-C.")
        case GroupBusyError():
            seen = f"another loop of the group {error} is being tested, and they interact."
            return Stop(Reason.BUSY, seen, "Wait for it.")
    _log.error("Internal error", exc_info=error)
    seen = f"Bumpless itself failed ({error!r})."
    return Stop(Reason.INTERNAL_ERROR, seen, "Please report this, with the log.")


def interrupted(remedy: str) -> Stop:
    return Stop(Reason.INTERRUPTED, "an abort was requested.", remedy)


def disturbed() -> Stop:
    seen = "the plant was upset as the test ended, so its result is in doubt."
    return Stop(Reason.DISTURBED, seen, "Try again when the load is quiet.")


def settings_taken_over(tags: list[str]) -> Stop:
    return Stop(
        Reason.TAKEOVER,
        f"someone else changed {' and '.join(tags)} as the test ended.",
        "Find out who, and why. The test's findings are kept for `bumpless retune`.",
    )


def undone(change: Change, stop: Stop, restored: Restored) -> str:
    state = f"{change.purpose.capitalize()} stopped; original settings restored{but_for(restored)}."
    is_news = restored.upset and stop.reason not in (Reason.PV_LIMIT, Reason.OP_LIMIT)
    return f"{state} Look at the loop now: {restored.upset}" if is_news else state


def with_loose_ends(result: Result, restored: Restored) -> Result:
    warnings = []
    if restored.jump:
        warnings.append(
            f"The block does not track in manual: its output jumped by {restored.jump:+.3g} on a "
            "return to auto, as it would for an operator. Have tracking added in the PLC. Until "
            "then, tracks_in_manual = false in the site file has a test unwind it beforehand."
        )
    if restored.unanswered:
        warnings.append(
            f"A write of {listing(restored.unanswered)} was never seen to arrive. It was most "
            "likely lost; if that value turns up in the controller, put the old one back."
        )
    if not restored.is_on_record:
        warnings.append(
            "The journal could not be updated. Once state_dir can be written again, run "
            "`bumpless recover` to close its entry."
        )
    return replace(result.warned(*warnings), restore=RestoreSummary(output_jump=restored.jump))


def left_out(supervisor: Supervisor) -> list[str]:
    counts = {"noise spikes": len(supervisor.spikes), "lost, late or bad ones": supervisor.missed}
    told = [f"{kind}: {count}" for kind, count in counts.items() if count]
    return [f"Some samples were left out ({'; '.join(told)})."] if told else []


def restore_failed(result: Result, restored: Restored, seen: str, block: Block) -> Result:
    if restored.unclear:
        state, remedy = _to_check(restored), _after_the_check(restored, block.name)
    else:
        state = f"THE LOOP IS NOT RESTORED: {restored.cause}."
        remedy = f"Put back by hand: {listing(restored.by_hand)}."
        remedy += " Or run `bumpless recover` once it can."
    if block.profile.changes_in_manual and restored.by_hand.keys() - {"sp", "mode", "manual_op"}:
        remedy += " Change settings only in manual: in auto, this block would jump."
    if block.profile.scales_manual_op and "gain" in restored.by_hand:
        remedy += " There its output is gain times manual_op, so change the two together."
    if "arm" in block.addresses and not restored.unclear:
        remedy += " Look first: the PLC's watchdog may have done it."
    result = result.stopped(
        Outcome.RESTORE_FAILED, Stop(Reason.RESTORE_FAILED, seen, remedy), state
    )
    to_check = restored.by_hand if restored.unclear else {}
    return replace(
        with_loose_ends(result, restored), restore=RestoreSummary(to_check, restored.jump)
    )


def _to_check(restored: Restored) -> str:
    told = ["CHECK THE LOOP BY HAND."]
    if values := {tag: value for tag, value in restored.unclear.items() if tag != "mode"}:
        told.append(
            f"It was left with {listing(values)}, which may be someone's choice, or what the "
            "block made of our write."
        )
    if restored.unclear.get("mode") == AUTO:
        told.append("IT IS STILL OUT OF CASCADE, since its master would overwrite that setpoint.")
    elif "mode" in restored.unclear:
        told.append(
            "IT IS STILL IN MANUAL, where this run put it, since someone or something else has "
            "set its output."
        )
    return f"{' '.join(told)} All else is restored{but_for(restored)}."


def _after_the_check(restored: Restored, loop: str) -> str:
    remedy = (
        f"Unless someone wants it so, put back by hand: {listing(restored.by_hand)}. To accept the "
        f"loop as it is, run `bumpless recover SITE --keep {loop}`."
    )
    if restored.unclear.keys() - {"mode"}:
        remedy += " If the block limits that value, state its range in the site file's limits."
    return remedy


def checked_by_hand(result: Result, change: Change, sample: Sample) -> Result:
    now = listing({tag: sample[tag] for tag in change.unclear})
    message = f"{result.loop}: run {change.run} is closed, since the loop now holds {now}."
    return replace(result, outcome=Outcome.ABORTED, reason=Reason.INTERRUPTED, message=message)


def open_elsewhere(change: Change) -> Stop:
    return Stop(
        Reason.RESTORE_FAILED,
        f"it ran on {change.loop} at {change.location}, and the site file now has another address.",
        "Run `bumpless recover` with the site file of that run, or with --moved if the loop itself "
        "has moved.",
    )


def rewired(how: str) -> Stop:
    return Stop(
        Reason.RESTORE_FAILED,
        f"the site file may no longer describe the loop as it did then: {how}.",
        "Run `bumpless recover` with the site file of that run.",
    )


def still_open(result: Result, change: Change, why: Stop) -> Result:
    """For an entry that was not worked on."""
    stop = Stop(
        Reason.RESTORE_FAILED,
        f"run {change.run} was left unfinished, and nothing was written now: {why.seen}",
        f"{why.remedy} {what_to_put_back(change, result.loop or change.loop)}",
    )
    return result.stopped(Outcome.RESTORE_FAILED, stop, "THE LOOP IS NOT RESTORED.")


def what_to_put_back(change: Change, loop: str) -> str:
    tags = change.unclear if change.awaits_a_check else [write.tag for write in change.writes]
    originals = listing({tag: change.originals[tag] for tag in tags}) or "nothing"
    return f"Or put back {originals} by hand, and run `bumpless recover SITE --keep {loop}`."


def recovered(result: Result, change: Change, restored: Restored) -> Result:
    what = "run" if change.purpose == "test" else "the apply of run"
    return replace(
        result,
        outcome=Outcome.ABORTED,
        reason=Reason.INTERRUPTED,
        message=f"{result.loop}: {what} {result.run} was left unfinished. "
        f"Its original settings are now restored{but_for(restored)}.",
    )


def recovered_run(run: StoredRun, recovery: Result) -> Result:
    """The stored run's result after a recovery. A proposal that it had reached stays."""
    if run.result is None:
        return replace(recovery, method=run.method)
    stored = Result.from_json(run.result)
    if stored.outcome is not Outcome.RESTORE_FAILED:
        return stored
    return replace(
        stored, outcome=recovery.outcome, reason=recovery.reason, message=recovery.message
    )


def but_for(restored: Restored) -> str:
    left = [
        f"{tag} = {spoken(tag, now)} (it was {spoken(tag, was)})"
        for tag, (now, was) in restored.left.items()
    ]
    told = f", but for {' and '.join(left)}, which someone else set" if left else ""
    is_in_manual = "mode" in restored.left and restored.left["mode"][0] == MANUAL
    return f"{told}. THE LOOP IS IN MANUAL, in their hands" if is_in_manual else told
