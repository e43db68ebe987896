"""Analyses a loop's stability and robustness from its frequency response.

Dead time is exact, and frequencies are in rad/s.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.lti.model import Model, Spectrum
from agent.lti.settings import Settings

# A plant whose phase stays this close to -180 degrees leaves a PI no phase margin.
_MIN_PHASE_MARGIN_DEG = 20.0
# A loop whose gain may fall to less than this factor has no lower gain margin worth stating.
_MIN_LOWER_GAIN_MARGIN = 0.01


@dataclass(frozen=True)
class StabilityMargins:
    """Holds a loop's margins and the frequencies at which they occur.

    None stands for no limit. An unstable loop has an infinite Ms and Mt, and only its bandwidth.
    """

    bandwidth: float
    """Where the loop gain first falls below 1, or below half its static value if that is less."""
    ms: float = math.inf
    mt: float = math.inf
    gain_margin: float | None = None
    """The factor by which the gain may rise."""
    phase_crossover: float | None = None
    """The frequency of the gain margin."""
    lower_gain_margin: float | None = None
    """The factor to which the gain may fall, in a conditionally stable loop."""
    phase_margin_deg: float | None = None
    gain_crossover: float | None = None
    """The frequency of the phase margin."""
    delay_margin_s: float | None = None

    @property
    def stable(self) -> bool:
        return math.isfinite(self.ms)


def stability_margins(plant: Model, settings: Settings) -> StabilityMargins:
    """Returns a loop's margins. Where there are several crossovers, each margin is the worst."""
    omega = loop_frequencies(plant, settings)
    loop = loop_response(plant, settings, omega)
    gain = np.abs(loop)
    bandwidth = float(omega[np.argmax(gain < min(1.0, gain[0] / 2))])
    if math.isinf(ms := peak_sensitivity(plant, settings)):
        return StabilityMargins(bandwidth)
    phase_crossovers, gains = _phase_crossovers(omega, loop)
    gain_margin, phase_crossover = _worst(1 / gains[gains < 1], phase_crossovers[gains < 1])
    lower = float((1 / gains[gains > 1]).max(initial=0.0))
    gain_crossovers, phase_margins = _gain_crossovers(omega, loop)
    phase_margin_deg, gain_crossover = _worst(np.degrees(phase_margins), gain_crossovers)
    return StabilityMargins(
        bandwidth,
        ms,
        mt=float(np.abs(loop / (1 + loop)).max()),
        gain_margin=gain_margin,
        phase_crossover=phase_crossover,
        lower_gain_margin=lower if lower > _MIN_LOWER_GAIN_MARGIN else None,
        phase_margin_deg=phase_margin_deg,
        gain_crossover=gain_crossover,
        delay_margin_s=_worst(phase_margins / gain_crossovers, gain_crossovers)[0],
    )


def peak_sensitivity(model: Model, settings: Settings) -> float:
    """Returns Ms = max |1 / (1 + GC)|, or infinity if the closed loop is unstable.

    Stability is by the Mikhailov criterion on the characteristic quasi-polynomial.
    """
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


def loop_response(plant: Model, settings: Settings, omega: Array) -> Spectrum:
    """Returns the open loop's frequency response GC."""
    s = np.asarray(1j * omega, dtype=np.complex128)
    return plant.laplace(s) * settings.laplace(s)


def loop_frequencies(plant: Model, settings: Settings) -> Array:
    """Returns a logarithmic grid that reaches well past every corner of the open loop."""
    return open_loop(plant, settings).frequencies()


def ultimate_point(model: Model, alpha_deg: float = 0.0) -> tuple[float, float] | None:
    """Returns the ultimate gain and period, or None if the phase never falls to -180 degrees.

    With `alpha_deg`, returns 1/|G| and the period where the phase is that much short of it.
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
    """Returns the period at -150 degrees: the time scale of any good loop around the plant."""
    if point := ultimate_point(model, 30.0):
        return point[1]
    # An unstable plant or a double integrator may never lag by so little.
    point = ultimate_point(model)
    return 1.5 * point[1] if point else 2 * math.pi / float(np.median(model.frequencies()))


def needs_derivative(model: Model, period_s: float) -> bool:
    """Tells whether, well below a cycle's frequency, the plant lags like a double integrator."""
    response = model.at(2 * math.pi / period_s * np.array([0.3, 0.5]))
    return bool((np.abs(np.angle(-response)) < math.radians(_MIN_PHASE_MARGIN_DEG)).all())


def open_loop(model: Model, settings: Settings) -> Model:
    """Returns GC as a transfer function. It leaves out a PPI's predictor, which is not rational."""
    filter_s = settings.td_s / settings.n
    num, den = np.array([settings.td_s + filter_s, 1.0]), np.array([filter_s, 1.0])
    if math.isfinite(settings.ti_s):
        integrator = [settings.ti_s, 0.0]
        num, den = np.polyadd(np.polymul(num, integrator), den), np.polymul(den, integrator)
    return Model(
        tuple(np.trim_zeros(settings.kc * np.polymul(num, model.num), "f")),
        tuple(np.trim_zeros(np.polymul(den, model.den), "f")),
        model.delay_s,
    )


def _phase_crossovers(omega: Array, loop: Spectrum) -> tuple[Array, Array]:
    """Returns each frequency at which the loop crosses the negative real axis, and its gain."""
    is_left = loop.real[1:] < 0
    frequencies = _at_zero_crossings(loop.imag, omega, is_left)
    gains = np.exp(_at_zero_crossings(loop.imag, np.log(np.abs(loop)), is_left))
    # An unstable plant without integral action starts on that axis.
    if abs(loop[0].imag) < -0.1 * loop[0].real:
        return np.append(0.0, frequencies), np.append(-loop[0].real, gains)
    return frequencies, gains


def _gain_crossovers(omega: Array, loop: Spectrum) -> tuple[Array, Array]:
    """Returns each frequency at which the loop gain is 1, and the phase margin there in radians."""
    log_gain, everywhere = np.log(np.abs(loop)), np.ones(len(omega) - 1, dtype=np.bool_)
    phases = _at_zero_crossings(log_gain, np.unwrap(np.angle(-loop)), everywhere)
    return _at_zero_crossings(log_gain, omega, everywhere), phases % (2 * math.pi)


def _at_zero_crossings(signal: Array, values: Array, wanted: NDArray[np.bool_]) -> Array:
    """Interpolates `values` where `signal` changes sign, in the intervals that are `wanted`."""
    before = np.flatnonzero((signal[:-1] * signal[1:] < 0) & wanted)
    share = signal[before] / (signal[before] - signal[before + 1])
    return np.asarray(values[before] + share * np.diff(values)[before], dtype=np.float64)


def _worst(margins: Array, omega: Array) -> tuple[float, float] | tuple[None, None]:
    """Returns the smallest margin and its frequency."""
    if not len(margins):
        return None, None
    return float(margins.min()), float(omega[np.argmin(margins)])
