"""States the probabilities behind every choice between fits.

Fits are compared by their deviance: minus twice the log of their likelihood. Odds of p to 1 against
a hypothesis therefore cost it `2 ln p`.
"""

import math
from statistics import NormalDist

from agent.signals.significance import FALSE_ALARM_PROBABILITY


def deviance_of(probability: float) -> float:
    """Returns the deviance that makes up for so low a probability."""
    return -2 * math.log(probability)


TERM_PROBABILITY = 0.001
"""The prior probability of a sinusoid, a load step or one kind of nonlinearity."""
RIVAL_PROBABILITY = 0.05
"""A model is in the uncertainty set unless it is less likely than this."""

TERM_PENALTY = deviance_of(TERM_PROBABILITY)
RIVAL_DEVIANCE = deviance_of(RIVAL_PROBABILITY)
"""A structure or a hypothesis that scores within this of the best is still a rival."""
EDGE_DEVIANCE = NormalDist().inv_cdf(RIVAL_PROBABILITY / 2) ** 2
"""What a parameter adds at the edge of its confidence interval."""
VERDICT_DEVIANCE = deviance_of(FALSE_ALARM_PROBABILITY)
"""The lead over every other explanation that a statement to the user needs."""
