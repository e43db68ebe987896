"""Rules on Ku, Tu and kappa (Norberg, 1999), and the predictive PI."""

import functools
import math
import tomllib
from importlib.resources import files
from typing import Any

from agent.lti.settings import Settings

LEAST_KAPPA_FOR_PID = 0.13
LONG_DEAD_TIME_TAU = 0.5
# The kappas of the plants that the functions were fitted to. Beyond them a cubic runs wild.
STABLE_KAPPAS, INTEGRATING_KAPPAS = (0.0, 1.0), (0.17, 0.64)


def kappa_settings(
    ku: float, tu_s: float, kappa: float, ms: float, *, integrating: bool, derivative: bool
) -> Settings:
    low, high = INTEGRATING_KAPPAS if integrating else STABLE_KAPPAS
    kappa = min(max(kappa, low), high)
    tables = _functions()["integrating" if integrating else "stable"]
    table = tables["pid" if derivative else "pi"][f"{ms:.1f}"]

    def rest_of(name: str) -> float:
        return float(sum(a * kappa**power for power, a in enumerate(table[name][1:], start=1)))

    def ratio(name: str) -> float:
        return float(table[name][0]) * math.exp(rest_of(name)) if name in table else 0.0

    weight = min(max(table["b"][0] + rest_of("b"), 0.0), 1.0)
    return Settings(ku * ratio("k"), tu_s * ratio("ti"), tu_s * ratio("td"), b=weight)


def kristiansson_lennartson_pid(kp: float, tu_s: float, kappa: float) -> Settings:
    """For a stable plant. It chooses the derivative filter too."""
    q = 30 * kappa**2 - 35 * kappa + 12
    n = 2.5 * kappa * q
    kc = q / (kp * (1 + n))
    integral_gain = (1.4 * kappa**2 - 2 * kappa + 0.95) * (2 * math.pi / tu_s) / kp
    return Settings(kc, kc / integral_gain, kc / integral_gain / 3, n)


def predictive_pi(kp: float, t_s: float, l_s: float) -> Settings:
    return Settings(1 / kp, t_s, dead_time_s=l_s)


@functools.cache
def _functions() -> dict[str, Any]:
    text = files("agent.tuning.rules").joinpath("kappa_functions.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)
