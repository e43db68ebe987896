"""Validates a fitted model against the fit before it, and prices its uncertainty."""

import math
from dataclasses import dataclass

from agent.identification.identified_model import IdentifiedModel, is_news, validation_error
from agent.tuning.robust import Goal, UncertainModel, cost_of_uncertainty


@dataclass(frozen=True)
class ModelValidation:
    identity: IdentifiedModel
    doubt: float
    """The share of IAE that it would cost to keep the bound on every model that the data allows."""
    validation_error: float
    """Of the model from before the last move, on the samples since."""
    is_news: bool
    """An upset that came to light in the last move can pose as its response, or hide an error."""


def validate_model(
    now: IdentifiedModel, before: IdentifiedModel | None, goal: Goal
) -> ModelValidation:
    doubt = cost_of_uncertainty(UncertainModel(now.floor, now.plausible), goal)
    if before is None:
        return ModelValidation(now, doubt, math.inf, is_news=True)
    return ModelValidation(now, doubt, validation_error(before, now), is_news(before, now))
