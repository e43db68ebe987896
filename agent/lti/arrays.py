"""Defines the array type, and solves difference equations on arrays."""

import numpy as np
import scipy  # It loads scipy.linalg on first use, which a listing of runs never gets to.
from numpy.typing import NDArray

Array = NDArray[np.float64]


def filtered(num: Array, den: Array, signal: Array) -> Array:
    """Filters a signal from zero state, like `scipy.signal.lfilter`, whose import costs 33 MB."""
    bands, driven = np.tile(den, (len(signal), 1)).T, np.convolve(signal, num)[: len(signal)]
    return np.asarray(
        scipy.linalg.blas.dtbsv(len(den) - 1, bands, driven, lower=1), dtype=np.float64
    )
