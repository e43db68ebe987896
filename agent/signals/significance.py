"""Decides whether a change in a noisy signal is real, at one false-alarm probability.

It is a z-test with the Bonferroni correction: the more often a question is asked of the same
noise, the higher the threshold. That is 3.7 standard errors for one comparison, 4.5 for 30 and
5.0 for 400. The probability is nominal, since plant noise is neither Gaussian nor independent.
"""

import functools
import math
from statistics import NormalDist

FALSE_ALARM_PROBABILITY = 1e-4


def detection_threshold(standard_error: float, comparisons: int = 1) -> float:
    """Returns the change, in a given direction, that noise alone would hardly ever reach.

    `comparisons` is how many independent chances the noise gets to reach it.
    """
    return _critical_z(comparisons) * standard_error


def is_significant(change: float, standard_error: float, allowance: float = 0.0) -> bool:
    """Tests once for a change in either direction, beyond an `allowance` for other causes."""
    return bool(abs(change) > detection_threshold(standard_error, comparisons=2) + allowance)


def difference_error(noise_sd: float, count: float, other_count: float) -> float:
    """Returns the standard error of the difference between the means of two sets of samples."""
    return noise_sd * math.sqrt(1 / count + 1 / other_count)


@functools.cache
def _critical_z(comparisons: int) -> float:
    return -NormalDist().inv_cdf(FALSE_ALARM_PROBABILITY / comparisons)
