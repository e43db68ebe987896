"""Implements the predictive PI (PPI), a dead-time compensator for an FOPDT plant.

Its settings are Kc = 1 / Kp, Ti = T and the dead time L. Source: as given in A. Norberg, "Kappa
tuning" (1999). The allowance for an error in L is our own.
"""

from dataclasses import replace

from agent.core.features import (
    KappaFeatures,
)
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings

# Above this L / (L + T), a PPI is faster than a PI.
LONG_DEAD_TIME_TAU = 0.5
# A PPI must stand this much error in its dead time, if need be at a share of its gain.
_DEAD_TIME_ERROR, _GAIN_SHARES = 0.1, (1.0, 0.85, 0.7, 0.55, 0.4, 0.25)
_MIN_TI_PER_DEAD_TIME, _MIN_TI_SCANS = 0.3, 2


def predictive_pi(kp: float, t_s: float, l_s: float) -> Settings:
    return Settings(1 / kp, t_s, dead_time_s=l_s)


def ppi_for(features: KappaFeatures) -> Settings | None:
    """Returns the PPI for a kappa test, or None for an integrating plant."""
    if features.t_s is None or features.l_s is None:
        return None
    return predictive_pi(features.kp, features.t_s, features.l_s)


def with_delay_margin(
    wanted: Settings, model: Model | None, max_ms: float, scan_s: float = 0.0
) -> tuple[Settings, list[str]]:
    """Detunes a PPI until an error in its dead time leaves Ms under `max_ms`, and says so.

    With a time constant that is short beside the dead time, the rule leaves next to no delay
    margin. Settings that are not a PPI's are returned as they are.
    """
    if wanted.dead_time_s:
        # The predictor is a loop of its own, which a block cannot run faster than it scans.
        wanted = replace(wanted, ti_s=max(wanted.ti_s, _MIN_TI_SCANS * scan_s))
    if not (wanted.dead_time_s and model):
        return wanted, []
    max_error_s = _DEAD_TIME_ERROR * wanted.dead_time_s
    plants = [model.delayed(part * max_error_s) for part in (-1, -0.5, 0, 0.5, 1)]
    for share in _GAIN_SHARES:
        # A short integral time leaves the predictor itself with hardly any damping.
        ti_s = max(wanted.ti_s, _MIN_TI_PER_DEAD_TIME * wanted.dead_time_s * (share < 1))
        settings = replace(wanted, kc=share * wanted.kc, ti_s=ti_s)
        if max(peak_sensitivity(plant, settings) for plant in plants) < max_ms:
            break
    warning = (
        f"Kc is {share:.0%} of the rule's, and Ti at least {_MIN_TI_PER_DEAD_TIME} of the dead "
        f"time, or an error of {_DEAD_TIME_ERROR:.0%} in that would make the loop oscillate."
    )
    return settings, [warning] if share < 1 else []
