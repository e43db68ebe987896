"""Adds to a proposal what its model predicts, and holds back one that is predicted to oscillate."""

import functools
import math
from contextlib import suppress
from dataclasses import replace

from agent.core.comparison import Classic, compared
from agent.core.features import StepFeatures
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.request import Controller, Method, Request, Rule
from agent.core.results import Result
from agent.lti.prediction import predict
from agent.site.schema import Loop
from agent.tuning.design import HIGH_MS, is_over
from agent.tuning.rules.selection import by_the_rule


def with_predictions(result: Result, loop: Loop) -> Result:
    """Returns the result with the old, the new and a classic rule's settings compared."""
    measured, proposal = result.measurement, result.proposal
    if not (measured and measured.model and proposal):
        return result
    scan_s = loop.sample_time_s
    model = measured.model.sampled_every(scan_s)
    on_the_model = functools.partial(
        predict,
        model,
        noise_sd=measured.noise_sd or 0.0,
        scan_s=scan_s,
        derivative_on_error=loop.derivative_on == "error",
    )
    classic = None
    if result.rule is Rule.OPTIMAL:
        request = Request(Method.AUTO, Rule.OVERSHOOT)
        if isinstance(measured.features, StepFeatures):
            controller = Controller.PID if proposal.settings.td_s else Controller.PI
            request = Request(Method.STEP, Rule.SIMC, controller)
        with suppress(Stop):
            settings = by_the_rule(measured.features, model, request).settings
            classic = Classic(request.rule, settings, on_the_model(settings))
    old = on_the_model(result.old.settings) if result.old.settings else None
    predicted = compared(old, on_the_model(proposal.settings))
    return replace(result, proposal=replace(proposal, predicted=predicted, classic=classic))


def needs_override(result: Result) -> Stop | None:
    """Returns why these settings may be written only at an engineer's word, if that is so."""
    ms = (result.predicted.new.ms or math.inf) if result.predicted else 0.0
    if not is_over(ms, HIGH_MS):
        return None
    danger = f"an Ms of {ms:.2f}, over the limit of {HIGH_MS}," if ms < math.inf else "oscillation"
    return Stop(
        Reason.NEEDS_OVERRIDE,
        f"the test's model predicts {danger} for these settings.",
        f"For better damped ones, use {Action('retune')} with {Option('ms', 1.6)} or with "
        f"{Option('detune', 2)}. Writing these takes {Option('allow_high_ms')}.",
    )
