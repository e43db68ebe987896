"""Simulates a transfer function with dead time, exactly for a zero-order hold on its input."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from hil_sim.spec import PlantSpec

Array = NDArray[np.float64]

# An unstable plant that has run away stops here, far outside any sensor's range.
_STATE_BOUND = 1e100


class Plant:
    """Steps the process one scan at a time. Input and output are deviations from steady state."""

    def __init__(self, spec: PlantSpec, scan_s: float) -> None:
        a, b, self._c, self._feedthrough = _state_space(spec)
        whole_scans = math.floor(spec.delay_s / scan_s + 1e-9)
        fraction_s = max(spec.delay_s - whole_scans * scan_s, 0.0)
        # A delay that ends within a scan splits it: the older input acts first, then the newer.
        first_a, first_b = _hold(a, b, fraction_s)
        rest_a, self._b_newer = _hold(a, b, scan_s - fraction_s)
        self._a = rest_a @ first_a
        self._b_older = rest_a @ first_b
        self._inputs = deque([0.0] * (whole_scans + 2), maxlen=whole_scans + 2)
        self._state = np.zeros(len(b))
        ends_on_a_scan = whole_scans > 0 and fraction_s < 1e-9 * scan_s
        self._feedthrough_index = 2 if ends_on_a_scan else 1

    def step(self, plant_input: float) -> float:
        """Holds the input for one scan, and returns the output at its end."""
        inputs = self._inputs
        inputs.append(plant_input)
        state = self._a @ self._state + self._b_older * inputs[0] + self._b_newer * inputs[1]
        output = float(self._c @ state) + self._feedthrough * inputs[self._feedthrough_index]
        if abs(output) < _STATE_BOUND:
            self._state = state
        return output


def _state_space(spec: PlantSpec) -> tuple[Array, Array, Array, float]:
    """Returns the controllable canonical form. Unlike scipy's tf2ss, it keeps tiny numerators."""
    den = np.array(spec.den) / spec.den[0]
    num = np.pad(np.array(spec.num) / spec.den[0], (len(den) - len(spec.num), 0))
    order = len(den) - 1
    a = np.eye(order, k=-1)
    a[:1] = -den[1:]
    return a, np.eye(order, 1)[:, 0], num[1:] - num[0] * den[1:], float(num[0])


def _hold(a: Array, b: Array, duration_s: float) -> tuple[Array, Array]:
    order = len(b)
    augmented = np.zeros((order + 1, order + 1))
    augmented[:order, :order] = a
    augmented[:order, order] = b
    transition = np.asarray(expm(augmented * duration_s), dtype=np.float64)
    return transition[:order, :order], transition[:order, order]
