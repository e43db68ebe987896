"""Rules on an open-loop step: Ziegler and Nichols (1942), and tau tuning (Norberg, 1999)."""

import functools
import math
import tomllib
from importlib.resources import files
from typing import Any

import numpy as np

from agent.lti.arrays import Array
from agent.lti.reaction_curve import ReactionCurve
from agent.lti.settings import Settings


def ziegler_nichols_step(curve: ReactionCurve, *, derivative: bool) -> Settings:
    if derivative:
        return Settings(1.2 / curve.a, 2 * curve.l_s, curve.l_s / 2)
    return Settings(0.9 / curve.a, 3 * curve.l_s)


def tau_gain(curve: ReactionCurve) -> float:
    """The thesis's own a, Kp L / T. For an integrator that is the tangent's."""
    return curve.kp * curve.l_s / curve.t_s if curve.kp and curve.t_s else curve.a


def tau_terms(tau: Array | float) -> Array:
    """What each function is a weighted sum of. The last follows the steep end at tau = 1."""
    return np.stack([np.ones_like(tau), tau, np.square(tau), np.log(1 - np.asarray(tau))], axis=-1)


def tau_range() -> tuple[float, float]:
    """Of the plants that the functions were fitted to."""
    low, high = _functions()["tau"]
    return low, high


def tau_settings(curve: ReactionCurve, ms: float, *, derivative: bool) -> Settings:
    low, high = tau_range()
    tau = curve.tau or 0.0
    table = _functions()["pid" if derivative else "pi"][f"{ms:.1f}"]
    terms = tau_terms(min(max(tau, low), high))

    def ratio(name: str) -> float:
        return math.exp(terms @ table[name]) if name in table else 0.0

    # Past the last plant, a grows without end while the best gain stays as it is.
    a = tau_gain(curve) * min(high * (1 - tau) / ((1 - high) * (tau or 1.0)), 1.0)
    weight = min(max(float(terms @ table["b"]), 0.0), 1.0)
    return Settings(ratio("ak") / a, ratio("ti") * curve.l_s, ratio("td") * curve.l_s, b=weight)


@functools.cache
def _functions() -> dict[str, Any]:
    text = files("agent.tuning.rules").joinpath("tau_functions.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)
