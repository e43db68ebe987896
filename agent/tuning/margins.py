"""Stability and robustness of a loop, from its frequency response."""

import math

import numpy as np

from agent.tuning.model import Model
from agent.tuning.settings import Settings


def peak_sensitivity(model: Model, settings: Settings) -> float:
    """Ms = max |1 / (1 + GC)|, or infinity if the closed loop is unstable."""
    loop = _open_loop(model, settings)
    omega = loop.frequencies()
    return_difference = 1 + loop.at(omega)
    characteristic = return_difference * np.polyval(loop.den, 1j * omega)
    # Each stable root turns the characteristic by +90 degrees, and each unstable one by -90.
    phase = np.unwrap(np.angle(characteristic))
    unstable_roots = ((len(loop.den) - 1) * math.pi / 2 - (phase[-1] - phase[0])) / math.pi
    if round(unstable_roots) != 0:
        return math.inf
    return float(1 / np.abs(return_difference).min())


def ultimate_point(model: Model) -> tuple[float, float] | None:
    """The gain and period at which a P controller oscillates, if the phase reaches -180 degrees."""
    omega = model.frequencies()
    response = model.at(omega)
    falls_through_180 = (
        (response.imag[:-1] < 0) & (response.imag[1:] >= 0) & (response.real[1:] < 0)
    )
    if not falls_through_180.any():
        return None
    index = int(np.argmax(falls_through_180))
    return float(1 / abs(response[index])), float(2 * math.pi / omega[index])


def _open_loop(model: Model, settings: Settings) -> Model:
    lag_s = settings.td_s / settings.n
    num, den = np.array([settings.td_s + lag_s, 1.0]), np.array([lag_s, 1.0])
    if math.isfinite(settings.ti_s):
        integrator = [settings.ti_s, 0.0]
        num, den = np.polyadd(np.polymul(num, integrator), den), np.polymul(den, integrator)
    return Model(
        tuple(np.trim_zeros(settings.kc * np.polymul(num, model.num), "f")),
        tuple(np.trim_zeros(np.polymul(den, model.den), "f")),
        model.delay_s,
    )
