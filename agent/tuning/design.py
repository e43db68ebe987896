"""Designs settings that the block can hold, and checks their robustness on the test's model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agent.core.abilities import Abilities, Ranges
from agent.core.features import AnyFeatures, KappaFeatures, RelayFeatures
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Controller, Request, Rule
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.presentation.settings import in_ideal_form
from agent.tuning.robust import UncertainModel
from agent.tuning.rules.base import RuleResult
from agent.tuning.rules.optimal import optimal_rule
from agent.tuning.rules.predictive_pi import LONG_DEAD_TIME_TAU, ppi_for, with_delay_margin
from agent.tuning.rules.selection import by_the_rule

# A predicted Ms over these takes a warning, takes an override to apply, and is withheld.
WARNED_MS, HIGH_MS, UNSAFE_MS = 2.0, 2.2, 3.5
# How far past its design Ms a table's result may be before that is worth a warning.
_MS_ALLOWANCE = 1.25
# Settings redesigned within the ranges count as no less robust up to this factor on Ms.
_SAME_MS_RATIO = 1.03
# A setpoint weight under this is missed on a block that has none.
_MAX_REPORTED_WEIGHT = 0.9
_UNCHECKED = f"No model of the test could check these settings. Apply them with {Option('verify')}."


@dataclass(frozen=True)
class Design:
    """Holds the designed settings, with what the user should know about them."""

    settings: Settings
    warnings: tuple[str, ...]
    ppi: Settings | None
    """The advice for a long dead time."""
    with_a_filter: tuple[float, Settings] | None = None
    """A filter on PV that would do better, with its settings."""


def design(
    features: AnyFeatures,
    model: Model | None,
    request: Request,
    block: Abilities,
    *,
    trusted: bool,
    uncertainty_set: Sequence[Model] = (),
    remote: Sequence[Model] = (),
    noise_sd: float = 0.0,
    as_held: Callable[[Settings], Settings] = lambda settings: settings,
) -> Design:
    """Applies the request's rule. Raises Stop if it cannot, or if its settings are unsafe.

    `model` includes the delay of the scan. One that is not `trusted` may still warn of trouble, but
    no rule is fed from it. The settings are checked `as_held`: with the block's rounding and form.
    """
    if request.rule is Rule.OPTIMAL:
        assert model and trusted
        best = optimal_rule(
            UncertainModel(model, uncertainty_set, remote), request, block, noise_sd
        )
        made = Design(
            _with_the_blocks_options(best, block)[0], best.notes, None, best.with_a_filter
        )
    else:
        made = _by_a_classic_rule(features, model, request, block, trusted=trusted)
    checked = [_UNCHECKED]
    if model:
        plants = UncertainModel(model, uncertainty_set)
        checked = _robustness_warnings(*_ms_of(features, plants, as_held(made.settings)), request)
    advice = [_ppi_warning(made.ppi)] if made.ppi else []
    return replace(made, warnings=(*made.warnings, *checked, *advice))


def own_design(features: AnyFeatures, plants: UncertainModel | None, settings: Settings) -> Design:
    """Puts the engineer's own settings through a rule's checks. Raises Stop if they are unsafe."""
    if plants is None:
        return Design(settings, (_UNCHECKED,), None)
    ms, worst_ms = _ms_of(features, plants, settings)
    gentler = "Try less gain or a longer integral time."
    if math.isinf(worst_ms) or ms > UNSAFE_MS:
        seen = "as unstable" if math.isinf(worst_ms) else f"near oscillation, at an Ms of {ms:.1f}"
        raise Stop(
            Reason.UNSAFE_SETTINGS,
            f"a model of the test shows these settings {seen}.",
            f"{gentler} Without {Option('set')}, Bumpless proposes its own.",
        )
    warnings = (
        (f"{_may_oscillate(ms, worst_ms)} {gentler}",) if is_over(worst_ms, WARNED_MS) else ()
    )
    return Design(settings, warnings, None)


def _by_a_classic_rule(
    features: AnyFeatures, model: Model | None, request: Request, block: Abilities, *, trusted: bool
) -> Design:
    result = by_the_rule(features, model if trusted else None, request)
    holdable, losses = _with_the_blocks_options(result, block)
    holdable, cautions = with_delay_margin(holdable, model, UNSAFE_MS, block.scan_s)
    settings = within_ranges(holdable, block.ranges, model)
    warnings = [
        *result.notes,
        *losses,
        *cautions,
        *_range_warnings(holdable, settings),
    ]
    return Design(settings, tuple(warnings), _ppi_advice(features, model, request, block.scan_s))


def _with_the_blocks_options(result: RuleResult, block: Abilities) -> tuple[Settings, list[str]]:
    """Returns the settings with the block's weight and filter, and a warning for each it lacks.

    A weight or a filter that the rule does not set stays as it is.
    """
    wanted, losses = result.settings, []
    if block.weight is None and wanted.b < _MAX_REPORTED_WEIGHT:
        losses.append(
            f"The rule also gives a setpoint weight of {wanted.b:.2g}. Without one, setpoint "
            "changes overshoot more; if the block has one, name its tag as setpoint_weight."
        )
    if block.filter_n is None and result.sets_filter:
        losses.append(
            f"The rule's derivative filter is N = {wanted.n:.2g}, and the block's is taken as "
            f"{block.fixed_n:g}. If it can be set, name its tag as derivative_filter."
        )
    weight = 1.0 if block.weight is None else wanted.b if result.sets_weight else block.weight
    n = (
        block.fixed_n
        if block.filter_n is None
        else wanted.n
        if result.sets_filter
        else block.filter_n
    )
    return replace(wanted, b=weight, n=n), losses


def within_ranges(wanted: Settings, ranges: Ranges, model: Model | None) -> Settings:
    """Redesigns a classic rule's settings within the ranges.

    Ti and Td come as near as their ranges allow. Kc is then the highest, up to the wanted one, that
    leaves Ms no worse; failing that, the one with the lowest Ms.
    """
    kc = _clip(wanted.kc, ranges.kc)
    # With less gain, a lag-dominant loop oscillates unless its integral time grows to match.
    ti_s = _clip(wanted.ti_s * max(wanted.kc / kc, 1.0), ranges.ti_s)
    # Too much derivative action is worse than none.
    max_td_s = ti_s / ranges.min_ti_per_td if ranges.min_ti_per_td else math.inf
    td_s = min(wanted.td_s, ranges.td_s[1], max_td_s)
    td_s = td_s if td_s >= ranges.td_s[0] else 0.0
    if (clipped := replace(wanted, kc=kc, ti_s=ti_s, td_s=td_s)) == wanted:
        return wanted
    damping_kept = (1 + td_s / wanted.td_s) / 2 if wanted.td_s else 1.0
    modest_kc = _clip(min(kc, wanted.kc * damping_kept * min(ti_s / wanted.ti_s, 1.0)), ranges.kc)
    if model is None:
        return replace(clipped, kc=modest_kc)
    gains = np.geomspace(kc, _clip(modest_kc / 2, ranges.kc), 20).tolist()
    choices = [replace(clipped, kc=each) for each in gains]
    acceptable_ms = _SAME_MS_RATIO * peak_sensitivity(model, wanted)
    return min(choices, key=lambda choice: max(peak_sensitivity(model, choice), acceptable_ms))


def _range_warnings(wanted: Settings, settings: Settings) -> list[str]:
    if settings == wanted:
        return []
    return [
        f"The rule's {in_ideal_form(wanted)} do not fit the ranges of the block's settings. "
        "These settings are designed within them."
    ]


def _ms_of(
    features: AnyFeatures, plants: UncertainModel, settings: Settings
) -> tuple[float, float]:
    """Returns the predicted Ms, and the worst that the uncertainty set allows.

    A lag-dominant loop can oscillate from too little gain, so an asymmetric plant is checked in
    its weaker direction too.
    """
    weaker = 1 / features.imbalance if isinstance(features, RelayFeatures) else 1.0
    ms = max(peak_sensitivity(plants.best.scaled(factor), settings) for factor in {1.0, weaker})
    return ms, max([ms, *(peak_sensitivity(each, settings) for each in plants.uncertainty_set)])


def _robustness_warnings(ms: float, worst_ms: float, request: Request) -> list[str]:
    """Returns the warnings for this Ms. Raises Stop for settings at or near instability."""
    # Unless it is asked for less, the optimiser goes so far only where nothing does better.
    is_most_robust = request.rule is Rule.OPTIMAL and request.detune >= 1
    if math.isinf(worst_ms) or (ms > UNSAFE_MS and not is_most_robust):
        other_rule = "" if request.rule is Rule.SIMC else f" or {Option('rule', 'simc')}"
        raise Stop(
            Reason.UNSAFE_SETTINGS,
            "a model of the test puts the rule's settings at or near oscillation.",
            "If the load changed during the test, try again. If not, try "
            f"{Option('detune', 2 * request.detune)}{other_rule}.",
        )
    # The optimal rule has already held the uncertainty set to the Ms that was asked for.
    if is_over(ms if request.rule is Rule.OPTIMAL else worst_ms, WARNED_MS):
        return [
            f"{_may_oscillate(ms, worst_ms)} For more damping use "
            f"{Option('detune', 1.5 * request.detune)}, unless the plant is unstable without "
            "control."
        ]
    if request.rule is not Rule.OPTIMAL and ms > _MS_ALLOWANCE * (request.ms or math.inf):
        return [
            f"Ms is roughly {ms:.1f}, and not the {request.ms} that was asked for: this plant is "
            "unlike those that the tables were made for."
        ]
    return []


def _may_oscillate(ms: float, worst_ms: float) -> str:
    uncertain = f", but within the model's uncertainty it may be {worst_ms:.2f}"
    return (
        f"These settings may oscillate: the predicted Ms is {ms:.2f}"
        f"{'' if is_over(ms, WARNED_MS) else uncertain}, over {WARNED_MS:g}."
    )


def is_over(ms: float, limit: float) -> bool:
    """Compares Ms as it is shown, to two decimals: a design for the limit lands on either side."""
    return round(ms, 2) > limit


def _ppi_advice(
    features: AnyFeatures, model: Model | None, request: Request, scan_s: float
) -> Settings | None:
    """Returns the PPI to advise, where a kappa test found a long dead time."""
    if not isinstance(features, KappaFeatures) or request.controller is Controller.PPI:
        return None
    ppi = ppi_for(features) if (features.tau or 0.0) > LONG_DEAD_TIME_TAU else None
    return ppi and with_delay_margin(ppi, model, UNSAFE_MS, scan_s)[0]


def _ppi_warning(ppi: Settings) -> str:
    return (
        "The dead time is longer than the time constant, so a predictive PI (PPI) would be "
        f"faster: {in_ideal_form(ppi)}. It needs a block that has one, and a dead time that does "
        f"not change: {Option('controller', 'ppi')}."
    )


def _clip(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
