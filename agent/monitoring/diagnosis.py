"""Combines the tests of a window into a probability for each cause of trouble.

The combination is a few small neural networks, fitted to simulated loops alone by
scripts/calibrate_diagnosis.py. Their answers are averaged, so a loop unlike any that they have
seen, on which they disagree, gets no confident answer.
"""

import functools
from collections.abc import Mapping, Sequence
from enum import StrEnum
from importlib import resources

import numpy as np

from agent.lti.arrays import Array

WEIGHTS_FILE = "diagnosis_weights.npz"
MAX_STANDARD_SCORE = 4.0


class Cause(StrEnum):
    """Names what ails a loop in auto."""

    NONE = "none"
    STICTION = "stiction"
    EXTERNAL = "external"
    AGGRESSIVE = "aggressive"
    RESET = "reset"
    SLUGGISH = "sluggish"


Probabilities = Mapping[Cause, float]


@functools.cache
def _weights() -> dict[str, Array]:
    with (resources.files(__package__) / WEIGHTS_FILE).open("rb") as file, np.load(file) as stored:
        return {
            name: each.astype(np.float32) if each.dtype.kind == "f" else each
            for name, each in stored.items()
        }


def diagnose(indices: Mapping[str, float]) -> Probabilities:
    """Returns the probability of each cause, from the indices of `indices.combined.run_tests`."""
    weights = _weights()
    scores = (np.array([[indices[name] for name in weights["names"]]]) - weights["mean"]) / weights[
        "sd"
    ]
    values = np.clip(scores, -MAX_STANDARD_SCORE, MAX_STANDARD_SCORE).astype(np.float32)
    # The first axis of each layer's weights counts the networks.
    for layer in range(3):
        values = (np.maximum(values, 0) if layer else values) @ weights[f"weights {layer}"]
        values += weights[f"biases {layer}"]
    odds = np.exp(values - values.max(axis=-1, keepdims=True)).astype(np.float64)
    mean = (odds / odds.sum(axis=-1, keepdims=True)).mean(axis=(0, 1))
    return dict(zip(map(Cause, weights["causes"].tolist()), mean.tolist(), strict=True))


def pooled(windows: Sequence[Probabilities], lengths: Sequence[float]) -> Probabilities:
    """Returns the probability that each fault is present in any of a recording's windows.

    It is the mean by length. A fault that comes and goes shows in one window alone, which must be
    all the surer, the more windows had the chance to mislead.
    """
    found = {}
    for cause in Cause:
        each = [window[cause] for window in windows]
        mean = float(np.average(each, weights=lengths))
        in_one = 0.0 if cause is Cause.NONE else 1 - len(each) ** 2 * (1 - max(each))
        found[cause] = max(mean, in_one)
    return found
