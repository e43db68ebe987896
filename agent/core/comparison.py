"""Compares the old settings, the new ones and a classic rule's on one model."""

import math
from dataclasses import dataclass

from agent.core.goals import Goal
from agent.core.request import Rule
from agent.lti.prediction import Prediction
from agent.lti.settings import Settings

# What a test can tell apart, in Ms and as a factor on the IAE.
SAME_MS, SAME_IAE = 0.1, 1.1


@dataclass(frozen=True)
class Comparison:
    """Holds the predictions for the old and the new settings."""

    old: Prediction | None
    """None where a recording does not show the old settings."""
    new: Prediction
    already_as_good: bool


@dataclass(frozen=True)
class Classic:
    """Holds a classic rule's settings and their prediction, to show beside a proposal."""

    rule: Rule
    settings: Settings
    predicted: Prediction


def compared(old: Prediction | None, new: Prediction, goal: Goal | None = None) -> Comparison:
    """Compares two predictions. The old settings are as good if as robust, and as near the goal."""
    if old is None:
        return Comparison(None, new, already_as_good=False)
    is_as_robust = old.peak <= new.peak + SAME_MS
    return Comparison(old, new, is_as_robust and _serves_as_well(old, new, goal or Goal()))


def _serves_as_well(old: Prediction, new: Prediction, goal: Goal) -> bool:
    if goal.max_flow_change and goal.max_deviation:
        is_within = goal.max_flow_change * (old.load_peak or math.inf) <= goal.max_deviation
        return is_within and _is_about_as_low(old.op_rate_per_s, new.op_rate_per_s)
    is_as_quick = _is_about_as_low(old.iae, new.iae)
    if goal.lambda_s:
        pair = old.lambda_s, new.lambda_s
        return is_as_quick and _is_about_as_low(*pair) and _is_about_as_low(*pair[::-1])
    if goal.max_overshoot is not None:
        is_within = old.overshoot <= max(goal.max_overshoot / 100, new.overshoot)
        return is_within and is_as_quick and _is_about_as_low(old.rise_s, new.rise_s)
    return is_as_quick


def _is_about_as_low(old: float | None, new: float | None) -> bool:
    return old is not None and old <= SAME_IAE * (new or math.inf)
