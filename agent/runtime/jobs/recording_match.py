"""Compares a saved recording with the loop as it is now, and fits its proposal to the real block.

A recording read no tag. Its old settings are implied or unknown, and its proposal assumes values
for the tags that it does not set.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from agent.controller.on_paper import assumed_values
from agent.controller.profile import Profile
from agent.controller.tags import same, settings_in
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.results import OldSettings, Result
from agent.core.samples import Values
from agent.lti.margins import peak_sensitivity
from agent.lti.settings import Settings
from agent.presentation.numbers import figure, seconds, span
from agent.presentation.settings import block_name, in_ideal_form
from agent.runtime.jobs.same_loop import as_measured
from agent.runtime.tag_values import listed
from agent.site.schema import Loop
from agent.tuning.comparison_warnings import comparison_warnings
from agent.tuning.predictions import with_predictions
from agent.tuning.proposal import findings_in

# Degrees F for C, the smallest likely mistake in units, is a factor of 1.8 on the gain.
_SAME_GAIN_RATIO, _SAME_TI_RATIO = 1.5, 2.0
# Of its range. Further off, a valve's gain can be twice what the recording showed.
_MAX_DISTANCE = 0.25


def for_the_block(proposal: Result, profile: Profile, held: Values, scan_s: float) -> Result:
    """Returns the proposal against the settings that the block holds, or raises Stop if unstable.

    `scan_s` is the block's scan time, where that was measured as longer than the recording's.
    """
    assert proposal.proposal and proposal.native and proposal.recording
    native = proposal.native | {tag: held[tag] for tag in _tags_not_set(proposal, profile)}
    if not all(same(profile.grid(tag).nearest(value), value) for tag, value in native.items()):
        native = profile.to_native(profile.from_native(native), native)  # It has integer nodes.
    notes = []
    if changed := {tag: x for tag, x in native.items() if not same(x, proposal.native[tag])}:
        notes.append(
            f"The settings have {listed(changed, profile.loop)}, as the block holds or can hold "
            "that. The predictions allow for it."
        )
    if scan_s > proposal.recording.scan_s:
        notes.append(
            f"The block scans every {seconds(scan_s)}, and the settings were designed for "
            f"{seconds(proposal.recording.scan_s)}. The predictions allow for it. Analyse the "
            f"recording with {Option('scan', float(figure(scan_s, 2)))} to design for that."
        )
    result = replace(
        proposal,
        old=OldSettings(profile.from_native(held), settings_in(held)),
        recording=replace(proposal.recording, scan_s=max(scan_s, proposal.recording.scan_s)),
        proposal=replace(
            proposal.proposal,
            settings=profile.from_native(native),
            native=native,
            resolution=profile.resolution(native),
        ),
    )
    assert result.settings
    if not all(_stabilities(result, result.settings, profile.loop)):
        seen = "a model of the recording puts these settings at oscillation on the real block."
        remedy = " ".join(notes) or f"Try {Action('retune')} with {Option('detune', 2)}."
        raise Stop(Reason.UNSAFE_SETTINGS, seen, remedy)
    result = with_predictions(result, as_measured(result, profile.loop))
    against_the_implied = set(comparison_warnings(proposal, profile))
    kept = [each for each in result.warnings if each not in against_the_implied]
    return replace(result, warnings=(*kept, *notes, *comparison_warnings(result, profile)))


def _tags_not_set(proposal: Result, profile: Profile) -> Iterator[str]:
    """Yields the tags whose proposed value only stands in for whatever the block holds."""
    assert proposal.native and proposal.settings
    native, assumed = proposal.native, assumed_values(profile, proposal.old.settings)
    given = {name.casefold() for name in proposal.own_settings or ()}
    for tag in ("setpoint_weight", "derivative_filter"):
        is_given = not given.isdisjoint((tag, block_name(tag, profile.spec).casefold()))
        if tag in native and not is_given and same(native[tag], assumed.get(tag, math.nan)):
            yield tag
    if native.get("derivative_enable") == 0 and profile.spec.derivative.has_switch:
        yield "derivative"
    if native.get("integral_hold"):
        yield "integral"


def far_from_the_recording(proposal: Result, loop: Loop, now: Values) -> Stop | None:
    """Asks for a check step if PV or the output is far from where the recording saw the process."""
    assert proposal.measurement
    measured = proposal.measurement
    ranges = list(filter(None, (measured.tested, *(each.tested for each in measured.other_points))))
    for tag, name, whole in (("pv", "PV", loop.pv_span), ("op", "the output", loop.op_span)):
        ends = [end for each in ranges for end in getattr(each, tag)]
        if ends and max(min(ends) - now[tag], now[tag] - max(ends)) > _MAX_DISTANCE * whole:
            recorded = span((min(ends), max(ends)))
            seen = f"{name} is at {figure(now[tag])}, and the recording has it from {recorded}."
            return _needs_verify(seen, "If the process is the same here")
    return None


def other_settings(implied: Settings | None, known: Sequence[Settings]) -> Stop | None:
    """Asks for a check step unless the recording ran under the present or last settings."""
    # A step under P-only control is a usual test, and says nothing of the loop's own settings.
    is_a_test = implied and math.isinf(implied.ti_s) and math.isfinite(known[0].ti_s)
    if implied is None or is_a_test or any(_are_alike(implied, each) for each in known):
        return None
    seen = (
        f"the recording ran under about {in_ideal_form(implied)}, and the block holds "
        f"{in_ideal_form(known[0])}."
    )
    return _needs_verify(seen, "If the settings have been changed since")


def unstable_as_it_runs(checked: Result, loop: Loop) -> Stop | None:
    """Asks for a check step if every model has a steady loop's settings oscillate."""
    assert checked.old.settings
    if any(_stabilities(checked, checked.old.settings, loop)):
        return None
    seen = (
        "the recording's model would be unstable under the block's settings, and the loop is not."
    )
    return _needs_verify(seen, "If it is")


def unconfirmed_profile(why: str) -> Stop:
    return Stop(
        Reason.NEEDS_VERIFY,
        f"the profile's units could not be confirmed, since {why}.",
        f"Check them and the block's cycle time, and apply with {Option('verify')}.",
    )


def _needs_verify(seen: str, condition: str) -> Stop:
    return Stop(
        Reason.NEEDS_VERIFY,
        seen,
        f"Check that the recording is of this loop, and in its units. {condition}, apply with "
        f"{Option('verify')}, which tries the model with a setpoint step.",
    )


def _are_alike(one: Settings, other: Settings) -> bool:
    pairs = (one.kc, other.kc, _SAME_GAIN_RATIO), (one.ti_s, other.ti_s, _SAME_TI_RATIO)
    return all(a <= ratio * b and b <= ratio * a for a, b, ratio in pairs)


def _stabilities(result: Result, settings: Settings, loop: Loop) -> Iterator[bool]:
    """Yields for each of the recording's models whether the settings are stable on it."""
    findings = findings_in(result, as_measured(result, loop))
    assert findings and findings.model
    others = (point.model for point in findings.other_points)
    for model in (findings.model, *findings.uncertainty_set, *others):
        yield math.isfinite(peak_sensitivity(model, settings))
