"""Says in words what a test measured."""

from agent.core.features import (
    AnyFeatures,
    Features,
    GoodGainFeatures,
    KappaFeatures,
    ModelFeatures,
    PdFeatures,
    RelayFeatures,
    StepFeatures,
)


def described(features: AnyFeatures) -> str:
    match features:
        case KappaFeatures():
            return f"{_cycle(features)}\n{_moments(features)}"
        case RelayFeatures():
            return _cycle(features)
        case StepFeatures():
            return f"{_fit(features)}\n{_reaction_curve(features)}"
        case ModelFeatures():
            return _fit(features)
        case GoodGainFeatures():
            return f"{_step(features)} The undershoot came {features.tou_s:.3g} s later (Tou)."
        case PdFeatures():
            return f"{_step(features)} That was with a derivative time of {features.td_s:.3g} s."
    return _step(features)


def _step(step: Features) -> str:
    return (
        f"At Kc0 {step.kc0:.3g} the loop overshot by {step.overshoot:.0%} after {step.tp_s:.3g} s."
    )


def _fit(fit: ModelFeatures) -> str:
    error = fit.forecast_error
    foresaw = "" if error is None else f", and foresaw the last step to within {error:.1%}"
    return (
        f"The model has a period of {fit.period_s:.3g} s. It misses PV by {fit.misfit:.1%} beyond "
        f"the noise{foresaw}."
    )


def _reaction_curve(step: StepFeatures) -> str:
    if step.kp is None:
        return f"The plant integrates: a {step.a:.3g}, L {step.l_s:.3g} s."
    return f"Kp {step.kp:.3g}, T {step.t_s:.3g} s, L {step.l_s:.3g} s, tau {step.tau:.2g}."


def _cycle(cycle: RelayFeatures) -> str:
    return (
        f"A relay of +/-{cycle.op_amplitude:.2g} swung PV by +/-{cycle.pv_amplitude:.2g}: "
        f"Ku {cycle.ku:.3g}, Tu {cycle.tu_s:.3g} s."
    )


def _moments(plant: KappaFeatures) -> str:
    if plant.integrating:
        return (
            f"The plant integrates: Kp {plant.kp:.3g} a second, Kp (T + L) {plant.kp_tar:.3g}, "
            f"kappa {plant.kappa:.2g}."
        )
    return (
        f"The plant settles by itself: Kp {plant.kp:.3g}, kappa {plant.kappa:.2g}, "
        f"T {plant.t_s:.3g} s, L {plant.l_s:.3g} s, tau {plant.tau:.2g}."
    )
