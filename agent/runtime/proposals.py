"""From a test's findings to a result with settings, and from a stored result back to findings."""

from dataclasses import replace

from agent.controller.profile import GenericIdeal
from agent.experiments.findings import Findings
from agent.reasons import Reason, Stop
from agent.runtime.outlook import needs_override, with_outlook
from agent.runtime.result import Outcome, Result
from agent.site.schema import Loop
from agent.tuning.design import HIGH_MS, Design, design
from agent.tuning.request import Controller, Request
from agent.tuning.settings import Settings


def check_request(loop: Loop, request: Request, *, tests: bool) -> None:
    """Before any test, so that none is run for settings that could not be written."""
    if tests and request.method.drives_the_output and loop.tags.manual_op is None:
        raise Stop(
            Reason.BAD_USAGE,
            f"the {request.method} method sets the output, and the loop has no manual_op tag.",
            "Name it in the site file, or use --method auto.",
        )
    if request.controller is Controller.PPI and loop.tags.dead_time is None:
        raise Stop(
            Reason.BAD_USAGE,
            "PPI needs a block with a dead-time predictor, and the loop has no dead_time tag.",
            "Name it in the site file if the block has one, or use --controller pi.",
        )


def designed(findings: Findings, request: Request, profile: GenericIdeal, old: Settings) -> Design:
    notes = []
    if findings.why_not_pid:
        request = replace(request, controller=Controller.PI)
        notes.append(f"These are PI settings: {findings.why_not_pid}")
    made = design(
        findings.features,
        findings.model,
        request,
        profile.abilities(old),
        trusted=findings.is_trusted,
        rivals=findings.rivals,
        noise_sd=findings.noise_sd,
    )
    return replace(made, warnings=(*notes, *made.warnings))


def asked_for(result: Result, request: Request) -> Result:
    return result.updated(
        method=request.method.value, rule=request.rule, ms=request.ms, detune=request.detune
    )


def with_findings(result: Result, findings: Findings, loop: Loop) -> Result:
    model = findings.model if findings.is_trusted else None
    return result.warned(*findings.warnings).updated(
        features=findings.features,
        model=model and model.delayed(-loop.sample_time_s / 2),
        rival_models=tuple(each.delayed(-loop.sample_time_s / 2) for each in findings.rivals),
        noise_sd=findings.noise_sd,
        test_warnings=findings.warnings,
    )


def findings_in(stored: Result, loop: Loop) -> Findings | None:
    if stored.features is None:
        return None
    model = stored.model and stored.model.sampled_every(loop.sample_time_s)
    return Findings(
        stored.features,
        model,
        model is not None,
        stored.test_warnings,
        rivals=tuple(each.sampled_every(loop.sample_time_s) for each in stored.rival_models),
        noise_sd=stored.noise_sd or 0.0,
    )


def proposed(result: Result, made: Design, profile: GenericIdeal, state_of_loop: str) -> Result:
    result = result.warned(*made.warnings).updated(
        outcome=Outcome.PROPOSED,
        settings=made.settings,
        native=profile.to_native(made.settings),
        ppi=made.ppi,
    )
    result = with_outlook(result, profile.loop)
    if result.old_settings and result.old_settings.td_s and not made.settings.td_s:
        result = result.warned(
            "Applying these settings switches the derivative action off. "
            "A well-tuned PID may do better."
        )
    if needs_override(result):
        result = result.warned(
            f"The predicted Ms is over {HIGH_MS}, so applying takes --allow-high-ms."
        )
    is_as_good = result.predicted is not None and result.predicted.already_as_good
    verdict = " The present settings are already as good, and can stay." * is_as_good
    return result.updated(
        message=f"{result.loop}: proposed {made.settings}.{verdict} {state_of_loop}"
    )
