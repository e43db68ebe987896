"""From a test's findings to settings that the block can hold, checked against the test's model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from agent.core.abilities import Abilities
from agent.core.features import AnyFeatures, KappaFeatures, RelayFeatures
from agent.core.reasons import Reason, Stop
from agent.core.request import Controller, Request, Rule
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.ranges import within_ranges
from agent.tuning.robust import UncertainModel
from agent.tuning.rules.kappa import INTEGRATING_KAPPAS, LONG_DEAD_TIME_TAU
from agent.tuning.rules.optimal import optimal_ruling
from agent.tuning.rules.selection import by_the_rule, ppi_for

# A predicted Ms over these takes a warning, takes --allow-high-ms, and is withheld.
WARNED_MS, HIGH_MS, UNSAFE_MS = 2.0, 2.2, 3.5
# How far past its design Ms a table's result may be before that is worth a warning.
_MS_ALLOWANCE = 1.25
_TELLING_WEIGHT = 0.9
# A PPI must stand this much error in its dead time, if need be at a share of its gain.
_DEAD_TIME_ERROR, _PPI_GAIN_SHARES = 0.1, (1.0, 0.85, 0.7, 0.55, 0.4, 0.25)
_CALM_TI_OF_DEAD_TIME = 0.3
_UNCHECKED = "No model of the test could check these settings. Apply them with --verify."


@dataclass(frozen=True)
class Design:
    settings: Settings
    warnings: tuple[str, ...]
    ppi: Settings | None
    """The advice for a long dead time."""


def design(
    features: AnyFeatures,
    model: Model | None,
    request: Request,
    block: Abilities,
    *,
    trusted: bool,
    uncertainty_set: Sequence[Model] = (),
    noise_sd: float = 0.0,
    as_held: Callable[[Settings], Settings] = lambda settings: settings,
) -> Design:
    """`model` is the plant as the controller sees it, with the delay of its scan.

    One that is not `trusted` may still warn of trouble, but no rule is fed from it. Whatever the
    rule, the settings are checked `as_held`: with the block's rounding and its form.
    """
    if request.rule is Rule.OPTIMAL:
        assert model and trusted
        best = optimal_ruling(UncertainModel(model, uncertainty_set), request, block, noise_sd)
        made = Design(_with_the_blocks_options(best.settings, request, block)[0], best.notes, None)
    else:
        made = _by_a_classic_rule(features, model, request, block, trusted=trusted)
    checked = [_UNCHECKED]
    if model:
        ms = _worst_ms(features, UncertainModel(model, uncertainty_set), as_held(made.settings))
        checked = _robustness_warnings(ms, request)
    advice = [_spoken_advice(made.ppi)] if made.ppi else []
    return replace(made, warnings=(*made.warnings, *checked, *advice))


def _by_a_classic_rule(
    features: AnyFeatures, model: Model | None, request: Request, block: Abilities, *, trusted: bool
) -> Design:
    ruling = by_the_rule(features, model if trusted else None, request)
    holdable, losses = _with_the_blocks_options(ruling.settings, request, block)
    holdable, cautions = _allowing_for_the_dead_time(holdable, model)
    settings = within_ranges(holdable, block.ranges, model)
    warnings = [
        *ruling.notes,
        *losses,
        *cautions,
        *_range_warnings(holdable, settings),
        *_table_warnings(features, request),
    ]
    return Design(settings, tuple(warnings), _ppi_advice(features, model, request))


def _with_the_blocks_options(
    wanted: Settings, request: Request, block: Abilities
) -> tuple[Settings, list[str]]:
    """A weight or a filter that the rule says nothing of stays as it is."""
    plain, losses = Settings(wanted.kc, wanted.ti_s, n=block.fixed_n), []
    sets_weight, sets_filter = bool(request.ms), request.rule is Rule.KRISTIANSSON_LENNARTSON
    if block.weight is None and wanted.b < _TELLING_WEIGHT:
        losses.append(
            f"The rule also gives a setpoint weight of {wanted.b:.2g}. Without one, setpoint "
            "changes overshoot more; if the block has one, name its tag as setpoint_weight."
        )
    if block.filter_n is None and sets_filter:
        losses.append(
            f"The rule's derivative filter is N = {wanted.n:.2g}, and the block's is taken as "
            f"{plain.n:g}. If it can be set, name its tag as derivative_filter."
        )
    weight = plain.b if block.weight is None else wanted.b if sets_weight else block.weight
    sets_filter = sets_filter or (request.rule is Rule.OPTIMAL and wanted.td_s > 0)
    n = plain.n if block.filter_n is None else wanted.n if sets_filter else block.filter_n
    return replace(wanted, b=weight, n=n), losses


def _allowing_for_the_dead_time(
    wanted: Settings, model: Model | None
) -> tuple[Settings, list[str]]:
    """With a lag that is short beside the dead time, the rule's PPI has next to no delay margin."""
    if not (wanted.dead_time_s and model):
        return wanted, []
    plants = [
        model.delayed(way * _DEAD_TIME_ERROR * wanted.dead_time_s) for way in (-1, -0.5, 0, 0.5, 1)
    ]
    for share in _PPI_GAIN_SHARES:
        # A short integral time leaves the predictor itself with hardly any damping.
        ti_s = max(wanted.ti_s, _CALM_TI_OF_DEAD_TIME * wanted.dead_time_s * (share < 1))
        settings = replace(wanted, kc=share * wanted.kc, ti_s=ti_s)
        if max(peak_sensitivity(plant, settings) for plant in plants) < UNSAFE_MS:
            break
    told = (
        f"Kc is {share:.0%} of the rule's, and Ti at least {_CALM_TI_OF_DEAD_TIME} of the dead "
        f"time, or an error of {_DEAD_TIME_ERROR:.0%} in that would make the loop oscillate."
    )
    return settings, [told] if share < 1 else []


def _range_warnings(wanted: Settings, settings: Settings) -> list[str]:
    if settings == wanted:
        return []
    return [
        f"The rule's {wanted} do not fit the ranges of the block's settings. These settings are "
        "designed within them."
    ]


def _table_warnings(features: AnyFeatures, request: Request) -> list[str]:
    low, high = INTEGRATING_KAPPAS
    if not (isinstance(features, KappaFeatures) and features.integrating and request.ms):
        return []
    if 0.85 * low < features.kappa < 1.15 * high:
        return []
    return [
        f"Kappa is {features.kappa:.2g}, outside the {low} to {high} of the tables for an "
        "integrating plant. Their nearest end was used; --rule simc has no such limit."
    ]


def _worst_ms(features: AnyFeatures, plants: UncertainModel, settings: Settings) -> float:
    """The predicted Ms, or infinity if the loop is unstable on any model of the uncertainty set.

    A slow plant can ring from too little gain, as it has on the weaker of its two ways.
    """
    if any(math.isinf(peak_sensitivity(rival, settings)) for rival in plants.uncertainty_set):
        return math.inf
    weaker = 1 / features.imbalance if isinstance(features, RelayFeatures) else 1.0
    return max(peak_sensitivity(plants.best.scaled(factor), settings) for factor in {1.0, weaker})


def _robustness_warnings(ms: float, request: Request) -> list[str]:
    """The gate that all settings pass. Raises Stop for those at or near instability."""
    # Unless it is asked for less, the optimiser goes so far only where nothing does better.
    is_most_robust = request.rule is Rule.OPTIMAL and request.detune >= 1
    if math.isinf(ms) or (ms > UNSAFE_MS and not is_most_robust):
        other_rule = "" if request.rule is Rule.SIMC else " or --rule simc"
        raise Stop(
            Reason.UNSAFE_SETTINGS,
            "a model of the test puts the rule's settings at or near oscillation.",
            "If the load changed during the test, try again. If not, try "
            f"--detune {2 * request.detune:g}{other_rule}.",
        )
    if is_over(ms, WARNED_MS):
        return [
            f"These settings may ring: the predicted Ms is {ms:.2f}, over {WARNED_MS:g}. --detune "
            f"{1.5 * request.detune:g} is calmer, unless the plant is unstable without control."
        ]
    if request.rule is not Rule.OPTIMAL and ms > _MS_ALLOWANCE * (request.ms or math.inf):
        return [
            f"Ms is roughly {ms:.1f}, and not the {request.ms} that was asked for: this plant is "
            "unlike those that the tables were made for."
        ]
    return []


def is_over(ms: float, limit: float) -> bool:
    """As it is shown, to two decimals: a design for exactly that Ms lands to either side of it."""
    return round(ms, 2) > limit


def _ppi_advice(features: AnyFeatures, model: Model | None, request: Request) -> Settings | None:
    if not isinstance(features, KappaFeatures) or request.controller is Controller.PPI:
        return None
    ppi = ppi_for(features) if (features.tau or 0.0) > LONG_DEAD_TIME_TAU else None
    return ppi and _allowing_for_the_dead_time(ppi, model)[0]


def _spoken_advice(ppi: Settings) -> str:
    return (
        f"The dead time is longer than the lag, so a predictive PI (PPI) would be faster: {ppi}. "
        "It needs a block that has one, and a dead time that does not change: --controller ppi."
    )
