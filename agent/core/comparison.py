"""Compares the old settings, the new ones and a classic rule's on one model."""

import math
from dataclasses import dataclass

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


def compared(old: Prediction | None, new: Prediction) -> Comparison:
    """Compares two predictions. The old settings are as good if as robust and as fast."""
    if old is None:
        return Comparison(None, new, already_as_good=False)
    is_as_robust = old.peak <= new.peak + SAME_MS
    is_as_fast = old.iae is not None and old.iae <= SAME_IAE * (new.iae or math.inf)
    return Comparison(old, new, is_as_robust and is_as_fast)
