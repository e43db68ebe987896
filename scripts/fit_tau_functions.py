"""Fits the tau functions to the optimiser's designs for the kappa thesis's 23 stable plants.

python scripts/fit_tau_functions.py > agent/tuning/rules/tau_functions.toml
"""

from collections.abc import Iterator

import numpy as np

from agent.core.request import TABULATED_MS
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.lti.reaction_curve import reaction_curve
from agent.tuning.optimiser import setpoint_weight
from agent.tuning.robust import Constraints, UncertainModel, optimum
from agent.tuning.rules.tau import tau_gain, tau_terms
from hil_sim.plant.benchmark import benchmark_plants

HEADER = """\
# The tau functions, by design Ms. Written by scripts/fit_tau_functions.py: do not edit.
# Each list weighs [1, tau, tau^2, ln(1 - tau)].
#   ak = a Kc, ti = Ti/L and td = Td/L:  e to the power of that sum
#   b, the setpoint weight:              the sum itself
"""


def thesis_plants() -> list[Model]:
    """Returns the thesis's plants with half a scan of delay, as a test would find them."""
    return [
        Model(each.plant.num, each.plant.den, each.plant.delay_s).sampled_every(
            each.starts["fair"].scan_s
        )
        for each in benchmark_plants()
        if "kappa" in each.families and each.plant.den[-1] != 0
    ]


def functions(plants: list[Model], ms: float, *, derivative: bool) -> dict[str, Array]:
    curves, rows = [reaction_curve(plant) for plant in plants], []
    for plant, curve in zip(plants, curves, strict=True):
        found = optimum(
            UncertainModel(plant), Constraints(ms, filters=(10.0,) if derivative else ())
        )
        assert found
        best = found.settings
        ratios = [best.kc * tau_gain(curve), best.ti_s / curve.l_s, best.td_s / curve.l_s]
        rows.append([*np.log(ratios if derivative else ratios[:2]), setpoint_weight(plant, best)])
    terms = tau_terms(np.array([curve.tau for curve in curves]))
    names = ("ak", "ti", "td", "b") if derivative else ("ak", "ti", "b")
    return dict(zip(names, np.linalg.lstsq(terms, np.array(rows))[0].T, strict=True))


def lines() -> Iterator[str]:
    plants = thesis_plants()
    taus = [reaction_curve(plant).tau or 0.0 for plant in plants]
    yield HEADER
    yield f"tau = [{min(taus):.2f}, {max(taus):.2f}]"
    for controller in ("pi", "pid"):
        for ms in TABULATED_MS:
            yield f'\n[{controller}."{ms:.1f}"]'
            for name, weights in functions(plants, ms, derivative=controller == "pid").items():
                yield f"{name} = {(weights.round(3) + 0.0).tolist()}"


if __name__ == "__main__":
    print(*lines(), sep="\n")
