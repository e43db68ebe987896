"""Puts the outcomes of an apply and a rollback in the operator's words."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from agent.controller.block import Block
from agent.controller.tags import settings_in
from agent.core.features import Verification
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.results import Result
from agent.core.samples import Values
from agent.presentation.numbers import seconds
from agent.presentation.settings import settings_headline
from agent.presentation.units import with_unit
from agent.runtime.messages import but_for, check_it_is_no_valve_test, journalled_loop
from agent.runtime.restore.restore import Restored
from agent.runtime.tag_values import listed
from agent.site.schema import Loop
from agent.store.journal import Change
from agent.store.runs import StoredRun

_HISTORY, _RETUNE = Action("history"), Action("retune")
_LARGE_OVERSHOOT = 0.6


def applied(proposal: Result, block: Block, held: Values, apply_s: float) -> Result:
    assert proposal.proposal
    settings, native = block.profile.from_native(held), settings_in(held)
    headline = settings_headline(native, block.loop.profile, proposal.old.native)
    return replace(
        proposal,
        outcome=Outcome.APPLIED,
        message=f"{proposal.loop}: {headline} are in the controller, and were read back.",
        proposal=replace(proposal.proposal, settings=settings, native=native),
        test=replace(proposal.test, elapsed_s=round(proposal.test.elapsed_s + apply_s, 3)),
    )


def tried(
    result: Result, loop: Loop, in_auto: bool, watched_s: float, verification: Verification | None
) -> Result:
    result = replace(result, verification=verification)
    if not in_auto:
        return result.warned(
            "The loop is not in auto, so the new settings were not monitored. Watch it when it is."
        )
    message = f"{result.message} The loop was watched for {watched_s:.0f} s."
    if verification is None:
        return replace(result, message=message)
    step, settling_s = with_unit(f"{verification.step:+.3g}", loop.units), verification.settling_s
    settled = "had not settled" if settling_s is None else f"settled in {seconds(settling_s)}"
    message += f" A check step of {step} overshot by {verification.overshoot:.0%} and {settled}."
    if verification.overshoot > _LARGE_OVERSHOOT:
        result = result.warned(
            "The check step overshot a lot. For more damping, roll back and tune with "
            f"{Option('detune', 2)}."
        )
    return replace(result, message=message, test=replace(result.test, steps=result.test.steps + 2))


def with_failed_apply(proposal: Result, stop: Stop) -> Result:
    return proposal.warned(f"An earlier apply of these settings was stopped: {stop.seen}")


def rolled_back(run: StoredRun, change: Change, restored: Restored, loop: Loop) -> Result:
    """Reports a rollback. The run keeps its proposal, which can be applied again."""
    return replace(
        Result.from_json(run.result),
        outcome=Outcome.ROLLED_BACK,
        message=f"{run.loop}: the apply of run {run.id} is rolled back. The controller holds "
        f"{listed(settings_in(change.originals), loop)} again{but_for(restored, loop)}.",
    )


def no_apply(last: Change | None, block: Block) -> Stop:
    if last is None:
        return Stop(Reason.NO_APPLY, "no apply is on record.", f"{_HISTORY} lists the runs.")
    originals = listed(settings_in(last.originals), journalled_loop(last))
    return Stop(
        Reason.NO_APPLY,
        f"the last apply was to the loop at {last.location}, not the one at {block.location}.",
        f"Use the site file of that run, or enter {originals} by hand.",
    )


def already_rolled_back(applied: Change) -> Stop:
    return Stop(
        Reason.NO_APPLY,
        f"the controller already holds the settings from before the apply of run {applied.run}.",
        f"{_HISTORY} shows older ones.",
    )


def changed_since_apply(now: Values, applied: Values, old: Values, loop: Loop) -> Stop:
    return Stop(
        Reason.SETTINGS_CHANGED,
        f"the controller now holds {listed(settings_in(now), loop)}, but the last apply wrote "
        f"{listed(applied, loop)}.",
        f"Find out who changed them and why. Before the apply they were {listed(old, loop)}.",
    )


def proposal_in(run: StoredRun | None, block: Block) -> Result:
    check_it_is_no_valve_test(run)
    result = Result.from_json(run.result) if run and run.result else None
    if run is None or result is None or result.native is None:
        remedy = f"{_HISTORY} shows the runs that did."
        raise Stop(Reason.NO_PROPOSAL, "that run proposed no settings.", remedy)
    if run.location != block.location:
        raise Stop(
            Reason.NO_PROPOSAL,
            f"that run tested the loop at {run.location}, not the one at {block.location}.",
            "Use the site file of that run, or tune again.",
        )
    return result


def expiry_of(run: StoredRun, proposal: Result, lifetime_s: float) -> datetime:
    """Returns when a proposal expires, counted from the end of its test."""
    started = datetime.fromisoformat(run.started_at)
    return started + timedelta(seconds=proposal.test.elapsed_s + lifetime_s)


def check_still_offered(run: StoredRun, proposal: Result, lifetime_s: float) -> None:
    remedy = f"Tune again, or if the plant is as it was, use {_RETUNE} on run {run.id}."
    if run.discarded_at:
        raise Stop(Reason.NO_PROPOSAL, "that proposal was discarded.", remedy)
    if (expiry := expiry_of(run, proposal, lifetime_s)) <= datetime.now(UTC):
        seen = f"that proposal expired on {expiry:%Y-%m-%d at %H:%M} UTC."
        raise Stop(Reason.EXPIRED, seen, remedy)


def other_tags(named: set[str], proposed: set[str]) -> Stop:
    return Stop(
        Reason.SETTINGS_CHANGED,
        f"the site file has gained or lost the {' and '.join(sorted(named ^ proposed))} tag since "
        "this proposal was made.",
        "Use the site file of that run, or tune again.",
    )


def unstable() -> Stop:
    return Stop(
        Reason.UNSAFE_SETTINGS,
        "the test's model predicts an unstable loop for these settings.",
        f"{_RETUNE} gives stable ones.",
    )


def settings_changed(now: Values, tested: Values, loop: Loop) -> Stop:
    return Stop(
        Reason.SETTINGS_CHANGED,
        f"the controller now holds {listed(settings_in(now), loop)}, but the test found "
        f"{listed(tested, loop)}.",
        "Find out who changed them and why, then tune again.",
    )
