"""Implements kappa tuning: settings from Ku, Tu and the gain ratio kappa, for a chosen Ms.

Source: A. Norberg, "Kappa tuning" (1999), Tables B.1 and B.2, which kappa_functions.toml holds.
"""

import functools
import math
import tomllib
from dataclasses import replace
from importlib.resources import files
from typing import Any

from agent.core.features import (
    AnyFeatures,
    KappaFeatures,
)
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Controller, Request
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.rules.base import RuleResult, limit_cycle
from agent.tuning.rules.predictive_pi import LONG_DEAD_TIME_TAU, ppi_for

# Below this the tables give only PI, which is slow there: SIMC's is far faster.
_MIN_KAPPA_FOR_PID = 0.13
# The kappas of the plants that the functions were fitted to. Beyond them the cubics diverge.
STABLE_KAPPAS, _INTEGRATING_KAPPAS = (0.0, 1.0), (0.17, 0.64)
# Below this L / (L + T), a plant is lag-dominant.
_LAG_DOMINANT_TAU = 0.2


def kappa_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Returns the PI, PID or PPI settings for a kappa test."""
    plant = kappa_test(features)
    if request.controller is Controller.PPI:
        result = _ppi(plant)
    else:
        assert request.ms
        result = _from_the_tables(plant, request.ms, request.controller)
    return replace(result, settings=detuned(result.settings, plant, request.detune))


def kappa_settings(
    ku: float, tu_s: float, kappa: float, ms: float, *, integrating: bool, derivative: bool
) -> Settings:
    """Evaluates the kappa functions, at the nearest end for a kappa outside their range."""
    low, high = _INTEGRATING_KAPPAS if integrating else STABLE_KAPPAS
    kappa = min(max(kappa, low), high)
    tables = _functions()["integrating" if integrating else "stable"]
    table = tables["pid" if derivative else "pi"][f"{ms:.1f}"]

    def higher_terms(name: str) -> float:
        return float(sum(a * kappa**power for power, a in enumerate(table[name][1:], start=1)))

    def ratio(name: str) -> float:
        return float(table[name][0]) * math.exp(higher_terms(name)) if name in table else 0.0

    weight = min(max(table["b"][0] + higher_terms("b"), 0.0), 1.0)
    return Settings(ku * ratio("k"), tu_s * ratio("ti"), tu_s * ratio("td"), b=weight)


def kappa_test(features: AnyFeatures) -> KappaFeatures:
    """Returns a kappa test's features. Raises Stop if its relay found no usable limit cycle."""
    plant = limit_cycle(features)
    assert isinstance(plant, KappaFeatures)
    return plant


def detuned(settings: Settings, plant: KappaFeatures, factor: float) -> Settings:
    """Lowers Kc, and raises Ti only for a lag-dominant plant, which would otherwise oscillate."""
    if (plant.tau or 0.0) >= _LAG_DOMINANT_TAU:
        return replace(settings, kc=settings.kc / factor)
    return settings.detuned(factor)


def needs_self_regulation(what: str) -> Stop:
    """Returns the refusal of a rule or a controller for an integrating plant."""
    return Stop(
        Reason.WRONG_RULE,
        f"the plant integrates, and {what} is only for a self-regulating one.",
        f"Use {Option('rule', 'kappa')} with {Option('controller', 'pi')} or pid.",
    )


def _from_the_tables(plant: KappaFeatures, ms: float, controller: Controller) -> RuleResult:
    derivative, notes = controller is Controller.PID, []
    if derivative and plant.kappa < _MIN_KAPPA_FOR_PID:
        derivative = False
        notes.append(
            f"These are PI settings: kappa is {plant.kappa:.2g}, and below "
            f"{_MIN_KAPPA_FOR_PID} the tables for PID do not hold."
        )
    low, high = _INTEGRATING_KAPPAS
    if plant.integrating and not 0.85 * low < plant.kappa < 1.15 * high:
        notes.append(
            f"Kappa is {plant.kappa:.2g}, outside the {low} to {high} of the tables for an "
            f"integrating plant. Their nearest end was used; {Option('rule', 'simc')} has no "
            "such limit."
        )
    settings = kappa_settings(
        plant.ku, plant.tu_s, plant.kappa, ms, integrating=plant.integrating, derivative=derivative
    )
    return RuleResult(settings, tuple(notes), sets_weight=True)


def _ppi(plant: KappaFeatures) -> RuleResult:
    if (settings := ppi_for(plant)) is None:
        raise needs_self_regulation("PPI")
    if (plant.tau or 0.0) >= LONG_DEAD_TIME_TAU:
        return RuleResult(settings)
    note = (
        f"The dead time is shorter than the time constant (tau is {plant.tau:.2g}), so PI or PID "
        "should reject a load disturbance better than PPI."
    )
    return RuleResult(settings, (note,))


@functools.cache
def _functions() -> dict[str, Any]:
    text = files("agent.tuning.rules").joinpath("kappa_functions.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)
