"""Models what moves PV besides the output: the H of `PV = G output + H noise`.

H is white noise, plus coloured noise from a family of low-order spectra, plus an optional sinusoid.
The cosine transform makes all but the sinusoid nearly independent from one frequency to the next,
so H whitens a signal by weighting its cosines. A drift and a curvature take up what the ends of the
record would leak.

A model of the process can absorb slow wander, which its residual then hides. So H is chosen by the
restricted likelihood, in which the process's parameters are integrated out. The spectra of the
family are averaged by their probability, so a short record yields a cautious H, not a white one.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from agent.identification.odds import TERM_PENALTY
from agent.identification.record import MIN_POINTS_PER_CYCLE, FitRecord
from agent.lti.arrays import Array

# The prior probability that there is coloured noise at all, and that a second kind is added to it.
_COLOURED_PROBABILITY = 0.5
# Of the family: the power at the lowest frequency over the white noise's, and the corners tried.
_LEVELS, _CORNERS = np.geomspace(1.0, 1e8, 15), 6
# Neighbouring frequencies share a weight while spectra are compared.
_BANDS = 48


@dataclass(frozen=True)
class DisturbanceModel:
    """Holds H for one record."""

    variances: Array
    """Of each cosine."""
    white_variance: float
    """Of a grid point."""
    cycle_omega: float = 0.0
    """The sinusoid's frequency in radians per step, or 0 if there is none."""
    penalty: float = 0.0
    """For what was chosen to suit the record, in units of deviance."""
    evidence_of_cycle: float = 0.0
    """The lead in deviance that the sinusoid gives."""
    may_drift: bool = True

    @classmethod
    def white(cls, record: FitRecord) -> "DisturbanceModel":
        variance = record.noise_sd**2 / record.group + record.variance_floor
        return cls(np.full(len(record.omega), variance), variance)

    @property
    def is_white(self) -> bool:
        """Tells whether the record showed too little beyond white noise for a term to explain."""
        return self.penalty < TERM_PENALTY / 2

    @property
    def coloured_variance(self) -> float:
        return max(float(self.variances.mean()) - self.white_variance, 0.0)

    def flattened(self) -> "DisturbanceModel":
        """Returns white noise as strong as this is at low frequencies, where a gain shows."""
        variance = float(self.variances[: len(self.variances) // 10 + 1].mean())
        return replace(self, variances=np.full_like(self.variances, variance))

    def trends(self, record: FitRecord) -> Array:
        """Returns the cosines of drift, curvature, sinusoid and measured load, at prior size."""
        polynomials = _polynomials(record) * self._trend_sizes(record)[:, np.newaxis]
        return np.vstack([polynomials, _sinusoid(record, self.cycle_omega), _load(record)])

    def drift_size(self, record: FitRecord) -> float:
        """Returns the prior size of a drift, which is also that of the process's initial state."""
        return float(self._trend_sizes(record)[0])

    def _trend_sizes(self, record: FitRecord) -> Array:
        drift, curvature = _trend_sizes(record, np.array([self.coloured_variance]))[0]
        return np.array([drift if self.may_drift else curvature, curvature])

    def is_like(self, other: "DisturbanceModel") -> bool:
        """Tells whether the other would weight a fit so nearly alike that it would not move."""
        same_cycle = abs(self.cycle_omega - other.cycle_omega) * len(self.variances) < 0.2
        return same_cycle and float(np.ptp(np.log(self.variances / other.variances))) < 1


@dataclass(frozen=True)
class Linearised:
    """Holds a model of the process as H sees it. Signals are cosines."""

    error: Array
    """PV less the model's."""
    sensitivities: Array
    """What a change of prior size in each of the model's parameters does to its PV."""
    power_gain: Array
    """The squared magnitude of the model's frequency response, through which a load would pass."""


class DisturbanceFitter:
    """Fits H to the errors that models of one record leave."""

    def __init__(self, record: FitRecord) -> None:
        self._record, self._omega = record, record.omega
        count = len(self._omega)
        edges = np.unique(np.geomspace(1, count + 1, _BANDS).round().astype(int)) - 1
        self._starts, self._widths = edges[:-1], np.diff(edges)
        self._centres = self._starts + self._widths // 2

    def alone(self) -> DisturbanceModel:
        """Returns H as it would be if the output had no effect on PV."""
        pv = self._record.cosines(self._record.pv)
        return self.fit(Linearised(pv, np.empty((0, len(pv))), np.ones_like(pv)))

    def fit(self, model: Linearised) -> DisturbanceModel:
        """Returns the likeliest H, with a sinusoid if that pays for its penalty."""
        family = self._family(model.power_gain)
        deviance, found = self._fit_spectrum(model, family, 0.0)
        if found.is_white or not self._record.may_cycle:
            return found
        # A sinusoid that H has tried to follow stands out more against white noise.
        white = np.full(len(self._omega), found.white_variance)
        omegas = {self._likeliest_cycle(model, each) for each in (found.variances, white)}
        cycles = [self._fit_spectrum(model, family, omega) for omega in omegas if omega]
        lowest, best = min([(deviance, found), *cycles], key=lambda each: each[0])
        return replace(best, evidence_of_cycle=deviance - lowest)

    def _family(self, power_gain: Array) -> Array:
        """Returns spectra over white noise: low-pass of order 1 and 2, and a load through G."""
        omega = self._omega
        corners = np.geomspace(omega[0] / 2, omega[-1] / 2, _CORNERS)[:, np.newaxis]
        low_pass = 1 / (omega**2 + corners**2)
        shapes = np.vstack([low_pass, low_pass**2, low_pass * power_gain])
        levels = _LEVELS[:, np.newaxis, np.newaxis] * (shapes / shapes[:, :1])
        return np.asarray(levels.reshape(-1, len(omega)), dtype=np.float64)

    def _fit_spectrum(
        self, model: Linearised, family: Array, cycle_omega: float
    ) -> tuple[float, DisturbanceModel]:
        """Returns the deviance and H: a spectrum of the family, then a finer level or a second."""
        record = self._record
        signals = [_polynomials(record), _sinusoid(record, cycle_omega), _load(record)]
        columns = np.vstack([*signals, model.sensitivities, model.error])
        products = np.add.reduceat(columns[:, np.newaxis] * columns, self._starts, axis=-1)
        penalty = TERM_PENALTY * bool(cycle_omega)
        kept = np.ones((1, len(self._omega)))
        for _ in range(2):
            deviance, variances, white, surprise = self._average(products, kept, family)
            penalty += surprise
            if surprise < TERM_PENALTY / 2:
                break
            kept = 1 + (variances / white - 1) * np.geomspace(0.5, 2, 7)[:, np.newaxis]
            family = family + kept[len(kept) // 2] - 1
        return deviance + penalty, DisturbanceModel(variances, white, cycle_omega, penalty)

    def _average(
        self, products: Array, kept: Array, family: Array
    ) -> tuple[float, Array, float, float]:
        """Averages spectra by their probability, where the `kept` ones compete with the family.

        Returns the mean deviance, the variances, the white variance, and twice the information that
        the record gave about the choice.
        """
        at = self._centres
        deviances, whites = self._deviances(products, np.vstack([kept[:, at], 1 + family[:, at]]))
        priors = np.repeat(
            [(1 - _COLOURED_PROBABILITY) / len(kept), _COLOURED_PROBABILITY / len(family)],
            [len(kept), len(family)],
        )
        chances = priors * np.exp((deviances.min() - deviances) / 2)
        chances /= chances.sum()
        likely = np.flatnonzero(chances > 1e-4)
        chances, priors = chances[likely] / chances[likely].sum(), priors[likely]
        is_kept = likely < len(kept)
        shapes = np.vstack([kept[likely[is_kept]], 1 + family[likely[~is_kept] - len(kept)]])
        white = math.exp(chances @ np.log(whites[likely]))
        surprise = 2 * float(chances @ np.log(chances / priors))
        deviance = float(chances @ deviances[likely])
        return deviance, white * np.exp(chances @ np.log(shapes)), white, surprise

    def _deviances(self, products: Array, shapes: Array) -> tuple[Array, Array]:
        """Returns minus twice the log of each shape's restricted likelihood, and its best scale."""
        record, count, size = self._record, len(self._omega), len(products)
        # Trends and sinusoids hardly reach the high frequencies, which so give the scale at once.
        high = self._starts + self._widths > count // 2
        scales = (products[-1, -1, high] / shapes[:, high]).sum(axis=1) / self._widths[high].sum()
        scales = np.maximum(scales, record.variance_floor)
        variances = scales[:, np.newaxis] * shapes
        normal = ((1 / variances) @ products.reshape(size * size, -1).T).reshape(-1, size, size)
        precisions = np.ones((len(shapes), size))
        coloured = variances @ self._widths / count - scales
        precisions[:, :2], precisions[:, -1] = _trend_sizes(record, coloured) ** -2.0, 1e-9
        diagonal = np.einsum("bkk->bk", normal)
        diagonal += 1e-12 * diagonal + precisions
        pivots = np.einsum("bkk->bk", np.linalg.cholesky(normal)) ** 2
        costs, volumes = pivots[:, -1], np.log(pivots / precisions)[:, :-1].sum(axis=1)
        rescale = np.maximum(costs / count, record.variance_floor / scales)
        spread = np.log(variances) @ self._widths + count * np.log(rescale)
        return costs / rescale + spread + volumes, scales * rescale

    def _likeliest_cycle(self, model: Linearised, variances: Array) -> float:
        """Returns the frequency of the sinusoid that explains most of what the model cannot."""
        omegas, waves = self._waves
        if not len(omegas):
            return 0.0
        weights = variances**-0.5
        known = _polynomials(self._record), _load(self._record)
        others = np.vstack([*known, model.sensitivities]) * weights
        basis = np.linalg.qr(others.T)[0]
        error = model.error * weights
        error -= basis @ (error @ basis)

        def best_of(omegas: Array, waves: Array) -> float:
            waves = waves * weights
            shared = waves @ basis
            normal = waves @ waves.mT - shared @ shared.mT + self._record.pv_range**-2 * np.eye(2)
            along = (waves @ error)[..., np.newaxis]
            return float(omegas[np.argmax((along * np.linalg.solve(normal, along)).sum(axis=1))])

        near = best_of(omegas, waves) + self._omega[0] / 2 * np.linspace(-1, 1, 11)
        return best_of(near, _waves(self._record, near))

    @functools.cached_property
    def _waves(self) -> tuple[Array, Array]:
        step = self._omega[0]
        omegas = np.arange(2 * step, 2 * math.pi / MIN_POINTS_PER_CYCLE, step, dtype=np.float64)
        return omegas, _waves(self._record, omegas)


def _trend_sizes(record: FitRecord, coloured_variances: Array) -> Array:
    """Returns the prior sizes of drift and curvature."""
    expected = record.pv_range * record.expected_drift
    of_the_noise = 4 * np.maximum(coloured_variances, 0.0) + record.variance_floor
    variances = np.stack([expected**2 + of_the_noise, of_the_noise], axis=1)
    return np.asarray(np.sqrt(variances), dtype=np.float64)


def _polynomials(record: FitRecord) -> Array:
    position = np.linspace(-1.0, 1.0, record.count)
    return record.cosines(np.array([position / 2, position**2]))


def _load(record: FitRecord) -> Array:
    return record.cosines(record.load_responses)


def _waves(record: FitRecord, omegas: Array) -> Array:
    angles = omegas[:, np.newaxis] * np.arange(record.count)
    return record.cosines(np.stack([np.cos(angles), np.sin(angles)], axis=1))


def _sinusoid(record: FitRecord, omega: float) -> Array:
    """Returns a sinusoid's two phases, and a slow change of each for an error in its frequency."""
    if not omega:
        return np.empty((0, len(record.omega)))
    angles, change = omega * np.arange(record.count), np.linspace(-0.1, 0.1, record.count)
    waves = np.array([np.cos(angles), np.sin(angles)]) * record.pv_range / 4
    return record.cosines(np.vstack([waves, waves * change]))
