"""Picks the formula for a request, and says where it cannot give what was asked for."""

import math
from dataclasses import dataclass, replace

from agent.core.features import (
    AnyFeatures,
    Features,
    GoodGainFeatures,
    KappaFeatures,
    PdFeatures,
    RelayFeatures,
    StepFeatures,
)
from agent.core.reasons import Reason, Stop
from agent.core.request import Controller, Request, Rule
from agent.lti.model import Model
from agent.lti.reaction_curve import ReactionCurve
from agent.lti.settings import Settings
from agent.tuning.rules.good_gain import good_gain_pi
from agent.tuning.rules.kappa import (
    LEAST_KAPPA_FOR_PID,
    LONG_DEAD_TIME_TAU,
    STABLE_KAPPAS,
    kappa_settings,
    kristiansson_lennartson_pid,
    predictive_pi,
)
from agent.tuning.rules.overshoot import pi_settings, pid_settings, rough_model
from agent.tuning.rules.relay import (
    relay_tuner_pi,
    relay_tuner_pid,
    tyreus_luyben_pi,
    tyreus_luyben_pid,
    ziegler_nichols_pi,
    ziegler_nichols_pid,
)
from agent.tuning.rules.simc import reduced, simc
from agent.tuning.rules.step import tau_range, tau_settings, ziegler_nichols_step

# Further than this from the ultimate point, a cycle comes from the hysteresis and not the plant.
MOST_ALPHA_DEG = 55.0
_LEAST_SECOND_LAG_OF_DELAY = 0.2


@dataclass(frozen=True)
class Ruling:
    settings: Settings
    notes: tuple[str, ...] = ()


def by_the_rule(features: AnyFeatures, model: Model | None, request: Request) -> Ruling:
    """The request must suit the method that gave the features."""
    if request.rule is Rule.SIMC:
        return _simc(features, model, request)
    if isinstance(features, StepFeatures):
        return _from_a_reaction_curve(features, request)
    if isinstance(features, Features):
        return _from_a_step(features, request)
    if features.alpha_deg > MOST_ALPHA_DEG:
        raise Stop(
            Reason.NO_LIMIT_CYCLE,
            "the plant has too little dead time for a limit cycle of its own: at the relay's "
            f"period its phase was only {features.alpha_deg - 180:.0f} degrees.",
            "Use --rule simc, which needs none.",
        )
    if request.rule in (Rule.KAPPA, Rule.KRISTIANSSON_LENNARTSON):
        assert isinstance(features, KappaFeatures)
        return _from_kappa(features, request)
    return Ruling(_from_a_cycle(features, request).detuned(request.detune))


def ppi_for(features: KappaFeatures) -> Settings | None:
    if features.t_s is None or features.l_s is None:
        return None
    return predictive_pi(features.kp, features.t_s, features.l_s)


def _from_a_reaction_curve(step: StepFeatures, request: Request) -> Ruling:
    curve = ReactionCurve(step.a, step.l_s, step.kp, step.t_s, step.tau)
    wants_pid = request.controller is Controller.PID
    if request.rule is Rule.ZIEGLER_NICHOLS_STEP:
        settings = ziegler_nichols_step(curve, derivative=wants_pid)
        return Ruling(settings.detuned(request.detune))
    assert request.ms
    settings = tau_settings(curve, request.ms, derivative=wants_pid)
    low, high = tau_range()
    outside = (
        f"Tau is {step.tau or 0:.2g}, outside the {low} to {high} of the tau functions. Their "
        "nearest end was used; --rule optimal has no such limit."
    )
    is_inside = 0.7 * low < (step.tau or 0.0) < 1.05 * high
    return Ruling(settings.detuned(request.detune), () if is_inside else (outside,))


def _from_a_step(features: Features, request: Request) -> Ruling:
    if request.rule is Rule.GOOD_GAIN:
        assert isinstance(features, GoodGainFeatures)
        settings = good_gain_pi(features.kc0, features.tou_s, features.back_offs)
        return Ruling(settings.detuned(request.detune))
    if request.controller is Controller.PI:
        return Ruling(pi_settings(_p_only(features), request.detune))
    if not isinstance(features, PdFeatures):
        raise Stop(
            Reason.WRONG_RULE,
            "the overshoot rule's PID needs a PD step, and this run has none that paid.",
            "Use --rule simc, or test with --method overshoot --controller pid.",
        )
    return Ruling(pid_settings(features, request.detune))


def _p_only(features: Features) -> Features:
    if not isinstance(features, PdFeatures):
        return features
    if features.p_only is None:
        raise needs_derivative_action()
    return features.p_only


def _from_a_cycle(cycle: RelayFeatures, request: Request) -> Settings:
    wants_pid = request.controller is Controller.PID
    if request.rule is Rule.RELAY_TUNER and wants_pid:
        return relay_tuner_pid(cycle.k150, cycle.t150_s, alpha_deg=30)
    if request.rule is Rule.RELAY_TUNER:
        return relay_tuner_pi(cycle.k150, cycle.t150_s)
    pi_and_pid = {
        Rule.ZIEGLER_NICHOLS: (ziegler_nichols_pi, ziegler_nichols_pid),
        Rule.TYREUS_LUYBEN: (tyreus_luyben_pi, tyreus_luyben_pid),
    }
    return pi_and_pid[request.rule][wants_pid](cycle.ku, cycle.tu_s)


def _from_kappa(plant: KappaFeatures, request: Request) -> Ruling:
    notes = []
    if request.rule is Rule.KAPPA and request.ms:
        wants_pid = request.controller is Controller.PID
        is_pid = wants_pid and plant.kappa >= LEAST_KAPPA_FOR_PID
        if wants_pid and not is_pid:
            notes.append(
                f"These are PI settings: kappa is {plant.kappa:.2g}, and below "
                f"{LEAST_KAPPA_FOR_PID} the tables for PID do not hold."
            )
        point = plant.ku, plant.tu_s, plant.kappa
        settings = kappa_settings(
            *point, request.ms, integrating=plant.integrating, derivative=is_pid
        )
    elif (ppi := ppi_for(plant)) is None:
        what = "PPI" if request.rule is Rule.KAPPA else f"the {request.rule} rule"
        raise Stop(
            Reason.WRONG_RULE,
            f"the plant integrates, and {what} is only for one that settles by itself.",
            "Use --rule kappa with --controller pi or pid.",
        )
    elif request.rule is Rule.KAPPA:
        settings = ppi
        if (plant.tau or 0.0) < LONG_DEAD_TIME_TAU:
            notes.append(
                f"The dead time is shorter than the lag (tau is {plant.tau:.2g}), so PI or PID "
                "should meet a change of load better than PPI."
            )
    else:
        kappa = min(plant.kappa, STABLE_KAPPAS[1])
        kp = 1 / (kappa * plant.ku)
        settings = kristiansson_lennartson_pid(kp, plant.tu_s, kappa)
    # Only a slow plant rings if its gain alone is lowered.
    if (plant.tau or 0.0) >= 0.2:
        return Ruling(replace(settings, kc=settings.kc / request.detune), tuple(notes))
    return Ruling(settings.detuned(request.detune), tuple(notes))


def _simc(features: AnyFeatures, model: Model | None, request: Request) -> Ruling:
    model = model or own_model(features)
    if model is None:
        raise Stop(
            Reason.WRONG_RULE,
            "SIMC needs a model, and none explains this run's samples.",
            "Use another --rule, or test with --method kappa.",
        )
    plant, notes = reduced(model, lags_kept=1), []
    if request.controller is Controller.PID:
        two_lags = reduced(model, lags_kept=2)
        if two_lags.second_lag_s > _LEAST_SECOND_LAG_OF_DELAY * two_lags.delay_s:
            plant = two_lags
        else:
            notes.append("These are PI settings: the model has no second lag for Td to cancel.")
    # Pure dead time would get pure integral action, which no block of this form can hold.
    plant = replace(plant, lag_s=max(plant.lag_s, plant.delay_s / 10))
    # A model is not believed at higher frequencies than its test has shown.
    period_s = features.period_s if isinstance(features, RelayFeatures) else 2 * features.tp_s
    response_s = max(2 * plant.delay_s, period_s / (2 * math.pi)) * request.detune
    return Ruling(simc(plant, response_s - plant.delay_s), tuple(notes))


def own_model(features: AnyFeatures) -> Model | None:
    """The one that the method's own paper makes of the features."""
    if isinstance(features, KappaFeatures):
        if features.t_s is None or features.l_s is None:
            return Model((features.kp,), (1.0, 0.0), features.tar_s)
        return Model((features.kp,), (features.t_s, 1.0), features.l_s)
    if isinstance(features, PdFeatures):
        return rough_model(features.p_only) if features.p_only else None
    return rough_model(features) if isinstance(features, Features) else None


def needs_derivative_action() -> Stop:
    return Stop(
        Reason.NEEDS_DERIVATIVE,
        "the plant acts as a double integrator, which no PI controller can hold.",
        "Keep its derivative action on, and use --method overshoot --controller pid.",
    )
