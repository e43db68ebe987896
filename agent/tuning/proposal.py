"""Turns findings into a proposal. Tests, retunes, recordings and reports all come this one way."""

import functools
import math
from dataclasses import replace

from agent.controller.profile import Profile
from agent.controller.setting_ranges import setting_range_problems
from agent.core.findings import Findings
from agent.core.reasons import Outcome
from agent.core.remedies import Option
from agent.core.request import Controller, Request
from agent.core.results import DesignChoices, Measurement, Proposal, Result
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.presentation.numbers import percent
from agent.presentation.settings import in_ideal_form, settings_headline
from agent.site.schema import Loop
from agent.tuning.design import HIGH_MS, Design, design
from agent.tuning.predictions import needs_override, with_predictions
from agent.tuning.suitability import check_request

_MAX_SILENT_ROUNDING = 0.05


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
    return with_predictions(result, profile.loop)


def _rounding_warnings(wanted: Settings, held: Settings) -> list[str]:
    pairs = (wanted.kc, held.kc), (wanted.ti_s, held.ti_s), (wanted.td_s, held.td_s)
    if all(math.isclose(*pair, rel_tol=_MAX_SILENT_ROUNDING) for pair in pairs):
        return []
    return [f"The block's resolution is coarse here: the design was {in_ideal_form(wanted)}."]
