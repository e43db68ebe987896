"""Finds a loop's strongest cycle, and measures its purity and its shape.

A periodic load gives a line in the spectrum, a loop near instability a resonance whose amplitude
wanders, and a sticking valve odd harmonics that are locked to the fundamental.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.monitoring.indices.signals import TINY, LoopSignals, log_ratio

_Complex = NDArray[np.complex128]
_MIN_CYCLES, _MIN_CLEAR_CYCLES = 2.5, 3.5
# Of a signal's variance, and over the background.
_MIN_CLEAR_SHARE, _MIN_CLEAR_PROMINENCE = 0.1, 2.5
# A peak's band, and the flanks that give its background, as shares of its frequency.
_HALF_WIDTH, _LOWER_FLANK, _UPPER_FLANK = 0.15, 0.5, 1.8
_STANDARD_ERRORS = 3.0
# With no peak at all, the period is where the signals have most power.
_WEIGHT_OF_PLAIN_POWER = 0.05
_BANDS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 0.71, 1.41, 2.0, 3.0, 4.0, 8.0, 16.0)
_HARMONICS = (2, 3, 5)


@dataclass(frozen=True)
class SpectralPeak:
    """Describes the strongest cycle, which may be a weak one."""

    period_samples: float
    error_share: float
    """Of the error's variance, above the background. `op_share` is the same for the output."""
    op_share: float
    pv_amplitude: float
    """Of a sine wave of the same power, in the units of `LoopSignals`."""
    op_amplitude: float
    sp_amplitude: float
    is_clear: bool
    """True if it repeats often enough, and stands out far enough, to be called an oscillation."""
    indices: dict[str, float]


class _Spectrum:
    """Gives the power of a signal in any band, with frequency in cycles for the window."""

    def __init__(self, values: Array) -> None:
        position = np.linspace(-1.0, 1.0, len(values))
        self.values = (
            values - values.mean() - position * (values @ position) / (position @ position)
        )
        taper = np.minimum((1.0 - np.abs(position)) * 5, 1.0)
        taper = np.sin(taper * math.pi / 2) ** 2
        self.lines: _Complex = scipy.fft.rfft(self.values * taper)
        self.power: Array = 2 * np.abs(self.lines) ** 2 / (len(values) * (taper @ taper))
        self.total = float(self.power.sum()) + TINY**2
        self._sums = np.append(0.0, np.cumsum(self.power))

    def density(self, low: Array, high: Array) -> Array:
        top = len(self.power) - 0.5
        low, high = np.clip(low, 0.5, top - 1), np.clip(high, 1.5, top)
        high = np.maximum(high, low + 1)
        edges = np.arange(len(self._sums)) - 0.5
        power = np.interp(high, edges, self._sums) - np.interp(low, edges, self._sums)
        return np.asarray(np.maximum(power, 0.0) / (high - low))

    def peaks(self, cycles: Array) -> tuple[Array, Array, Array]:
        """Returns the power in a band at each frequency, its background, and its width."""
        half = np.maximum(_HALF_WIDTH * cycles, 1.2)
        below = self.density(_LOWER_FLANK * cycles - 1, cycles - 1.3 * half)
        above = self.density(cycles + 1.3 * half, _UPPER_FLANK * cycles + 1)
        above = np.where(cycles + 1.3 * half < len(self.power) - 2, above, below)
        # The geometric mean follows a sloping background, and the larger flank a corner in it.
        background = (np.sqrt(below * above) + np.maximum(below, above)) / 2
        return (
            2 * half * self.density(cycles - half, cycles + half),
            2 * half * background,
            2 * half,
        )


def strongest_peak(signals: LoopSignals) -> SpectralPeak:
    """Returns the peak that stands for the most variance of the error and the output together."""
    count = len(signals.pv)
    spectra = {name: _Spectrum(getattr(signals, name)) for name in ("error", "op", "pv")}
    cycles = np.geomspace(_MIN_CYCLES, count / 2.05, int(16 * math.log2(count / 5)))
    score = _score(spectra["error"], cycles) + _score(spectra["op"], cycles)
    near = np.array([cycles[int(score.argmax())]])
    indices, powers = {}, {}
    for name, spectrum in spectra.items():
        power, background, _ = (float(each[0]) for each in spectrum.peaks(near))
        powers[name] = max(power - background, 0.0)
        indices[f"{name} share"] = powers[name] / spectrum.total
        indices[f"{name} prominence"] = log_ratio(power, background)
    error, op = spectra["error"], spectra["op"]
    clearest = error if indices["error prominence"] >= indices["op prominence"] else op
    frequency = _centre(clearest, float(near[0]))
    indices |= {"cycles": math.log(frequency), "period": math.log(count / frequency)}
    indices["pv over error"] = log_ratio(powers["pv"] + TINY, powers["error"] + TINY)
    wave = _analytic(clearest, frequency)
    indices |= _purity(wave, count / frequency) | _shape(spectra, wave, frequency)
    for name in ("error", "op"):
        indices |= _bands(name, spectra[name], frequency)
    return SpectralPeak(
        count / frequency,
        indices["error share"],
        indices["op share"],
        math.sqrt(2 * powers["pv"]),
        math.sqrt(2 * powers["op"]),
        math.sqrt(2 * _Spectrum(signals.error + signals.pv).peaks(near)[0][0]),
        frequency >= _MIN_CLEAR_CYCLES
        and any(
            indices[f"{name} share"] >= _MIN_CLEAR_SHARE
            and indices[f"{name} prominence"] >= math.log(_MIN_CLEAR_PROMINENCE)
            for name in spectra
        ),
        indices,
    )


def _score(spectrum: _Spectrum, cycles: Array) -> Array:
    power, background, width = spectrum.peaks(cycles)
    excess = power - background * (1 + _STANDARD_ERRORS / np.sqrt(width))
    noise = float(np.median(spectrum.power[len(spectrum.power) // 2 :])) / math.log(2) * width
    plain = _WEIGHT_OF_PLAIN_POWER * (power - noise)
    return np.asarray((np.maximum(excess, 0.0) + plain) / spectrum.total)


def _centre(spectrum: _Spectrum, near: float) -> float:
    half = max(_HALF_WIDTH * near, 1.2)
    lines = np.arange(max(round(near - half), 2), min(round(near + half) + 1, len(spectrum.power)))
    weights = spectrum.power[lines] ** 2
    return float(lines @ weights / weights.sum()) if weights.any() else near


def _analytic(spectrum: _Spectrum, frequency: float) -> _Complex:
    """Returns the fundamental as a complex wave, whose angle is the phase of the cycle."""
    lines = scipy.fft.fft(spectrum.values)
    ratio = np.arange(len(lines)) / frequency
    lines[(ratio < 0.6) | (ratio > min(1.5, len(lines) / 2 / frequency))] = 0.0
    return np.asarray(scipy.fft.ifft(lines) + TINY**2)


def _purity(wave: _Complex, period_samples: float) -> dict[str, float]:
    """Measures how steady the amplitude is, and for how many cycles the phase holds."""
    size = np.abs(wave)
    power = float(size @ size)
    padded = np.abs(scipy.fft.fft(wave, scipy.fft.next_fast_len(4 * len(wave)))) ** 2
    covariance = np.abs(scipy.fft.ifft(padded)[: len(wave)]) / np.arange(len(wave), 0, -1)
    found = {
        "line impurity": log_ratio(1.001 - padded.max() / len(wave) / power, 1.0),
        "envelope spread": log_ratio(float(size.var()), power / len(wave)),
        "envelope kurtosis": log_ratio(float(np.mean(size**4)), (power / len(wave)) ** 2),
    }
    for cycles in (1, 2, 4, 8, 16):
        lag = min(round(cycles * period_samples), 2 * len(wave) // 3)
        found[f"coherence after {cycles}"] = min(float(covariance[lag] / covariance[0]), 1.2)
    return found


def _shape(spectra: dict[str, _Spectrum], wave: _Complex, frequency: float) -> dict[str, float]:
    """Measures the harmonics of the mean cycle, and the output's phase against PV and the error."""
    size = np.abs(wave)
    turn = np.conj(wave) / size
    turns = {1: turn, 2: turn * turn}
    turns[3] = turns[2] * turn
    turns[5] = turns[3] * turns[2]
    found: dict[str, float] = {}
    first = {}
    for name, spectrum in spectra.items():
        weighted = spectrum.values * size / size.sum()
        first[name] = complex(weighted @ turn) + TINY**2
        for order in _HARMONICS if name != "error" else (3,):
            harmonic = complex(weighted @ turns[order])
            ratio = harmonic / abs(first[name]) * cmath.rect(1, -order * cmath.phase(first[name]))
            ratio *= order / max(order * abs(ratio), 1.0)
            at = np.array([order * frequency])
            background = float(spectrum.density(at - frequency / 2, at + frequency / 2)[0])
            is_sampled = order * frequency < len(spectrum.power)
            parts = (ratio.real, ratio.imag) if order % 2 else (abs(ratio),)
            found |= {f"{name} {order} part {n}": is_sampled * x for n, x in enumerate(parts)}
            clarity = math.log1p(2 * abs(harmonic) ** 2 / (background + TINY**2))
            found[f"{name} {order} clarity"] = is_sampled * clarity
    for name in ("error", "pv"):
        # Twice the angle is the same for either action of the controller.
        angle = 2 * cmath.phase(first["op"] / first[name])
        found |= {f"op to {name} cos": math.cos(angle), f"op to {name} sin": math.sin(angle)}
    return found


def _bands(name: str, spectrum: _Spectrum, frequency: float) -> dict[str, float]:
    centres = frequency * np.array([1.0, *_BANDS])
    peak, *others = spectrum.density(centres / 1.15, centres * 1.15).tolist()
    return {
        f"{name} at {ratio:.2g}": log_ratio(density, peak)
        for ratio, density in zip(_BANDS, others, strict=True)
    }
