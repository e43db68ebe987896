"""Turns findings into a proposal. Tests, retunes, recordings and reports all come this one way."""

import functools
import math
from dataclasses import replace

from agent.controller.profile import Profile
from agent.controller.setting_ranges import setting_range_problems
from agent.core.comparison import SAME_MS
from agent.core.findings import Findings
from agent.core.reasons import Outcome
from agent.core.remedies import Option
from agent.core.request import Controller, Request, Rule
from agent.core.results import DesignChoices, Measurement, Proposal, Result
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.presentation.numbers import figure, percent
from agent.presentation.settings import in_ideal_form, settings_headline
from agent.site.schema import Loop
from agent.tuning.design import HIGH_MS, Design, design
from agent.tuning.loop_goal import goal_for
from agent.tuning.predictions import needs_override, with_predictions
from agent.tuning.suitability import check_request

_MAX_SILENT_ROUNDING = 0.05
_MAX_SILENT_GAIN_RATIO = 4.0
# Between two predictions, well beyond what the model's error could make of it.
_CLEAR_RATIO = 1.2


def asked_for(result: Result, request: Request) -> Result:
    """Returns the result with the request's method and choices."""
    return replace(result, method=request.method.value, choices=choices_of(request))


def choices_of(request: Request) -> DesignChoices:
    return DesignChoices(request.rule, request.ms, request.detune)


def with_findings(result: Result, findings: Findings, loop: Loop) -> Result:
    """Returns the result with the findings as its measurement, less the dead time of sampling."""
    half_sample_s = loop.sample_time_s / 2
    model = findings.model and findings.model.delayed(-half_sample_s)
    measurement = Measurement(
        findings.features,
        model=model if findings.is_trusted else None,
        rough_model=None if findings.is_trusted else model,
        uncertainty_set=tuple(each.delayed(-half_sample_s) for each in findings.uncertainty_set),
        noise_sd=findings.noise_sd,
        warnings=findings.warnings,
        tested=findings.tested,
        fitted=findings.fitted,
    )
    return replace(result.warned(*findings.warnings), measurement=measurement)


def findings_in(stored: Result, loop: Loop) -> Findings | None:
    """Returns the findings that a stored result was made from, if it measured anything."""
    if (measured := stored.measurement) is None:
        return None
    model, sample_time_s = measured.model or measured.rough_model, loop.sample_time_s
    return Findings(
        measured.features,
        model and model.sampled_every(sample_time_s),
        measured.model is not None,
        measured.warnings,
        uncertainty_set=tuple(m.sampled_every(sample_time_s) for m in measured.uncertainty_set),
        noise_sd=measured.noise_sd or 0.0,
        tested=measured.tested,
    )


def propose(
    measured: Result, findings: Findings, request: Request, profile: Profile, present: Values
) -> Result:
    """Returns the result with a proposal, or raises Stop at the first gate that it does not pass.

    `measured` already holds the findings, and `present` is what the block holds now. All that is
    checked, said and predicted is for the settings as the block would hold them.
    """
    check_request(profile.loop, request, tests=False)
    result = replace(measured, choices=choices_of(request))
    if request.rule is Rule.OPTIMAL:
        goal, assumptions = goal_for(profile.loop, request.goal, findings.tested)
        request = replace(request, goal=goal)
        result = replace(result, choices=replace(choices_of(request), goal=goal))
        result = result.warned(*assumptions)
    if findings.why_not_pid:
        request = replace(request, controller=Controller.PI)
        result = result.warned(f"These are PI settings: {findings.why_not_pid}")
    made = design(
        findings.features,
        findings.model,
        request,
        profile.abilities(measured.old.settings or profile.from_native(present)),
        trusted=findings.is_trusted,
        uncertainty_set=findings.uncertainty_set,
        noise_sd=findings.noise_sd,
        as_held=functools.partial(profile.as_held, present=present),
    )
    return _as_held(result, made, profile, present)


def live_proposal(
    measured: Result, findings: Findings, request: Request, profile: Profile, state_of_loop: str
) -> Result:
    """Returns a proposal that an apply can write, with its message."""
    assert measured.old.native
    result = propose(measured, findings, request, profile, measured.old.native)
    if needs_override(result):
        result = result.warned(
            f"The predicted Ms is over {HIGH_MS}, so applying takes {Option('allow_high_ms')}."
        )
    return replace(result, message=f"{proposal_message(result, profile.loop)} {state_of_loop}")


def proposal_message(result: Result, loop: Loop, *, is_cautious: bool = False) -> str:
    """Returns a proposal's headline, in the block's own units wherever the block is known."""
    assert result.proposal
    native, predicted = result.proposal.native, result.proposal.predicted
    settings = (
        settings_headline(native, loop.profile, result.old.native)
        if native
        else in_ideal_form(result.proposal.settings)
    )
    message = f"{result.loop}: proposed {'cautious settings, ' * is_cautious}{settings}."
    overshoot = predicted.new.setpoint_overshoot if predicted else None
    if overshoot is not None and not is_cautious:  # Those are designed without the dead time.
        message += f" Predicted setpoint overshoot {percent(overshoot)}."
    if predicted and predicted.already_as_good:
        message += " The present settings are already as good, and can stay."
    return message


def _as_held(result: Result, made: Design, profile: Profile, present: Values) -> Result:
    native = profile.to_native(made.settings, present)
    if problem := next(setting_range_problems(profile, native, present), None):
        raise problem
    held = profile.as_held(made.settings, present)
    resolution = {tag: step for tag in native if (step := profile.grid(tag).step)}
    result = replace(
        result.warned(*made.warnings, *_rounding_warnings(made.settings, held)),
        outcome=Outcome.PROPOSED,
        proposal=Proposal(held, native, resolution, ppi=made.ppi),
    )
    if result.old.settings and result.old.settings.td_s and not held.td_s:
        result = result.warned(
            "Applying these settings switches the derivative action off. "
            "A well-tuned PID may do better."
        )
    result = with_predictions(result, profile.loop)
    return result.warned(*_gain_warnings(result, held), *_speed_warnings(result))


def _gain_warnings(result: Result, new: Settings) -> list[str]:
    old, detune = result.old.settings, (result.choices and result.choices.detune) or 1.0
    if old is None or not new.kc > _MAX_SILENT_GAIN_RATIO * old.kc > 0:
        return []
    return [
        f"The gain is {figure(new.kc / old.kc, 2)} times the old one, so the output will move that "
        "much more for the same error or noise. That is right for a loop that was sluggish, but "
        "check that the valve, and any loop that this one feeds, can take it. If the old gain was "
        f"low on purpose, as on a surge tank, keep it or use {Option('detune', 2 * detune)}."
    ]


def _speed_warnings(result: Result) -> list[str]:
    """Returns a warning for settings that are clearly slower than the old, with what they gain."""
    if not (result.predicted and (old := result.predicted.old)):
        return []
    new = result.predicted.new
    if not (old.iae and new.iae and new.iae > _CLEAR_RATIO * old.iae):
        return []
    why = "They are no more robust either, so the old ones can stay."
    if old.peak > new.peak + SAME_MS:
        name, was, now = ("Ms", old.ms, new.ms) if old.peak == old.ms else ("Mt", old.mt, new.mt)
        why = (
            "They may still be right, since the old ones are nearer to oscillation: "
            f"{name} falls from {was:.2f} to {now:.2f}."
        )
    elif old.op_noise > _CLEAR_RATIO * new.op_noise:
        why = (
            "They may still be right, since they wear the valve less: the output's noise falls "
            f"from {figure(old.op_noise, 2)} to {figure(new.op_noise, 2)}."
        )
    return [
        "These settings are slower than the old ones: the predicted load IAE is "
        f"{figure(new.iae / old.iae, 2)} times as high. {why}"
    ]


def _rounding_warnings(wanted: Settings, held: Settings) -> list[str]:
    pairs = (wanted.kc, held.kc), (wanted.ti_s, held.ti_s), (wanted.td_s, held.td_s)
    if all(math.isclose(*pair, rel_tol=_MAX_SILENT_ROUNDING) for pair in pairs):
        return []
    return [f"The block's resolution is coarse here: the design was {in_ideal_form(wanted)}."]
