"""What a record tells of the plant: the best model, its rivals, and how far to trust them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.core.features import ValveFault
from agent.identification.candidate import Candidate
from agent.identification.disturbances import OF_THE_VALVE, DisturbanceKind
from agent.identification.record import FitRecord
from agent.identification.structure_search import Ranked, Start, StructureSearch
from agent.identification.structures import as_model
from agent.identification.uncertainty_set import uncertainty_set_of
from agent.lti.arrays import Array
from agent.lti.margins import response_period_s
from agent.lti.model import Model

# The noise itself is known only roughly.
_NOISE_ALLOWANCE = 1.15
_LEAST_PERIOD_IN_STEPS, COARSE_PERIOD_IN_SAMPLES = 8.0, 12
# In variances of the noise.
_NEAR = 7.0


@dataclass(frozen=True)
class IdentifiedModel:
    """Models are as the controller sees the plant, and for its stronger way if it has two."""

    model: Model
    plausible: tuple[Model, ...]
    floor: Model
    """The model, with the least delay that samples can rule out. It is one of the plausible."""
    period_s: float
    """At a phase of -150 degrees."""
    misfit: float
    """The RMS error beyond the noise, as a share of PV's whole range of movement."""
    noise_sd: float
    found: dict[DisturbanceKind, float]
    """A load's size, a valve's band, or the gain above rest over that below."""
    may_be_the_valve: bool
    """Whether a fit with a faulty valve is the best, or comes near it."""
    hidden_play: float
    """The most play that the valve could have unnoticed, in output units."""
    fit: Candidate
    record: FitRecord

    @property
    def valve_fault(self) -> ValveFault | None:
        kinds = (kind for kind in self.found if kind in OF_THE_VALVE)
        return next((ValveFault(OF_THE_VALVE[kind], self.found[kind]) for kind in kinds), None)

    @property
    def is_coarse(self) -> bool:
        """Whether the samples are too far apart to show the plant's dead time."""
        return self.period_s < COARSE_PERIOD_IN_SAMPLES * self.record.sample_s


def identify(
    record: FitRecord, extra_delay_s: float, earlier: IdentifiedModel | None
) -> IdentifiedModel | None:
    """`extra_delay_s` is what the controller lives with beyond the delay that the record shows."""
    search = StructureSearch(record)
    if not (ranked := search.run([_start_from(earlier, record)] if earlier else [])):
        return None
    return identified_model_of(search, ranked, extra_delay_s)


def identified_model_of(
    search: StructureSearch, ranked: Ranked, extra_delay_s: float
) -> IdentifiedModel:
    record, best = search.record, ranked[0][1]
    strong, *weak = best.gains(record)
    model = as_model(best.shape, strong, record.step_s).delayed(extra_delay_s)
    period_s = max(response_period_s(model), _LEAST_PERIOD_IN_STEPS * record.step_s)
    plausible = [
        each.delayed(extra_delay_s) for each in uncertainty_set_of(search, ranked, period_s)
    ]
    plausible += [model.scaled(gain / strong) for gain in weak]
    floor = model
    if period_s < COARSE_PERIOD_IN_SAMPLES * record.sample_s:
        floor = replace(model, delay_s=max(model.delay_s, record.sample_s))
        plausible.append(floor)
    errors = best.errors[: record.count]
    noise_sd = _white_noise_sd(record, errors)
    return IdentifiedModel(
        model,
        tuple(plausible),
        floor,
        period_s,
        _beyond_noise(record, errors, noise_sd) / record.pv_range,
        noise_sd,
        best.sizes(record),
        any(fit.blames_the_valve for shortfall, fit in ranked if shortfall < _NEAR),
        0.0 if best.blames_the_valve else search.widest_play(best),
        best,
        record,
    )


def validation_error(
    earlier: IdentifiedModel, now: IdentifiedModel, least_range: float = 0.0
) -> float:
    """How badly the earlier model foresaw the samples that lie outside its own.

    It is the RMS error beyond that of the new fit, as a share of PV's range in those samples. The
    earlier model is given the upsets that the new one found, since nothing could foresee those.
    That range counts as at least `least_range` of the whole record's.
    """
    record, search = now.record, StructureSearch(now.record)
    inputs = search.inputs([now.fit.upsets])
    solved = search.descent.solve(_start_from(earlier, record)[2][np.newaxis], inputs)
    gain = float(earlier.fit.weights[0]) * record.step_s / earlier.record.step_s
    own, *others = solved.columns[0]
    errors = solved.errors[0] + (solved.weights[0, 0] - gain) * own
    if others:
        basis = np.array(others).T
        errors -= basis @ np.linalg.lstsq(basis, errors)[0]
    own_s = earlier.record.time_s
    is_new = (record.time_s > own_s[-1]) | (record.time_s[-1] < own_s[0])
    if is_new.sum() < 2:
        return math.inf
    beyond = max(float(errors @ errors) - now.fit.cost, 0.0) / is_new.sum()
    fitted_pv = record.pv - now.fit.errors[: record.count]
    moved = float(np.ptp(fitted_pv[is_new]))
    return math.sqrt(beyond) / max(moved, least_range * record.pv_range, 1e-12)


def is_news(earlier: IdentifiedModel, now: IdentifiedModel) -> bool:
    """Whether the new fit leans on an upset that the earlier one had not already seen."""
    loads_s = [each.at for each in now.fit.upsets if each.kind is DisturbanceKind.LOAD]
    seen_until_s = earlier.record.time_s[-1] - now.period_s / 2
    is_a_new_valve = now.may_be_the_valve and not earlier.may_be_the_valve
    return is_a_new_valve or any(at_s > seen_until_s for at_s in loads_s)


def _start_from(earlier: IdentifiedModel, record: FitRecord) -> Start:
    ratio = earlier.record.step_s / record.step_s
    shape = earlier.fit.shape * ratio ** np.array([-1, 1, 1, 2, 1])
    shape[1] = min(shape[1], 0.9 * record.count)
    return earlier.fit.structure, earlier.fit.upsets, shape


def _white_noise_sd(record: FitRecord, errors: Array) -> float:
    """Of one sample. What a model leaves is a second opinion, where PV moves too fast for one."""
    return min(record.noise_sd or math.inf, float(errors.std()) * math.sqrt(record.group) * 1.3)


def _beyond_noise(record: FitRecord, errors: Array, noise_sd: float) -> float:
    noise = (_NOISE_ALLOWANCE * max(noise_sd / math.sqrt(record.group), record.slow_noise_sd)) ** 2
    return math.sqrt(max(float(np.mean(errors**2)) - noise, 0.0))
