"""Adds to a proposal what its model predicts, and holds back one that is predicted to ring."""

import functools
import math
from contextlib import suppress

from agent.core.comparison import Classic, compared
from agent.core.features import StepFeatures
from agent.core.reasons import Reason, Stop
from agent.core.request import Controller, Method, Request, Rule
from agent.core.results import Result
from agent.lti.prediction import predict
from agent.site.schema import Loop
from agent.tuning.design import HIGH_MS, is_over
from agent.tuning.rules.selection import by_the_rule


def with_predictions(result: Result, loop: Loop) -> Result:
    if not (result.model and result.features and result.settings):
        return result
    model, scan_s = result.model.sampled_every(loop.sample_time_s), loop.sample_time_s
    on_the_model = functools.partial(predict, model, noise_sd=result.noise_sd or 0.0, scan_s=scan_s)
    classic = None
    if result.rule is Rule.OPTIMAL:
        request = Request(Method.AUTO, Rule.OVERSHOOT)
        if isinstance(result.features, StepFeatures):
            controller = Controller.PID if result.settings.td_s else Controller.PI
            request = Request(Method.STEP, Rule.SIMC, controller)
        with suppress(Stop):
            settings = by_the_rule(result.features, model, request).settings
            classic = Classic(request.rule, settings, on_the_model(settings))
    old = on_the_model(result.old_settings) if result.old_settings else None
    predicted = compared(old, on_the_model(result.settings))
    return result.updated(predicted=predicted, classic=classic)


def needs_override(proposal: Result) -> Stop | None:
    ms = (proposal.predicted.new.ms or math.inf) if proposal.predicted else 0.0
    if not is_over(ms, HIGH_MS):
        return None
    outlook = f"an Ms of {ms:.2f}, over the limit of {HIGH_MS}" if ms < math.inf else "oscillation"
    return Stop(
        Reason.NEEDS_OVERRIDE,
        f"the test's model predicts {outlook} for {proposal.settings}.",
        "`bumpless retune` with a lower --ms, or with --detune, gives calmer ones. Writing these "
        "takes --allow-high-ms.",
    )
