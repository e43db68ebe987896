"""From a test's findings to a result with settings, and from a stored result back to findings."""

import functools
import math
from dataclasses import replace

from agent.controller.profile import Profile
from agent.controller.setting_ranges import setting_range_problems
from agent.core.findings import Findings
from agent.core.request import Controller, Request
from agent.core.results import Outcome, Result
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.site.schema import Loop
from agent.tuning.design import HIGH_MS, Design, design
from agent.tuning.predictions import needs_override, with_predictions
from agent.tuning.suitability import check_request

_TELLING_ROUNDING = 0.05


def asked_for(result: Result, request: Request) -> Result:
    return result.updated(
        method=request.method.value, rule=request.rule, ms=request.ms, detune=request.detune
    )


def with_findings(result: Result, findings: Findings, loop: Loop) -> Result:
    model = findings.model and findings.model.delayed(-loop.sample_time_s / 2)
    return result.warned(*findings.warnings).updated(
        features=findings.features,
        model=model if findings.is_trusted else None,
        rough_model=None if findings.is_trusted else model,
        rival_models=tuple(
            each.delayed(-loop.sample_time_s / 2) for each in findings.uncertainty_set
        ),
        noise_sd=findings.noise_sd,
        test_warnings=findings.warnings,
    )


def findings_in(stored: Result, loop: Loop) -> Findings | None:
    if stored.features is None:
        return None
    model = stored.model or stored.rough_model
    return Findings(
        stored.features,
        model and model.sampled_every(loop.sample_time_s),
        stored.model is not None,
        stored.test_warnings,
        uncertainty_set=tuple(
            each.sampled_every(loop.sample_time_s) for each in stored.rival_models
        ),
        noise_sd=stored.noise_sd or 0.0,
    )


def propose(
    measured: Result, findings: Findings, request: Request, profile: Profile, present: Values
) -> Result:
    """The one way to a proposal. Raises Stop at the first gate that the settings do not pass.

    `measured` already holds the findings, and `present` is what the block holds now. All that is
    checked, said and predicted is for the settings as the block would hold them.
    """
    check_request(profile.loop, request, tests=False)
    result = measured.updated(rule=request.rule, ms=request.ms, detune=request.detune)
    if findings.why_not_pid:
        request = replace(request, controller=Controller.PI)
        result = result.warned(f"These are PI settings: {findings.why_not_pid}")
    made = design(
        findings.features,
        findings.model,
        request,
        profile.abilities(measured.old_settings or profile.from_native(present)),
        trusted=findings.is_trusted,
        uncertainty_set=findings.uncertainty_set,
        noise_sd=findings.noise_sd,
        as_held=functools.partial(profile.as_held, present=present),
    )
    return _as_held(result, made, profile, present)


def live_proposal(
    measured: Result, findings: Findings, request: Request, profile: Profile, state_of_loop: str
) -> Result:
    """A proposal that `apply` can write, with its message."""
    assert measured.old_native
    result = propose(measured, findings, request, profile, measured.old_native)
    if needs_override(result):
        result = result.warned(
            f"The predicted Ms is over {HIGH_MS}, so applying takes --allow-high-ms."
        )
    message = f"{result.loop}: proposed {result.settings}.{on_the_old(result)} {state_of_loop}"
    return result.updated(message=message)


def on_the_old(result: Result) -> str:
    """A sentence to add to its message, if any."""
    is_as_good = result.predicted is not None and result.predicted.already_as_good
    return " The present settings are already as good, and can stay." * is_as_good


def _as_held(result: Result, made: Design, profile: Profile, present: Values) -> Result:
    native = profile.to_native(made.settings, present)
    if problem := next(setting_range_problems(profile, native, present), None):
        raise problem
    held = profile.as_held(made.settings, present)
    result = result.warned(*made.warnings, *_rounding_warnings(made.settings, held)).updated(
        outcome=Outcome.PROPOSED,
        settings=held,
        native=native,
        resolution={tag: step for tag in native if (step := profile.grid(tag).step)},
        ppi=made.ppi,
    )
    result = with_predictions(result, profile.loop)
    if result.old_settings and result.old_settings.td_s and not held.td_s:
        result = result.warned(
            "Applying these settings switches the derivative action off. "
            "A well-tuned PID may do better."
        )
    return result


def _rounding_warnings(wanted: Settings, held: Settings) -> list[str]:
    pairs = (wanted.kc, held.kc), (wanted.ti_s, held.ti_s), (wanted.td_s, held.td_s)
    if all(math.isclose(*pair, rel_tol=_TELLING_ROUNDING) for pair in pairs):
        return []
    return [f"The block's resolution is coarse here: the design was {wanted}."]
