"""Puts outcomes in the operator's words: what was seen, how the loop is now, and what to do."""

from dataclasses import replace

import structlog

from agent.controller.block import Block
from agent.controller.tags import AUTO, MANUAL, exact_text
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Action, Option, SiteKey
from agent.core.results import RestoreSummary, Result
from agent.core.samples import Sample
from agent.core.valve import VALVE_TEST
from agent.runtime.restore.restore import Restored
from agent.runtime.tag_values import listed
from agent.site.loop_setup import setup_in
from agent.site.schema import Loop
from agent.store.database import StoreError
from agent.store.journal import Change
from agent.store.locks import GroupBusyError, LoopBusyError
from agent.store.runs import StoredRun
from agent.supervision.supervisor import Supervisor
from drivers.base import LinkError, UnpinnedServerError

UNTOUCHED = "Nothing was changed."
_RECOVER = Action("recover")

_log = structlog.get_logger()


def as_stop(error: Exception) -> Stop:
    match error:
        case Stop():
            # Its frames would keep the whole job alive, in a reference cycle.
            return error.with_traceback(None)
        case UnpinnedServerError():
            return Stop(Reason.NO_LINK, f"{error}.", f"{Action('pin')} fetches its certificate.")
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


def check_it_is_no_valve_test(run: StoredRun | None) -> None:
    """Raises Stop for a run that is asked for settings, and has measured only the valve."""
    if run and run.method == VALVE_TEST:
        seen = f"run {run.id} is a valve test, which gives no settings."
        raise Stop(Reason.NO_PROPOSAL, seen, f"{Action('tune')} tests the loop for those.")


def disturbed() -> Stop:
    seen = "the plant was disturbed as the test ended, so its result is in doubt."
    return Stop(Reason.DISTURBED, seen, "Try again when the load is quiet.")


def not_tried_in_cascade(problem: Stop) -> str:
    return (
        f"The monitoring period may show little of these settings, since {problem.seen} Watch the "
        "loop once its slave follows it."
    )


def settings_taken_over(tags: list[str]) -> Stop:
    return Stop(
        Reason.TAKEOVER,
        f"someone else changed {' and '.join(tags)} as the test ended.",
        f"Find out who, and why. The test's findings are kept for {Action('retune')}.",
    )


def undone(change: Change, stop: Stop, restored: Restored, loop: Loop) -> str:
    job = change.purpose.capitalize()
    state = f"{job} stopped; original settings restored{but_for(restored, loop)}."
    is_news = stop.reason not in (Reason.PV_LIMIT, Reason.OP_LIMIT)
    return state + look_at_the_loop(restored) * is_news


def look_at_the_loop(restored: Restored) -> str:
    """Returns a sentence to append if the plant was in trouble during the restore, or else ""."""
    return restored.disturbance and f" Look at the loop now: {restored.disturbance}"


def with_loose_ends(result: Result, restored: Restored, loop: Loop) -> Result:
    """Adds a warning for each thing that a restore could not settle."""
    warnings = []
    if restored.jump:
        warnings.append(
            f"The block does not track in manual: its output jumped by {restored.jump:+.3g} on a "
            "return to auto, as it would for an operator. Have tracking added in the PLC. Until "
            f"then, {SiteKey('tracks_in_manual', False)} in the site file has a test unwind it "
            "beforehand."
        )
    if restored.unanswered:
        warnings.append(
            f"A write of {listed(restored.unanswered, loop)} was never seen to arrive. It was "
            "most likely lost; if that value turns up in the controller, put the old one back."
        )
    if not restored.is_on_record:
        warnings.append(
            "The journal could not be updated. Once state_dir can be written again, run "
            f"{_RECOVER} to close its entry."
        )
    return replace(result.warned(*warnings), restore=RestoreSummary(output_jump=restored.jump))


def left_out(supervisor: Supervisor) -> list[str]:
    counts = {"noise spikes": len(supervisor.spikes), "lost, late or bad ones": supervisor.missed}
    told = [f"{kind}: {count}" for kind, count in counts.items() if count]
    return [f"Some samples were left out ({'; '.join(told)})."] if told else []


def restore_failed(result: Result, restored: Restored, seen: str, block: Block) -> Result:
    if restored.unclear:
        state, remedy = _to_check(restored, block.loop), _after_the_check(restored, block)
    else:
        state = f"THE LOOP IS NOT RESTORED: {restored.cause}."
        remedy = f"Put back by hand: {listed(restored.by_hand, block.loop, as_entered=True)}."
        remedy += f" Or run {_RECOVER} once it can."
    remedy = " ".join((remedy, *block.transfer.advice(restored.by_hand)))
    if "arm" in block.addresses and not restored.unclear:
        remedy += " Look first: the PLC's watchdog may have done it."
    result = result.stopped(
        Outcome.RESTORE_FAILED, Stop(Reason.RESTORE_FAILED, seen, remedy), state
    )
    to_check = restored.by_hand if restored.unclear else {}
    return replace(
        with_loose_ends(result, restored, block.loop),
        restore=RestoreSummary(to_check, restored.jump),
    )


def _to_check(restored: Restored, loop: Loop) -> str:
    told = ["CHECK THE LOOP BY HAND."]
    if values := {tag: value for tag, value in restored.unclear.items() if tag != "mode"}:
        told.append(
            f"It was left with {listed(values, loop)}, which may be someone's choice, or what "
            "the block made of our write."
        )
    if restored.unclear.get("mode") == AUTO:
        told.append("IT IS STILL OUT OF CASCADE, since its master would overwrite that setpoint.")
    elif "mode" in restored.unclear:
        told.append(
            "IT IS STILL IN MANUAL, where this run put it, since someone or something else has "
            "set its output."
        )
    return f"{' '.join(told)} All else is restored{but_for(restored, loop)}."


def _after_the_check(restored: Restored, block: Block) -> str:
    remedy = (
        f"Unless someone wants it so, put back by hand: {listed(restored.by_hand, block.loop)}. "
        f"To accept the loop as it is, run {keep(block.name)}."
    )
    if restored.unclear.keys() - {"mode"}:
        remedy += " If the block limits that value, state its range in the site file's limits."
    return remedy


def keep(loop: str) -> Action:
    """Returns the action that accepts a loop as it stands."""
    return Action("recover", options=(Option("keep", loop),))


def checked_by_hand(result: Result, change: Change, sample: Sample, loop: Loop) -> Result:
    now = listed({tag: sample[tag] for tag in change.unclear}, loop)
    message = f"{result.loop}: run {change.run} is closed, since the loop now holds {now}."
    return replace(result, outcome=Outcome.ABORTED, reason=Reason.INTERRUPTED, message=message)


def open_elsewhere(change: Change) -> Stop:
    return Stop(
        Reason.RESTORE_FAILED,
        f"it ran on {change.loop} at {change.location}, and the site file now has another address.",
        f"Run {_RECOVER} with the site file of that run, or with {Option('moved')} if the loop "
        "itself has moved.",
    )


def rewired(how: str) -> Stop:
    return Stop(
        Reason.RESTORE_FAILED,
        f"the site file may no longer describe the loop as it did then: {how}.",
        f"Run {_RECOVER} with the site file of that run.",
    )


def still_open(result: Result, change: Change, why: Stop) -> Result:
    """Reports an open entry that was not worked on."""
    stop = Stop(
        Reason.RESTORE_FAILED,
        f"run {change.run} was left unfinished, and nothing was written now: {why.seen}",
        f"{why.remedy} {what_to_put_back(change, result.loop or change.loop)}",
    )
    return result.stopped(Outcome.RESTORE_FAILED, stop, "THE LOOP IS NOT RESTORED.")


def what_to_put_back(change: Change, loop: str) -> str:
    tags = change.unclear if change.awaits_a_check else [write.tag for write in change.writes]
    originals = listed({tag: change.originals[tag] for tag in tags}, journalled_loop(change))
    return f"Or put back {originals or 'nothing'} by hand, and run {keep(loop)}."


def journalled_loop(change: Change) -> Loop | None:
    """Returns the loop's keys as an entry has them, since the site file may differ by now."""
    setup = setup_in(change.wiring)
    return setup.loop if setup else None


def recovered(result: Result, change: Change, restored: Restored, loop: Loop) -> Result:
    what = "run" if change.purpose == "test" else "the apply of run"
    return replace(
        result,
        outcome=Outcome.ABORTED,
        reason=Reason.INTERRUPTED,
        message=f"{result.loop}: {what} {result.run} was left unfinished. "
        f"Its original settings are now restored{but_for(restored, loop)}.",
    )


def recovered_run(run: StoredRun, recovery: Result) -> Result:
    """Returns the stored run's result after a recovery. A proposal that it had reached stays."""
    if run.result is None:
        return replace(recovery, method=run.method)
    stored = Result.from_json(run.result)
    if stored.outcome is not Outcome.RESTORE_FAILED:
        return stored
    return replace(
        stored, outcome=recovery.outcome, reason=recovery.reason, message=recovery.message
    )


def but_for(restored: Restored, loop: Loop) -> str:
    """Returns a clause that names the values which were left to others, or "" if none were."""
    left = [
        f"{listed({tag: now}, loop)} (it was {exact_text(tag, was)})"
        for tag, (now, was) in restored.left.items()
    ]
    told = f", but for {' and '.join(left)}, which someone else set" if left else ""
    is_in_manual = "mode" in restored.left and restored.left["mode"][0] == MANUAL
    return f"{told}. THE LOOP IS IN MANUAL, in their hands" if is_in_manual else told
