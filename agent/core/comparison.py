"""The old and the new settings side by side on a model, and a classic rule's beside them."""

import math
from dataclasses import dataclass

from agent.core.request import Rule
from agent.lti.prediction import Prediction
from agent.lti.settings import Settings

# What a test can tell apart, in Ms and as a factor on the IAE.
SAME_MS, SAME_IAE = 0.1, 1.1


@dataclass(frozen=True)
class Comparison:
    old: Prediction | None
    """None where a recording does not show the old settings."""
    new: Prediction
    already_as_good: bool


@dataclass(frozen=True)
class Classic:
    rule: Rule
    settings: Settings
    predicted: Prediction


def compared(old: Prediction | None, new: Prediction) -> Comparison:
    if old is None:
        return Comparison(None, new, already_as_good=False)
    is_as_robust = old.peak <= new.peak + SAME_MS
    is_as_fast = old.iae is not None and old.iae <= SAME_IAE * (new.iae or math.inf)
    return Comparison(old, new, is_as_robust and is_as_fast)
