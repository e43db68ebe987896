"""Turns findings into a proposal. Tests, retunes, recordings and reports all come this one way."""

import math
from dataclasses import replace

from agent.controller.profile import Profile
from agent.controller.setting_ranges import setting_range_problems
from agent.core.findings import Findings
from agent.core.goals import GoalKind
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Controller, Request, Rule
from agent.core.results import DesignChoices, Measurement, Proposal, Result
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.presentation.goals import goal_headline
from agent.presentation.settings import in_ideal_form, settings_headline
from agent.site.schema import Loop
from agent.tuning.comparison_warnings import comparison_warnings
from agent.tuning.design import HIGH_MS
from agent.tuning.designer import Designer, with_the_filter, with_the_schedule
from agent.tuning.goals.integrating import may_integrate
from agent.tuning.goals.of_the_loop import LEVEL_HINT, goal_for, unfollowed_goal
from agent.tuning.operating_points import plants_over, points_of
from agent.tuning.predictions import needs_override, with_predictions
from agent.tuning.robust import UncertainModel
from agent.tuning.schedule import split_range_warnings
from agent.tuning.suitability import check_request

_MAX_SILENT_ROUNDING = 0.05


def asked_for(result: Result, request: Request) -> Result:
    """Returns the result with the request's method and choices."""
    return replace(result, method=request.method.value, choices=choices_of(request))


def choices_of(request: Request) -> DesignChoices:
    if request.own:
        return DesignChoices(None, own=dict(request.own))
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
        other_points=tuple(each.delayed(-half_sample_s) for each in findings.other_points),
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
        other_points=tuple(each.delayed(sample_time_s / 2) for each in measured.other_points),
    )


def propose(
    measured: Result, findings: Findings, request: Request, profile: Profile, present: Values
) -> Result:
    """Returns the result with a proposal, or raises Stop at the first gate that it does not pass.

    `measured` already holds the findings, and `present` is what the block holds now. All that is
    checked, said and predicted is for the settings as the block would hold them.
    """
    loop = profile.loop
    check_request(loop, request, tests=False)
    result, request = _with_the_goal(
        replace(measured, choices=choices_of(request)), findings, request, loop
    )
    if findings.other_points and request.rule is not Rule.OPTIMAL and not request.own:
        raise Stop(
            Reason.BAD_USAGE,
            f"the {request.rule} rule cannot design for several operating points.",
            f"Use {Option('rule', 'optimal')}, on a run of the auto or the step method.",
        )
    if findings.why_not_pid and not request.own:
        request = replace(request, controller=Controller.PI)
        result = result.warned(f"These are PI settings: {findings.why_not_pid}")
    old = measured.old.settings or profile.from_native(present)
    designer = Designer(findings, request, profile, present, old)
    points = (
        points_of(findings, measured.source_run or measured.run or "") if findings.model else []
    )
    noise_sd = max((point.noise_sd for point in points), default=findings.noise_sd)
    made, (held, native) = designer.proposed(
        plants_over(points, loop) if points else None, noise_sd
    )
    if problem := next(setting_range_problems(profile, native, present), None):
        raise problem
    result = replace(
        result.warned(*made.warnings, *_rounding_warnings(made.settings, held)),
        outcome=Outcome.PROPOSED,
        proposal=Proposal(held, native, profile.resolution(native), ppi=made.ppi),
    )
    result = with_the_filter(with_predictions(result, loop), made, designer)
    if findings.other_points:
        result = with_the_schedule(result, points, designer)
    tested = [findings.tested, *(point.tested for point in findings.other_points)]
    return result.warned(
        *comparison_warnings(result, profile),
        *split_range_warnings(loop, tested),
    )


def live_proposal(
    measured: Result,
    findings: Findings,
    request: Request,
    profile: Profile,
    state_of_loop: str,
    base: Values | None = None,
) -> Result:
    """Returns a proposal that an apply can write, with its message.

    What the request does not set stays as in `base`, or else as the block was found.
    """
    assert measured.old.native
    result = propose(measured, findings, request, profile, base or measured.old.native)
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
    headline = goal_headline(result, loop)
    if headline and not is_cautious:  # Those are designed without the dead time.
        message += f" {headline}"
    if predicted and predicted.already_as_good:
        message += " The present settings are already as good, and can stay."
    return message


def _with_the_goal(
    result: Result, findings: Findings, request: Request, loop: Loop
) -> tuple[Result, Request]:
    """Completes the request's goal, and says where the loop may be meant for another."""
    goal, notes = goal_for(loop, request.goal, findings.tested)
    is_unstated = request.goal.kind is None
    if request.rule is not Rule.OPTIMAL and not request.own:
        unfollowed = is_unstated and goal.kind is not GoalKind.LOAD
        return result.warned(*[unfollowed_goal(goal, request.rule)] * unfollowed), request
    if request.own and goal.kind is GoalKind.LOAD:
        return result, request  # That goal has no numbers to hold them against.
    is_a_default = is_unstated and not (loop.goal or loop.master)
    if is_a_default and loop.type in ("other", "level") and findings.model:
        notes += [LEVEL_HINT] * may_integrate(
            UncertainModel(findings.model, findings.uncertainty_set)
        )
    choices = replace(choices_of(request), goal=goal)
    return replace(result.warned(*notes), choices=choices), replace(request, goal=goal)


def _rounding_warnings(wanted: Settings, held: Settings) -> list[str]:
    pairs = (wanted.kc, held.kc), (wanted.ti_s, held.ti_s), (wanted.td_s, held.td_s)
    if all(math.isclose(*pair, rel_tol=_MAX_SILENT_ROUNDING) for pair in pairs):
        return []
    return [f"The block's resolution is coarse here: the design was {in_ideal_form(wanted)}."]
