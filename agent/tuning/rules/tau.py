"""Implements tau tuning: settings as functions of the normalised dead time L / (L + T).

Source: A. Norberg, "Kappa tuning" (1999). The thesis gives no coefficients, so
scripts/fit_tau_functions.py fits them to the optimal rule on its 23 plants.
"""

import functools
import math
import tomllib
from importlib.resources import files
from typing import Any

import numpy as np

from agent.core.features import (
    AnyFeatures,
    StepFeatures,
)
from agent.core.remedies import Option
from agent.core.request import Controller, Request
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.lti.reaction_curve import ReactionCurve
from agent.lti.settings import Settings
from agent.tuning.rules.base import RuleResult


def tau_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Returns the settings for a step test's reaction curve, with a note if tau is out of range."""
    assert isinstance(features, StepFeatures) and request.ms
    wants_pid = request.controller is Controller.PID
    settings = tau_settings(features.curve, request.ms, derivative=wants_pid)
    (low, high), tau, notes = _tau_range(), features.tau or 0.0, []
    if not 0.7 * low < tau < 1.05 * high:
        notes.append(
            f"Tau is {tau:.2g}, outside the {low} to {high} of the tau functions. Their nearest "
            f"end was used; {Option('rule', 'optimal')} has no such limit."
        )
    return RuleResult(settings.detuned(request.detune), tuple(notes), sets_weight=True)


def tau_gain(curve: ReactionCurve) -> float:
    """Returns the thesis's a = Kp L / T, or for an integrator the tangent's a."""
    return curve.kp * curve.l_s / curve.t_s if curve.kp and curve.t_s else curve.a


def tau_terms(tau: Array | float) -> Array:
    """Returns the basis of the tau functions. The last term follows the steep end at tau = 1."""
    return np.stack([np.ones_like(tau), tau, np.square(tau), np.log(1 - np.asarray(tau))], axis=-1)


def _tau_range() -> tuple[float, float]:
    """Returns the range of tau over the plants that the functions were fitted to."""
    low, high = _functions()["tau"]
    return low, high


def tau_settings(curve: ReactionCurve, ms: float, *, derivative: bool) -> Settings:
    low, high = _tau_range()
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
