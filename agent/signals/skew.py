"""Finds how much later than PV a controller's output is read or logged."""

import numpy as np
import scipy  # It loads scipy.fft on first use, which the service then leaves to its fits.

from agent.lti.arrays import Array

_MAX_LAG_SAMPLES = 3
# Of a peak in the correlation, over that at no lag. Differenced noise gives 1.5 at the next sample.
_MIN_PEAK_RATIO = 1.3


def output_lag_samples(sp: Array, pv: Array, op: Array) -> int:
    """Returns by how many samples the output's changes follow PV's, or 0 if they do not follow.

    A P term turns every change of PV into one of the output, in the same scan. Samples near a
    change of setpoint are left out, and so are the largest changes, such as those of a new gain.
    """
    lags = range(_MAX_LAG_SAMPLES + 1)
    # Second differences leave the noise, which is what tells one sample from the next.
    of_pv, of_op = np.diff(pv, 2), np.diff(op, 2)
    count = len(of_pv) - _MAX_LAG_SAMPLES
    if count < 4 * len(lags):
        return 0
    is_still = np.convolve(np.diff(sp) != 0, np.ones(2 * len(lags) + 1), "same")[1:] == 0
    is_usable = is_still & (np.abs(of_op) <= np.quantile(np.abs(of_op), 0.95))
    shifted = np.array([of_pv[_MAX_LAG_SAMPLES - lag :][:count] for lag in lags]).T
    rows = is_usable[_MAX_LAG_SAMPLES:]
    target = of_op[_MAX_LAG_SAMPLES:][rows]
    if rows.sum() < 4 * len(lags) or not target.any():
        return 0
    sizes = np.abs(np.linalg.lstsq(shifted[rows], target)[0])
    lag = int(np.argmax(sizes))
    explained = np.corrcoef(shifted[rows, lag], target)[0, 1] ** 2 if sizes[lag] else 0.0
    return lag if explained > 0.25 and sizes[lag] > 2 * sizes[0] else 0


def likeliest_lag(cause: Array, effect: Array) -> tuple[int, float]:
    """Returns the lag in samples at which two signals are most alike, and their correlation's size.

    The lag is negative if `effect` comes first, and at most an eighth of the samples either way.
    It is 0 unless they are clearly more alike at another.
    """
    scale = float(np.linalg.norm(cause) * np.linalg.norm(effect))
    if not scale:
        return 0, 0.0
    size, reach = 2 * len(cause), len(cause) // 8
    products = scipy.fft.irfft(
        scipy.fft.rfft(effect, size) * scipy.fft.rfft(cause, size).conj(), size
    )
    lags = np.arange(-reach, reach + 1)
    best = int(lags[np.abs(products[lags]).argmax()])
    best *= bool(abs(products[best]) > _MIN_PEAK_RATIO * abs(products[0]))
    return best, abs(float(products[best])) / scale
