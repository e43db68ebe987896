"""Fits PV with a valve that sticks ahead of a linear process (a Hammerstein model), on a grid.

The valve has a band S, which the output must cross after a reversal, and then jumps by J. It
either sticks again at once (He's model) or slides on until the next reversal (Kano's). The process
is a time constant or an integrator, with a dead time. All pairs are scored at once, in the
frequency domain, on a coarse view of the window and on a fine one.

Loads are unknown, so the fit is weighted in three ways: as recorded, without the slow drift, and
whitened. Whitening leaves a regular cycle no more weight than its harmonics, which only a valve
explains. Feedback biases all three, so a fourth asks whether the valve foretells what a linear
one-step prediction of PV has missed (a score test).
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.monitoring.indices.controller import ControllerFit
from agent.monitoring.indices.signals import TINY, LoopSignals, log_ratio
from agent.monitoring.indices.spectrum import SpectralPeak

_Single = NDArray[np.float32]
_MAX_POINTS, _POINTS_PER_PERIOD, _LENGTH = 500, 24, 540
_COARSE_OVER_FINE, _ORDER = 4, 8
_BANDS = np.append(np.geomspace(0.03, 0.2, 6), np.linspace(0.26, 0.98, 13))
"""As shares of the output's range."""
_KINDS = ((0.0, False), (0.3, False), (0.3, True), (0.65, False), (0.65, True), (1.0, False))
"""J over S, and whether the valve slides on."""
_VALVES = np.array(
    [
        (0, 0, 0, 0),
        *(
            (band, jump, slides, start)
            for band, (jump, slides), start in itertools.product(_BANDS, _KINDS, (-1, 1))
        ),
    ],
    dtype=np.float32,
).T
"""A column for each valve, the sound one first. It may start at either side of its band."""
_PROCESSES = np.array(
    list(itertools.product((0, 0.7, 1.5, 3, 6, 12, 25, 60, 1000), (0, 0.5, 1, 2, 3, 5, 8, 12)))
).T
"""A column for each time constant and dead time, in points."""
_ANGLES = np.arange(1, _LENGTH // 2 + 1) * 2 * math.pi / _LENGTH


@dataclass(frozen=True)
class HammersteinFit:
    """Holds the band that fits best, in the units of `LoopSignals`, and what it explains."""

    band: float
    explained: float
    explained_if_sound: float
    rows: slice

    @property
    def is_better(self) -> bool:
        """Tells whether the band explains enough more than a sound valve to be worth quoting."""
        return 1 - self.explained < 0.85 * (1 - self.explained_if_sound)


def fit_hammerstein(
    signals: LoopSignals, controller: ControllerFit, peak: SpectralPeak
) -> tuple[HammersteinFit, dict[str, float]]:
    """Returns the fit of the view in which a valve helps most, and the indices of both views."""
    group = math.ceil(len(signals.op) / _MAX_POINTS)
    if peak.is_clear:
        group = max(min(round(peak.period_samples / _POINTS_PER_PERIOD), group), 1)
    points = min(len(signals.op) // group, _MAX_POINTS)
    views = {
        "coarse": _busiest(signals.op, group, points),
        "fine": _busiest(signals.error, math.ceil(group / _COARSE_OVER_FINE), points),
    }
    op, pv = (
        np.array([each[rows].reshape(points, -1).mean(axis=1) for rows in views.values()])
        for each in (controller.sign * signals.op, signals.pv)
    )
    op_ranges = np.ptp(op, axis=1, keepdims=True) + TINY
    positions = _positions(((op - op[:, :1]) / op_ranges).astype(np.float32))
    found = []
    indices: dict[str, float] = {}
    for index, (view, rows) in enumerate(views.items()):
        op_range, group = float(op_ranges[index, 0]), (rows.stop - rows.start) // points
        of_valves = _lines_of_changes(positions[index])
        of_pv = _lines_of_changes(pv[index : index + 1].astype(np.float32))[0]
        fits = {name: _Fits(of_valves, of_pv, each) for name, each in _weightings(of_pv).items()}
        each = _score_test(positions[index], pv[index]) | {"group": math.log(group)}
        for name, fit in fits.items():
            both = fit.indices(peak.period_samples / group) | fit.tuning(
                controller, op_range, group
            )
            each |= {f"{name} {key}": value for key, value in both.items()}
        indices |= {f"{view} {key}": value for key, value in each.items()}
        shown = fits["as recorded"]
        band, sound = float(_VALVES[0, shown.best[0]]) * op_range, shown.explained[0].max()
        found.append(HammersteinFit(band, float(shown.explained[shown.best]), float(sound), rows))
    return max(found, key=lambda fit: fit.explained - fit.explained_if_sound), indices


def _busiest(values: Array, group: int, points: int) -> slice:
    count = group * points
    starts = np.linspace(0, len(values) - count, 17).astype(int).tolist()
    start = max(starts, key=lambda first: float(values[first : first + count].var()))
    return slice(start, start + count)


def _positions(op: _Single) -> _Single:
    """Returns the position for each view, valve and point. The output starts at zero."""
    band, jump, slides, start = np.tile(_VALVES, len(op))
    dynamic = band * (1 - jump) / 2
    static, eased = band - dynamic, slides * band * jump
    position = start * np.where(jump < 1, dynamic, static / 2)
    way = np.zeros_like(position)
    positions = np.repeat(op.T, _VALVES.shape[1], axis=1)
    for row in positions:
        pull = row - position
        direction = np.sign(pull)
        # A valve that is already sliding that way has only the dynamic friction to overcome.
        slips = pull * direction > static - eased * (direction == way)
        way = direction * slips
        row[:] = position = position + (pull - direction * dynamic) * slips
    return positions.T.reshape(len(op), _VALVES.shape[1], -1)


def _score_test(positions: _Single, pv: Array) -> dict[str, float]:
    """Tests each valve against what an ARX model, with a sound valve, fails to predict."""
    lagged = [
        np.lib.stride_tricks.sliding_window_view(each, _ORDER + 1) for each in (pv, positions[0])
    ]
    past = np.column_stack([lagged[0][:, :-1], lagged[1][:, :-1], np.ones(len(lagged[0]))])
    normal = past.T @ past
    inverse = np.linalg.solve(normal + np.diag(1e-7 * np.diag(normal) + TINY**2), past.T)
    coefficients = inverse @ pv[_ORDER:]
    missed = pv[_ORDER:] - past @ coefficients
    # Each valve's last position, less the part of it that the linear model has used already.
    last = positions[:, _ORDER - 1 : -1]
    news = last - (last @ inverse.T.astype(np.float32)) @ past.T.astype(np.float32)
    whitening = _lines(np.append(1.0, -coefficients[_ORDER - 1 :: -1]).astype(np.float32))
    of_missed = _lines((missed / (missed.std() + TINY**2)).astype(np.float32))
    return _Fits(_lines(news) * whitening, of_missed, np.ones(len(whitening))).score_test(
        len(missed)
    )


def _lines_of_changes(rows: _Single) -> NDArray[np.complex64]:
    changes = np.diff(rows, axis=1)
    edge = np.minimum(np.arange(changes.shape[1]) + 1, np.arange(changes.shape[1], 0, -1))
    taper = np.minimum(edge / 12, 1.0).astype(np.float32)
    return _lines(changes * taper)


def _lines(rows: _Single) -> NDArray[np.complex64]:
    return np.ascontiguousarray(scipy.fft.rfft(rows, _LENGTH)[..., 1:])


def _weightings(of_pv: NDArray[np.complex64]) -> dict[str, Array]:
    """Returns weights for the lines of PV's changes."""
    power = np.abs(of_pv).astype(np.float64) ** 2
    lines = np.arange(len(power))
    low = np.maximum(lines - 2 - lines // 6, 0)
    high = np.minimum(lines + 3 + lines // 6, len(power))
    sums = np.append(0.0, np.cumsum(power))
    smoothed = (sums[high] - sums[low]) / (high - low)
    return {
        "as recorded": 1 / (_ANGLES**2 + 0.02**2),
        "without drift": 1 / (_ANGLES**2 + 0.3**2) / (1 + _ANGLES**4),
        "whitened": 1 / (smoothed + 1e-4 * smoothed.mean() + TINY**2) / (1 + _ANGLES**2),
    }


def _responses() -> NDArray[np.complex64]:
    """Returns the frequency response of each process, of unit gain, as a column for each."""
    time_constant, dead_time = _PROCESSES
    angles = _ANGLES[:, np.newaxis]
    response = np.exp(-1j * angles * dead_time) / (1 + time_constant * (1 - np.exp(-1j * angles)))
    return np.asarray(response, dtype=np.complex64)


_RESPONSE_PAIRS = np.ascontiguousarray(np.conj(_responses().T)).view(np.float32).T
_RESPONSE_POWERS = np.abs(_responses()) ** 2


class _Fits:
    """Holds the gain of each valve and process, and the share of PV that the pair explains."""

    def __init__(
        self, of_valves: NDArray[np.complex64], of_pv: NDArray[np.complex64], weights: Array
    ) -> None:
        single = (weights / weights.max()).astype(np.float32)
        # As pairs of real numbers, since only the real part of the product is needed.
        products = (of_valves * (single * np.conj(of_pv))).view(np.float32) @ _RESPONSE_PAIRS
        powers = ((of_valves.real**2 + of_valves.imag**2) * single) @ _RESPONSE_POWERS
        self._gains = products / (powers + 1e-20)
        explained = self._gains * products / (single @ np.abs(of_pv) ** 2 + 1e-20)
        # A negative gain fits the controller's inverse, unless the action was misjudged.
        self._reversed = np.where(products < 0, explained, 0.0).max(axis=1)
        self.explained = np.where(products > 0, explained, 0.0)
        valve, process = np.unravel_index(self.explained[1:].argmax(), self.explained[1:].shape)
        self.best = int(valve) + 1, int(process)

    def indices(self, period_points: float) -> dict[str, float]:
        left = 1.001 - np.minimum(self.explained.max(axis=1), 1.0)
        left_reversed = 1.001 - np.minimum(self._reversed, 1.0)
        (valve, process), sound = self.best, float(left[0])
        jump, wide = _VALVES[1], _VALVES[0] > 0.2
        return {
            "sound misfit": math.log(sound),
            "valve misfit": math.log(left[valve]),
            "valve improvement": _signed_root(math.log(sound / left[valve])),
            "backlash improvement": _signed_root(math.log(sound / left[wide & (jump == 0)].min())),
            "jump improvement": _signed_root(math.log(sound / left[wide & (jump > 0.5)].min())),
            "reversed misfit": math.log(left_reversed[0]),
            "reversed improvement": _signed_root(math.log(left_reversed[0] / left_reversed.min())),
            "band": float(_VALVES[0, valve]),
            "jump": float(jump[valve]),
            "time constant": log_ratio(_PROCESSES[0, process] + 0.5, period_points),
            "dead time": log_ratio(_PROCESSES[1, process] + 0.5, period_points),
        }

    def score_test(self, points: int) -> dict[str, float]:
        scores, (valve, _) = points * self.explained.max(axis=1), self.best
        return {
            "score": math.log1p(scores[valve]),
            "usual score": math.log1p(np.median(scores)),
            "backlash score": math.log1p(scores[_VALVES[1] == 0].max()),
            "reversed score": math.log1p(points * self._reversed.max()),
            "scored band": float(_VALVES[0, valve]),
            "scored jump": float(_VALVES[1, valve]),
        }

    def tuning(self, controller: ControllerFit, op_range: float, group: int) -> dict[str, float]:
        """Sets the controller against the process that fits best behind a sound valve."""
        process = int(self.explained[0].argmax())
        gain = max(float(self._gains[0, process]), 0.0) / op_range
        time_constant, dead_time = (group * (_PROCESSES[:, process] + 0.25)).tolist()
        reset = gain * max(controller.reset_rate, 0.0) * (time_constant + dead_time)
        return {
            "loop reset": log_ratio(reset + 1e-3, 1.0),
            "loop gain": log_ratio(gain * abs(controller.gain) + 1e-2, 1.0),
            "sound time constant": math.log(time_constant),
            "sound dead time": math.log(dead_time),
        }


def _signed_root(value: float) -> float:
    return math.copysign(math.sqrt(abs(value)), value)
