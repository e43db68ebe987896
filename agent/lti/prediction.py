"""What a model says of a loop under given settings: its margins, its load IAE and its noise."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.lti.load_response import LoadResponse
from agent.lti.margins import open_loop, peak_sensitivity
from agent.lti.model import Model, Spectrum
from agent.lti.settings import Settings

_HORIZON_IN_PERIODS, _POINTS = 12, 4096


@dataclass(frozen=True)
class Prediction:
    """None stands for no finite value. An unstable loop has nothing but its noise."""

    stable: bool
    op_noise: float
    """The output's standard deviation."""
    ms: float | None = None
    mt: float | None = None
    gain_margin: float | None = None
    phase_margin_deg: float | None = None
    delay_margin_s: float | None = None
    iae: float | None = None
    """In PV units times seconds, after a load of one output unit."""

    @property
    def peak(self) -> float:
        return max(self.ms or math.inf, self.mt or math.inf)


def predict(plant: Model, settings: Settings, noise_sd: float, scan_s: float) -> Prediction:
    """`plant` includes the delay of the scan."""
    op_noise = noise_sd * output_noise(settings, scan_s)
    if math.isinf(ms := peak_sensitivity(plant, settings)):
        return Prediction(False, op_noise)
    omega = open_loop(plant, settings).frequencies()
    loop = plant.at(omega) * settings.laplace(np.asarray(1j * omega, dtype=np.complex128))
    crossovers, lags_left = _crossovers(omega, loop)
    return Prediction(
        True,
        op_noise,
        ms,
        float(np.abs(loop / (1 + loop)).max()),
        _gain_margin(loop),
        math.degrees(lags_left.min()) if len(crossovers) else None,
        float((lags_left / crossovers).min()) if len(crossovers) else None,
        load_iae(plant, settings),
    )


def load_iae(plant: Model, settings: Settings) -> float | None:
    """Of a stable loop. None without integral action, which leaves an error for good."""
    if math.isinf(settings.ti_s):
        return None
    omega = open_loop(plant, settings).frequencies()
    loop = plant.at(omega) * settings.laplace(np.asarray(1j * omega, dtype=np.complex128))
    # The response lasts as long as the slowest of the loop's own motions, and longer if it rings.
    slowest = omega[np.argmax(np.abs(loop) < 1)]
    ringing = max(float(1 / np.abs(1 + loop).min()) / 2, 1.0)
    horizon_s = _HORIZON_IN_PERIODS * min(ringing, 8.0) * 2 * math.pi / slowest
    response = LoadResponse(plant, horizon_s, _POINTS)
    signed_total = (settings.ti_s + settings.dead_time_s) / settings.kc
    return float(response.iae(settings.laplace(response.s), signed_total))


def output_noise(settings: Settings, scan_s: float) -> float:
    """What the P and D terms of a scanning block make of white noise of size 1."""
    if not settings.td_s:
        return settings.kc
    lag_s = settings.td_s / settings.n
    kick, kept = settings.td_s / (lag_s + scan_s), lag_s / (lag_s + scan_s)
    return settings.kc * math.sqrt((1 + kick) ** 2 + kick**2 * (1 - kept) / (1 + kept))


def _gain_margin(loop: Spectrum) -> float | None:
    """The factor by which the gain may rise."""
    points = _where_it_changes_sign(loop.imag, np.log(np.abs(loop)), loop.real[1:] < 0)
    return float(np.exp(-points[points < 0].max())) if (points < 0).any() else None


def _crossovers(omega: Array, loop: Spectrum) -> tuple[Array, Array]:
    """Each frequency at which the loop's gain is 1, and the lag that it can still take there."""
    log_gain, everywhere = np.log(np.abs(loop)), np.ones(len(omega) - 1, dtype=np.bool_)
    phases = _where_it_changes_sign(log_gain, np.unwrap(np.angle(-loop)), everywhere)
    return _where_it_changes_sign(log_gain, omega, everywhere), phases % (2 * math.pi)


def _where_it_changes_sign(signal: Array, values: Array, wanted: NDArray[np.bool_]) -> Array:
    before = np.flatnonzero((signal[:-1] * signal[1:] < 0) & wanted)
    share = signal[before] / (signal[before] - signal[before + 1])
    return np.asarray(values[before] + share * np.diff(values)[before], dtype=np.float64)
