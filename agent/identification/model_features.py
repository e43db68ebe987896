"""Computes what the relay, kappa and step tests would measure on a model, for their rules."""

from dataclasses import fields

from agent.core.features import (
    AnyFeatures,
    KappaFeatures,
    ModelFeatures,
    RelayFeatures,
    StepFeatures,
)
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Method
from agent.identification.moments import open_loop_lag_s
from agent.lti.margins import ultimate_point
from agent.lti.model import Model
from agent.lti.reaction_curve import reaction_curve
from agent.lti.time_response import step_response


def features_for(method: Method, fitted: ModelFeatures, plant: Model) -> AnyFeatures:
    """Returns the features that `method` would measure. `plant` includes the delay of the scan."""
    if method is Method.STEP:
        return StepFeatures(**vars(fitted), **vars(reaction_curve(plant)))
    if method is Method.RELAY:
        return _cycle(plant)
    if method is Method.KAPPA:
        return _moments(_cycle(plant), plant)
    return fitted


def _cycle(plant: Model) -> RelayFeatures:
    """Returns the features of an ideal relay test, with its amplitudes as zero."""
    ultimate, at_150_deg = ultimate_point(plant), ultimate_point(plant, 30.0)
    if ultimate is None or at_150_deg is None or plant.den[-1] < 0:
        raise Stop(
            Reason.WRONG_RULE,
            "the rules of the relay and kappa tests do not suit a plant like this one.",
            f"Use {Option('rule', 'optimal')}.",
        )
    return RelayFeatures(*ultimate, *at_150_deg, ultimate[1], 0.0, 0.0, 0.0, 0.0, asymmetry=1.0)


def _moments(cycle: RelayFeatures, plant: Model) -> KappaFeatures:
    integrating = not plant.den[-1]
    num, den = (0.0, *plant.num), (0.0, *(plant.den[:-1] if integrating else plant.den))
    kp = num[-1] / den[-1]
    tar_s = max(plant.delay_s + den[-2] / den[-1] - num[-2] / num[-1], plant.delay_s)
    time_s, response = step_response(plant, 2 * tar_s)
    lag_s = open_loop_lag_s(time_s, response / kp, tar_s)
    lag_s = min(max(lag_s, 0.02 * tar_s), 0.98 * tar_s)
    return KappaFeatures(
        **{each.name: getattr(cycle, each.name) for each in fields(RelayFeatures)},
        integrating=integrating,
        kappa=1 / (cycle.ku * kp * (tar_s if integrating else 1.0)),
        kp=kp,
        tar_s=tar_s,
        kp_tar=kp * tar_s if integrating else None,
        t_s=None if integrating else lag_s,
        l_s=None if integrating else tar_s - lag_s,
        tau=None if integrating else 1 - lag_s / tar_s,
    )
