"""Builds the terms of a PID law from its signals, and regresses an output on them.

The process plays no part: whatever PV does, a block's output is the same function of it.
"""

from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array, filtered

# Of the largest singular value: terms closer than this cannot be told apart.
_COLLINEAR = 1e-8


@dataclass(frozen=True)
class Regression:
    """Holds a least-squares fit."""

    coefficients: Array
    residuals: Array
    pseudoinverse: Array
    """Maps the observations, and then any priors, to the coefficients."""

    def standard_errors(self, noise_sd: float) -> Array:
        return np.asarray(noise_sd * np.linalg.norm(self.pseudoinverse, axis=1))


def least_squares(columns: Array, observed: Array, ridge: Array | None = None) -> Regression:
    """Regresses on the columns. `ridge` is the noise over the prior deviation of each coefficient.

    Without priors, terms that cannot be told apart share their weight, and a zero term gets none.
    """
    design = columns if ridge is None else np.vstack([columns, np.diag(ridge)])
    norms = np.linalg.norm(design, axis=0)
    scales = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    cutoff = _COLLINEAR if ridge is None else np.finfo(np.float64).eps
    inverse = scales[:, np.newaxis] * np.linalg.pinv(design * scales, rcond=cutoff)
    coefficients = inverse[:, : len(observed)] @ observed
    return Regression(coefficients, observed - columns @ coefficients, inverse)


def integral_of(time_s: Array, error: Array) -> Array:
    return np.asarray(np.cumsum(error * np.diff(time_s, prepend=time_s[0])), dtype=np.float64)


def skew_term(signal: Array, ahead: int = 0) -> Array:
    """Returns the signal's change in the sample `ahead`: the term that absorbs a timing offset."""
    return np.pad(np.diff(signal, prepend=signal[0]), (0, ahead))[ahead:]


def filtered_rate(signal: Array, lag: float) -> Array:
    """Returns the change per sample, behind a first-order filter of `lag` samples."""
    return filtered(np.ones(1), np.array([lag + 1, -lag]), skew_term(signal))
