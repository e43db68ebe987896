"""Decides whether a process counts as integrating, and gives the models as integrators.

A test lasts for a few periods of the loop, and cannot tell an integrator from a much longer time
constant. That matters little to a tight loop, and much to one that is slow on purpose.
"""

import math

import numpy as np

from agent.core.goals import Goal, GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.lti.margins import response_period_s
from agent.lti.model import Model
from agent.tuning.robust import UncertainModel

# In periods at -150 degrees: a time constant that is several times as long as a test.
_UNRESOLVED_PERIODS = 10.0
# In responses of the loop: a time constant that the loop cannot tell from an integrator.
_UNFELT_RESPONSES = 4.0


def may_integrate(plants: UncertainModel, response_s: float = 0.0) -> bool:
    """Tells whether the test leaves it open that PV never settles, for a loop of that speed."""
    if is_unstable(plants):
        return False
    if any(math.isinf(_slowest_lag_s(each)) for each in (plants.best, *plants.uncertainty_set)):
        return is_lag_dominant(plants.best)
    longest_s = max(
        _UNRESOLVED_PERIODS * response_period_s(plants.best), _UNFELT_RESPONSES * response_s
    )
    return bool(plants.uncertainty_set) and _slowest_lag_s(plants.best) > longest_s


def integrates_for(plants: UncertainModel, goal: Goal | None) -> bool:
    """Tells whether the goal is a slow one, for which the process is taken as an integrator."""
    if goal is None or goal.kind not in (GoalKind.LAMBDA, GoalKind.LEVEL):
        return False
    return may_integrate(plants, goal.lambda_s + plants.best.delay_s if goal.lambda_s else 0.0)


def is_unstable(plants: UncertainModel) -> bool:
    """Tells whether every model runs away without control."""
    return all(each.den[-1] < 0 for each in (plants.best, *plants.uncertainty_set))


def check_stable(plants: UncertainModel, kind: GoalKind) -> None:
    """Raises Stop for a process that cannot be controlled gently."""
    if is_unstable(plants):
        raise Stop(
            Reason.GOAL_UNREACHABLE,
            f"this process runs away without control, and the {kind} goal would hold it too "
            "loosely.",
            f"Use {Option('goal', 'load')}.",
        )


def is_lag_dominant(model: Model) -> bool:
    """Tells whether one time constant outlasts the loop's period, as that of a vessel does."""
    return _slowest_lag_s(model) > response_period_s(model)


def as_integrator(model: Model) -> Model:
    """Returns the model with its slowest pole moved to zero, which keeps its fast response."""
    poles = sorted(np.roots(model.den).astype(np.complex128).tolist(), key=abs)
    if not poles:
        return model
    # Of a complex pair, the other pole takes over the damping of both.
    others = [2 * poles[0].real, *poles[2:]] if poles[0].imag else poles[1:]
    den = np.trim_zeros(np.array(model.den), "f")[0] * np.poly([*others, 0.0]).real
    return Model(model.num, tuple(den.tolist()), model.delay_s)


def _slowest_lag_s(model: Model) -> float:
    """Returns the longest time constant, which is infinite if the model does not settle."""
    rate = min((-np.roots(model.den).real).tolist(), default=math.inf)
    return 1 / rate if rate > 0 else math.inf
