"""Adds to a proposal what its model predicts, and holds back one that is predicted to oscillate."""

import math
from contextlib import suppress
from dataclasses import replace

from agent.core.comparison import Classic, compared
from agent.core.features import StepFeatures
from agent.core.goals import GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.request import Controller, Method, Request, Rule
from agent.core.results import Result
from agent.lti.model import Model
from agent.lti.prediction import Prediction, predict
from agent.lti.settings import Settings
from agent.site.schema import Loop
from agent.tuning.design import HIGH_MS, is_over
from agent.tuning.goals.integrating import as_integrator, integrates_for
from agent.tuning.goals.lambda_tuning import lambda_of
from agent.tuning.robust import UncertainModel
from agent.tuning.rules.selection import by_the_rule


def predicted_on(loop: Loop, model: Model, settings: Settings, noise_sd: float) -> Prediction:
    """Returns the prediction for a loop's block. `model` includes the delay of the scan."""
    return predict(
        model,
        settings,
        noise_sd,
        loop.sample_time_s,
        derivative_on_error=loop.derivative_on == "error",
        pv_filter_s=loop.pv_filter_s,
    )


def with_predictions(result: Result, loop: Loop) -> Result:
    """Returns the result with the old, the new and a classic rule's settings compared."""
    measured, proposal, goal = result.measurement, result.proposal, result.goal
    if not (measured and measured.model and proposal):
        return result
    plants = UncertainModel(measured.model, measured.uncertainty_set)
    plants = plants.changed(lambda each: each.sampled_every(loop.sample_time_s))
    integrator = as_integrator(measured.model) if integrates_for(plants, goal) else None
    model = (integrator or measured.model).sampled_every(loop.sample_time_s)

    def on_the_model(settings: Settings) -> Prediction:
        predicted = predicted_on(loop, model, settings, measured.noise_sd or 0.0)
        has_a_lambda = goal and goal.lambda_s and predicted.stable
        return replace(predicted, lambda_s=lambda_of(model, settings) if has_a_lambda else None)

    classic = None
    # The classic rules are for tight control, and so say nothing of another goal.
    if result.rule is Rule.OPTIMAL and (goal is None or goal.kind is GoalKind.LOAD):
        request = Request(Method.AUTO, Rule.OVERSHOOT)
        if isinstance(measured.features, StepFeatures):
            controller = Controller.PID if proposal.settings.td_s else Controller.PI
            request = Request(Method.STEP, Rule.SIMC, controller)
        with suppress(Stop):
            settings = by_the_rule(measured.features, model, request).settings
            classic = Classic(request.rule, settings, on_the_model(settings))
    old = on_the_model(result.old.settings) if result.old.settings else None
    predicted = compared(old, on_the_model(proposal.settings), goal)
    # The old settings may be good at this point alone, and an engineer's numbers claim no optimum.
    if measured.other_points or result.own_settings:
        predicted = replace(predicted, already_as_good=False)
    proposal = replace(proposal, predicted=predicted, classic=classic, as_integrator=integrator)
    return replace(result, proposal=proposal)


def needs_override(result: Result) -> Stop | None:
    """Returns why these settings may be written only at an engineer's word, if that is so."""
    predictions = [each.predicted for each in result.proposal.schedule] if result.proposal else []
    predictions += [result.predicted.new] if result.predicted else []
    ms = max((each.ms or math.inf for each in predictions), default=0.0)
    if not is_over(ms, HIGH_MS):
        return None
    danger = f"an Ms of {ms:.2f}, over the limit of {HIGH_MS}," if ms < math.inf else "oscillation"
    return Stop(
        Reason.NEEDS_OVERRIDE,
        f"the test's model predicts {danger} for these settings.",
        f"For better damped ones, use {Action('retune')} with {Option('ms', 1.6)} or with "
        f"{Option('detune', 2)}. Writing these takes {Option('allow_high_ms')}.",
    )
