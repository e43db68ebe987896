"""Defines what an experiment returns. Settings are designed from it later, away from the plant."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.core.features import AnyFeatures, ModelFeatures
from agent.lti.arrays import Array
from agent.lti.model import Model

MAX_FITTED_POINTS = 800
_RANGE_BLOCKS, _MIN_BLOCK_SAMPLES = 50, 5


@dataclass(frozen=True)
class FittedPv:
    """Holds the PV that the model simulates from the output, with the fit's slow disturbance.

    It has at most `MAX_FITTED_POINTS` points, on the run's time axis.
    """

    time_s: tuple[float, ...]
    pv: tuple[float, ...]


@dataclass(frozen=True)
class TestedRange:
    """Holds the lowest and the highest output and PV at which the process was observed."""

    __test__ = False  # Despite its name, it is no test for pytest to collect.

    op: tuple[float, float]
    pv: tuple[float, float]

    @classmethod
    def of(cls, op: Array, pv: Array) -> "TestedRange":
        """Returns the range of the samples, of which there must be a valid one in each array.

        It spans the medians of short blocks, so that neither noise nor a spike widens it.
        """
        return cls(_sustained_range(op), _sustained_range(pv))


@dataclass(frozen=True)
class MeasuredPoint:
    """Holds what another run found of the process. The field names are keys of a result's JSON."""

    run: str
    tested: TestedRange | None
    model: Model
    rival_models: tuple[Model, ...]
    noise_sd: float
    gain_ratio: float = 1.0
    """The highest gain within the tested range, which is the model's, over the lowest."""

    @property
    def at_the_middle(self) -> float:
        """Returns the factor that takes the model's gain to that in the middle of its range."""
        return 1 / math.sqrt(self.gain_ratio)

    @property
    def op(self) -> float | None:
        return sum(self.tested.op) / 2 if self.tested else None

    def delayed(self, extra_s: float) -> "MeasuredPoint":
        others = tuple(each.delayed(extra_s) for each in self.rival_models)
        return replace(self, model=self.model.delayed(extra_s), rival_models=others)


def _sustained_range(values: Array) -> tuple[float, float]:
    valid = values[np.isfinite(values)]
    blocks = min(max(len(valid) // _MIN_BLOCK_SAMPLES, 1), _RANGE_BLOCKS)
    medians = [float(np.median(block)) for block in np.array_split(valid, blocks)]
    return min(medians), max(medians)


@dataclass(frozen=True)
class Findings:
    """Holds a test's features, its model and the model's uncertainty."""

    features: AnyFeatures
    model: Model | None
    """As the controller sees the plant, with half a sample of delay."""
    is_trusted: bool
    """A model that is not may still warn of trouble, but is neither shown nor designed on."""
    warnings: tuple[str, ...] = ()
    steps_differed: bool = False
    is_explained: bool = False
    """The model leaves no residual for a faulty valve to explain."""
    why_not_pid: str = ""
    uncertainty_set: tuple[Model, ...] = ()
    """The extreme models that are consistent with the samples."""
    noise_sd: float = 0.0
    fitted: FittedPv | None = None
    tested: TestedRange | None = None
    other_points: tuple[MeasuredPoint, ...] = ()
    """Those that the settings must also suit, with their half sample of delay."""

    @property
    def allows_for_a_load(self) -> bool:
        """Tells whether the settings rest on a fit that found a wandering load or a cycle."""
        features = self.features
        return isinstance(features, ModelFeatures) and bool(
            features.disturbance_sd or features.cycle_period_s
        )

    def warned(self, *warnings: str) -> "Findings":
        return replace(self, warnings=(*self.warnings, *warnings))
