"""Puts outcomes in the operator's words: what was seen, how the loop is now, and what to do."""

import structlog

from agent.controller.block import Block
from agent.controller.profile import Values, settings_in
from agent.experiments.evidence import Proposal
from agent.reasons import Reason, Stop
from agent.runtime.restore import Restored, listing
from agent.runtime.result import Outcome, Result
from agent.store.database import StoreError
from agent.store.journal import Change
from agent.store.locks import LoopBusyError
from agent.store.runs import StoredRun
from agent.supervision.supervisor import Supervisor
from agent.tuning.settings import Settings
from agent.tuning.verification import Verification
from drivers.base import LinkError

UNTOUCHED = "Nothing was changed."
_WILD_OVERSHOOT = 0.6

_log = structlog.get_logger()


def as_stop(error: Exception) -> Stop:
    match error:
        case Stop():
            return error
        case LinkError():
            remedy = "Check the PLC, the network and the connection in the site file."
            return Stop(Reason.NO_LINK, f"{error}.", remedy)
        case StoreError():
            return Stop(Reason.STORE_FAILED, f"{error}.", error.remedy)
        case LoopBusyError():
            seen = "another Bumpless process is at work on this loop."
            return Stop(Reason.BUSY, seen, "Wait for it, or stop it with Ctrl-C.")
    _log.error("Internal error", exc_info=error)
    seen = f"Bumpless itself failed ({error!r})."
    return Stop(Reason.INTERNAL_ERROR, seen, "Please report this, with the log.")


def interrupted(remedy: str) -> Stop:
    return Stop(Reason.INTERRUPTED, "an abort was requested.", remedy)


def disturbed() -> Stop:
    seen = "the plant was upset as the test ended, so its result is in doubt."
    return Stop(Reason.DISTURBED, seen, "Try again when the load is quiet.")


def proposed(
    result: Result, proposal: Proposal, native: dict[str, float], restored: Restored
) -> Result:
    warnings = [*result.warnings, *proposal.warnings]
    if result.old_settings and result.old_settings.td_s > 0:
        warnings.append(
            "These are PI settings: applying them switches the derivative action off. "
            "A well-tuned PID may do better."
        )
    return result.updated(
        outcome=Outcome.PROPOSED,
        message=f"{result.loop}: proposed {_spoken(proposal.settings)}. "
        f"Original settings restored{_except(restored)}.",
        warnings=(*warnings, *loose_ends(restored)),
        settings=proposal.settings,
        native=native,
        features=proposal.features,
    )


def applied(proposal: Result, block: Block, held: Values, apply_s: float) -> Result:
    settings = block.profile.from_native(held)
    return proposal.updated(
        outcome=Outcome.APPLIED,
        message=f"{proposal.loop}: {_spoken(settings)} are in the controller, and were read back.",
        settings=settings,
        native=settings_in(held),
        elapsed_s=round(proposal.elapsed_s + apply_s, 3),
    )


def tried(
    result: Result, in_auto: bool, watched_s: float, verification: Verification | None
) -> Result:
    if not in_auto:
        return result.warned(
            "The loop is not in auto, so the new settings had no probation. Watch it when it is."
        )
    message = f"{result.message} The loop was watched for {watched_s:.0f} s."
    if verification is None:
        return result.updated(message=message)
    step, settling_s = verification.step, verification.settling_s
    settled = "had not settled" if settling_s is None else f"settled in {settling_s:.3g} s"
    message += (
        f" A check step of {step:+.3g} overshot by {verification.overshoot:.0%} and {settled}."
    )
    if verification.overshoot > _WILD_OVERSHOOT:
        result = result.warned(
            "The check step overshot a lot. For a calmer loop, roll back and tune with --detune 2."
        )
    return result.updated(message=message, verification=verification)


def with_failed_apply(proposal: Result, stop: Stop) -> Result:
    return proposal.warned(f"An earlier apply of these settings was stopped: {stop.seen}")


def undone(change: Change, stop: Stop, restored: Restored) -> str:
    state = f"{change.purpose.capitalize()} stopped; original settings restored{_except(restored)}."
    is_news = restored.upset and stop.reason not in (Reason.PV_LIMIT, Reason.OP_LIMIT)
    return f"{state} Look at the loop now: {restored.upset}" if is_news else state


def loose_ends(restored: Restored) -> list[str]:
    warnings = []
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
    return warnings


def left_out(supervisor: Supervisor) -> list[str]:
    counts = {"noise spikes": len(supervisor.spikes), "lost, late or bad ones": supervisor.missed}
    told = [f"{kind}: {count}" for kind, count in counts.items() if count]
    return [f"Some samples were left out ({'; '.join(told)})."] if told else []


def restore_failed(result: Result, restored: Restored, seen: str, block: Block) -> Result:
    remedy = (
        f"Put back by hand: {listing(restored.by_hand)}. Or run `bumpless recover` once it can."
    )
    if "arm" in block.addresses:
        remedy += " Look first: the PLC's watchdog may have done it."
    stop = Stop(Reason.RESTORE_FAILED, seen, remedy)
    return result.stopped(
        Outcome.RESTORE_FAILED, stop, f"THE LOOP IS NOT RESTORED: {restored.cause}."
    )


def open_elsewhere(result: Result, change: Change) -> Result:
    written = {write.tag: change.originals[write.tag] for write in change.writes}
    stop = Stop(
        Reason.RESTORE_FAILED,
        f"run {change.run} was left unfinished on a loop of this name at {change.location}.",
        "Run `bumpless recover` with the site file of that run, or with --moved if the same loop "
        f"now has another address. Its originals are: {listing(written) or 'untouched'}.",
    )
    return result.stopped(Outcome.RESTORE_FAILED, stop, "THAT LOOP IS NOT RESTORED.")


def recovered(result: Result, change: Change, restored: Restored) -> Result:
    what = "run" if change.purpose == "test" else "the apply of run"
    return result.updated(
        outcome=Outcome.ABORTED,
        reason=Reason.INTERRUPTED,
        message=f"{result.loop}: {what} {result.run} was left unfinished. "
        f"Its original settings are now restored{_except(restored)}.",
    )


def rolled_back(run: StoredRun, change: Change, restored: Restored) -> Result:
    """The run keeps its proposal, which can be applied again."""
    return Result.model_validate(run.result).updated(
        outcome=Outcome.ROLLED_BACK,
        message=f"{run.loop}: the apply of run {run.id} is rolled back. The controller holds "
        f"{listing(dict(change.originals))} again{_except(restored)}.",
    )


def no_apply(last: Change | None, block: Block) -> Stop:
    if last is None:
        return Stop(Reason.NO_APPLY, "no apply is on record.", "`bumpless history` lists the runs.")
    return Stop(
        Reason.NO_APPLY,
        f"the last apply was to the loop at {last.location}, not the one at {block.location}.",
        f"Use the site file of that run, or enter {listing(settings_in(last.originals))} by hand.",
    )


def already_rolled_back(applied: Change) -> Stop:
    return Stop(
        Reason.NO_APPLY,
        f"the controller already holds the settings from before the apply of run {applied.run}.",
        "`bumpless history` shows older ones.",
    )


def changed_since_apply(
    now: dict[str, float], applied: dict[str, float], old: dict[str, float]
) -> Stop:
    return Stop(
        Reason.SETTINGS_CHANGED,
        f"the controller now holds {listing(now)}, but the last apply wrote {listing(applied)}.",
        f"Find out who changed them and why. Before the apply they were {listing(old)}.",
    )


def recovered_run(run: StoredRun, recovery: Result) -> Result:
    """The stored run's result after a recovery. A proposal that it had reached stays."""
    if run.result is None:
        return recovery.updated(method=run.method)
    stored = Result.model_validate(run.result)
    if stored.outcome is not Outcome.RESTORE_FAILED:
        return stored
    return stored.updated(
        outcome=recovery.outcome, reason=recovery.reason, message=recovery.message
    )


def proposal_in(run: StoredRun | None, block: Block) -> Result:
    result = Result.model_validate(run.result) if run and run.result else None
    if run is None or result is None or result.native is None:
        remedy = "`bumpless history` shows the runs that did."
        raise Stop(Reason.NO_PROPOSAL, "that run proposed no settings.", remedy)
    if run.location != block.location:
        raise Stop(
            Reason.NO_PROPOSAL,
            f"that run tested the loop at {run.location}, not the one at {block.location}.",
            "Use the site file of that run, or tune again.",
        )
    return result


def settings_changed(now: dict[str, float], tested: dict[str, float]) -> Stop:
    return Stop(
        Reason.SETTINGS_CHANGED,
        f"the controller now holds {listing(now)}, but the test found {listing(tested)}.",
        "Find out who changed them and why, then tune again.",
    )


def _spoken(settings: Settings) -> str:
    return f"Kc {settings.kc:.4g} and Ti {settings.ti_s:.4g} s"


def _except(restored: Restored) -> str:
    left = [f"{tag} = {now:.7g} (it was {was:.7g})" for tag, (now, was) in restored.left.items()]
    return f", but for {' and '.join(left)}, which someone else set" if left else ""
