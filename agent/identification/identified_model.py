"""Identifies a process from a record: the best model, its uncertainty set and its disturbances."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.core.features import ValveFault
from agent.identification.disturbances import VALVE_FAULTS, DisturbanceKind
from agent.identification.record import FitRecord
from agent.identification.structure_search import Candidate, Ranked, Start, StructureSearch
from agent.identification.structures import as_model
from agent.identification.uncertainty_set import uncertainty_set_of
from agent.lti.arrays import Array
from agent.lti.margins import response_period_s
from agent.lti.model import Model

# The noise itself is known only roughly.
_NOISE_ALLOWANCE = 1.15
_MIN_PERIOD_IN_STEPS, _COARSE_PERIOD_IN_SAMPLES = 8.0, 12
# In variances of the noise: a valve fault that scores this close to the best fit is suspected.
_MAX_VALVE_EXCESS_SCORE = 7.0


@dataclass(frozen=True)
class IdentifiedModel:
    """Holds what the structure search found in one record.

    Models are as the controller sees the process, and have the higher gain of an asymmetric one.
    """

    model: Model
    uncertainty_set: tuple[Model, ...]
    """The edges of the uncertainty set."""
    design_model: Model
    """The model, with at least one sample of dead time if the samples are too coarse to show it."""
    period_s: float
    """At a phase of -150 degrees."""
    misfit: float
    """The RMS residual beyond the noise, as a share of PV's range."""
    noise_sd: float
    disturbance_sizes: dict[DisturbanceKind, float]
    """A load's size, a valve's band, or the gain above the steady state over that below."""
    is_valve_suspected: bool
    """Whether a fit with a faulty valve is the best, or comes near it."""
    undetected_backlash: float
    """The most backlash that the valve could have without its showing, in output units."""
    fit: Candidate
    record: FitRecord

    @property
    def valve_fault(self) -> ValveFault | None:
        for kind, size in self.disturbance_sizes.items():
            if kind in VALVE_FAULTS:
                return ValveFault(VALVE_FAULTS[kind], size)
        return None

    @property
    def is_coarse(self) -> bool:
        """Tells whether the samples are too far apart to show the dead time."""
        return self.period_s < _COARSE_PERIOD_IN_SAMPLES * self.record.sample_s


def identify(
    record: FitRecord, extra_delay_s: float, earlier: IdentifiedModel | None
) -> IdentifiedModel | None:
    """Runs the structure search. Returns None if it finds no valid fit.

    `extra_delay_s` is dead time that the controller has beyond what the record shows: half a sample
    or scan, for the block's hold. The output and PV are read in one request, so the link to the
    controller adds none. A link inside the loop, such as remote I/O, is part of the fitted dead
    time.
    """
    search = StructureSearch(record)
    if not (ranked := search.run([start_from(earlier, record)] if earlier else [])):
        return None
    return identified_model_of(search, ranked, extra_delay_s)


def identified_model_of(
    search: StructureSearch, ranked: Ranked, extra_delay_s: float
) -> IdentifiedModel:
    """Builds the result from the ranked fits of a search."""
    record, best = search.record, ranked[0][1]
    strong, *weak = best.gains(record)
    model = as_model(best.parameters, strong, record.step_s).delayed(extra_delay_s)
    period_s = max(response_period_s(model), _MIN_PERIOD_IN_STEPS * record.step_s)
    uncertainty_set = [
        each.delayed(extra_delay_s) for each in uncertainty_set_of(search, ranked, period_s)
    ]
    uncertainty_set += [model.scaled(gain / strong) for gain in weak]
    design_model = model
    if period_s < _COARSE_PERIOD_IN_SAMPLES * record.sample_s:
        design_model = replace(model, delay_s=max(model.delay_s, record.sample_s))
        uncertainty_set.append(design_model)
    residuals = best.residuals[: record.count]
    noise_sd = _white_noise_sd(record, residuals)
    return IdentifiedModel(
        model,
        tuple(uncertainty_set),
        design_model,
        period_s,
        _beyond_noise(record, residuals, noise_sd) / record.pv_range,
        noise_sd,
        best.sizes(record),
        any(fit.has_valve_fault for excess, fit in ranked if excess < _MAX_VALVE_EXCESS_SCORE),
        0.0 if best.has_valve_fault else search.max_undetected_backlash(best),
        best,
        record,
    )


def start_from(earlier: IdentifiedModel, record: FitRecord) -> Start:
    """Rescales an earlier fit to this record's grid, as a starting point."""
    ratio = earlier.record.step_s / record.step_s
    parameters = earlier.fit.parameters * ratio ** np.array([-1, 1, 1, 2, 1])
    parameters[1] = min(parameters[1], 0.9 * record.count)
    return earlier.fit.structure, earlier.fit.disturbances, parameters


def _white_noise_sd(record: FitRecord, residuals: Array) -> float:
    """Returns the noise of one sample, capped by the residuals: a fast PV can pass for noise."""
    return min(record.noise_sd or math.inf, float(residuals.std()) * math.sqrt(record.group) * 1.3)


def _beyond_noise(record: FitRecord, residuals: Array, noise_sd: float) -> float:
    noise = (_NOISE_ALLOWANCE * max(noise_sd / math.sqrt(record.group), record.slow_noise_sd)) ** 2
    return math.sqrt(max(float(np.mean(residuals**2)) - noise, 0.0))
