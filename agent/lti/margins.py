"""Stability and robustness of a loop, from its frequency response."""

import math

import numpy as np

from agent.lti.model import Model
from agent.lti.settings import Settings

_NO_MARGIN_DEG = 20.0


def peak_sensitivity(model: Model, settings: Settings) -> float:
    """Ms = max |1 / (1 + GC)|, or infinity if the closed loop is unstable."""
    loop = open_loop(model, settings)
    omega = loop.frequencies()
    predictor = np.ones_like(omega, dtype=np.complex128)
    if settings.dead_time_s:
        predictor += (1 - np.exp(-1j * omega * settings.dead_time_s)) / (1j * omega * settings.ti_s)
    return_difference = 1 + loop.at(omega) / predictor
    characteristic = return_difference * predictor * np.polyval(loop.den, 1j * omega)
    # Each stable root turns the characteristic by +90 degrees, and each unstable one by -90.
    phase = np.unwrap(np.angle(characteristic))
    unstable_roots = ((len(loop.den) - 1) * math.pi / 2 - (phase[-1] - phase[0])) / math.pi
    if round(unstable_roots) != 0:
        return math.inf
    return float(1 / np.abs(return_difference).min())


def ultimate_point(model: Model, alpha_deg: float = 0.0) -> tuple[float, float] | None:
    """The gain and period at which a P controller oscillates, if the phase reaches -180 degrees.

    With `alpha_deg`, 1/|G| and the period where the phase is that much short of it.
    """
    omega = model.frequencies()
    response = model.at(omega) * np.exp(-1j * math.radians(alpha_deg))
    falls_through_180 = (
        (response.imag[:-1] < 0) & (response.imag[1:] >= 0) & (response.real[1:] < 0)
    )
    if not falls_through_180.any():
        return None
    index = int(np.argmax(falls_through_180))
    phase = np.unwrap(np.angle(response[: index + 1]))
    if phase[0] - phase[-1] > 1.75 * math.pi:
        return None  # It was past -180 degrees from the start, and this is -540.
    below, above = response.imag[index : index + 2]
    crossing = omega[index] + (omega[index + 1] - omega[index]) * below / (below - above)
    return float(1 / abs(model.at(np.array([crossing]))[0])), float(2 * math.pi / crossing)


def response_period_s(model: Model) -> float:
    """The period at -150 degrees, which is the time scale of any good loop around the plant."""
    if point := ultimate_point(model, 30.0):
        return point[1]
    # An unstable plant or a double integrator may never lag by so little.
    point = ultimate_point(model)
    return 1.5 * point[1] if point else 2 * math.pi / float(np.median(model.frequencies()))


def needs_derivative(model: Model, period_s: float) -> bool:
    """Whether, well below a cycle's frequency, the plant lags as two integrators would."""
    response = model.at(2 * math.pi / period_s * np.array([0.3, 0.5]))
    return bool((np.abs(np.angle(-response)) < math.radians(_NO_MARGIN_DEG)).all())


def open_loop(model: Model, settings: Settings) -> Model:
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
