"""Identifies a process from a record: the best model, its uncertainty set and its disturbances."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from agent.core.features import ValveFault
from agent.core.findings import FittedPv
from agent.identification.hypotheses import KNEES, VALVE_FAULTS, TermKind
from agent.identification.levenberg_marquardt import LevenbergMarquardt
from agent.identification.odds import (
    EDGE_DEVIANCE,
    RIVAL_DEVIANCE,
    TERM_PENALTY,
    VERDICT_DEVIANCE,
)
from agent.identification.pv_curve import with_a_pv_curve
from agent.identification.record import MIN_POINTS_PER_CYCLE, FitRecord
from agent.identification.structure_search import Candidate, Start, StructureSearch
from agent.identification.structures import as_model
from agent.identification.uncertainty_set import uncertainty_set_of
from agent.identification.valve_models import band_crossings
from agent.lti.arrays import Array
from agent.lti.margins import needs_derivative, response_period_s
from agent.lti.model import Model

_COARSE_PERIOD_IN_SAMPLES = 12


class Effort(Enum):
    """States how much a fit is to try."""

    ROUGH = auto()
    """Enough to see a response and its period. It gives no uncertainty set."""
    LINEAR = auto()
    """Every structure, but no terms."""
    FULL = auto()


@dataclass(frozen=True)
class IdentifiedModel:
    """Holds what the structure search found in one record.

    Models are as the controller sees the process, at the highest gain that the test met. Evidence
    is a lead in deviance, which `odds` turns into a probability.
    """

    model: Model
    edges: tuple[Model, ...]
    """The models that fit about as well, and are hardest to control."""
    design_model: Model
    """The model, with at least one sample of dead time if the samples are too coarse to show it."""
    period_s: float
    """At a phase of -150 degrees."""
    noise_sd: float
    """Of one sample."""
    errors: Array
    """PV less the model's PV at each grid point, after the drift and any sinusoid."""
    wander: Array
    """The part of `errors` that is not white noise."""
    load_power: Array
    """The power of each cosine of PV that the output does not explain, less the white noise's."""
    term_sizes: dict[TermKind, float]
    evidence_of_response: float
    """Over the hypothesis that the output has no effect on PV."""
    evidence_of_valve_fault: float
    """Of the best fit with a faulty valve, over the best without."""
    evidence_of_rate_limit: float
    evidence_of_knee: float
    """Of a gain that jumps at one output, over a curved gain or none that varies."""
    undetected_backlash: float
    """The most backlash that the valve could have without its showing, in output units."""
    hints_at_backlash: bool
    """True if backlash fits better than chance would have it, though too little so to be kept."""
    fit: Candidate
    record: FitRecord

    @property
    def uncertainty_set(self) -> tuple[Model, ...]:
        """Returns the edges, and the model at its lowest gain if that varies."""
        return self.edges + (self.model.scaled(1 / self.gain_ratio),) * (self.gain_ratio > 1)

    @property
    def misfit(self) -> float:
        """Returns the RMS error beyond the noise, as a share of PV's range."""
        return float(self.wander[self.record.warm_up :].std()) / self.record.pv_range

    @property
    def disturbance_sd(self) -> float | None:
        """Returns the same in PV's units, or None where it is lost in the noise."""
        sd = self.misfit * self.record.pv_range
        is_clear = not self.fit.disturbance.is_white and sd**2 > self.fit.disturbance.white_variance
        return sd if is_clear else None

    def disturbance_sd_under(self, kc: float) -> float:
        """Returns how far the same disturbance would move PV under P-only control at this gain."""
        sensitivity = 1 / np.abs(1 + kc * self.model.at(self.record.omega / self.record.step_s))
        return math.sqrt(max(float(np.mean(self.load_power * sensitivity**2)), 0.0))

    @property
    def fitted_pv(self) -> FittedPv:
        """Returns the model's PV, with the disturbance that the fit found."""
        record, fitted = self.record, slice(self.record.warm_up, None)
        pv = record.rest_pv + record.measured_pv - self.errors + self.wander
        return FittedPv(tuple(record.time_s[fitted].tolist()), tuple(pv[fitted].tolist()))

    @property
    def relative_error(self) -> float:
        """Returns how far the edges are from the model at its period, as a share of its gain."""
        omega = np.array([2 * math.pi / self._observed_period_s])
        responses = np.array([each.at(omega)[0] for each in self.edges])
        return float(np.abs(responses / self.model.at(omega)[0] - 1).max(initial=0.0))

    @property
    def needs_derivative(self) -> bool:
        """Tells whether the process lags like a double integrator, on every model that fits."""
        models = (self.model, *self.edges)
        return self.has_clearly_responded and all(
            needs_derivative(each, self._observed_period_s) for each in models
        )

    @property
    def _observed_period_s(self) -> float:
        """Returns the period, unless it is longer than the record, as a double integrator's is."""
        return min(self.period_s, self.record.count * self.record.step_s)

    @property
    def has_clearly_responded(self) -> bool:
        return self.evidence_of_response > VERDICT_DEVIANCE

    @property
    def has_responded(self) -> bool:
        """Tells whether the output has probably moved PV, which is enough to steer a test by.

        A load that wanders gets many chances to pass for a response, so there it must be clear.
        """
        is_quiet = self.fit.disturbance.is_white
        return self.evidence_of_response > (RIVAL_DEVIANCE if is_quiet else VERDICT_DEVIANCE)

    @property
    def is_valve_suspected(self) -> bool:
        """Tells whether a fit with a faulty valve is the best, or a rival to it."""
        return self.evidence_of_valve_fault > -RIVAL_DEVIANCE

    @property
    def valve_fault(self) -> ValveFault | None:
        """Returns a fault that clearly beats a curved gain, a rate limit and every disturbance.

        The output must also have crossed its band several times, since one time could be a load.
        That goes for the band that was simulated too, or the term only stands in for an offset.
        """
        for term in self.fit.terms:
            if term.is_valve_fault and self.evidence_of_valve_fault > VERDICT_DEVIANCE:
                band = self.term_sizes[term.kind]
                crossings = band_crossings(self.record.op, max(band, term.at))
                return ValveFault(VALVE_FAULTS[term.kind], band) if crossings > 2 else None
        return None

    @property
    def rate_limit_per_s(self) -> float | None:
        """Returns a clear rate limit, unless it is so fast that it only mends the grid's blur."""
        rate = self.term_sizes.get(TermKind.RATE_LIMIT, math.inf)
        steps_of_a_cycle = 2 * float(np.ptp(self.record.op)) / rate / self.record.step_s
        is_clear = self.evidence_of_rate_limit > VERDICT_DEVIANCE
        return rate if is_clear and steps_of_a_cycle > MIN_POINTS_PER_CYCLE else None

    @property
    def gain_ratio(self) -> float:
        """Returns the highest process gain that the test met, over the lowest."""
        highest, lowest = self.fit.gains(self.record)
        return highest / lowest

    @property
    def knee_op(self) -> float | None:
        """Returns the block's output at which the gain clearly jumps, as on a split range."""
        knees = [term.at for term in self.fit.terms if term.kind in KNEES]
        is_clear = knees and self.evidence_of_knee > VERDICT_DEVIANCE
        return self.record.op_sign * (self.record.rest_op + knees[0]) if is_clear else None

    @property
    def cycle_period_s(self) -> float | None:
        """Returns the period of a sinusoid in PV that the output does not explain."""
        omega = self.fit.disturbance.cycle_omega
        is_clear = self.fit.disturbance.evidence_of_cycle > VERDICT_DEVIANCE
        return 2 * math.pi * self.record.step_s / omega if is_clear else None

    @property
    def is_coarse(self) -> bool:
        """Tells whether the samples are too far apart to show the dead time."""
        return self.period_s < _COARSE_PERIOD_IN_SAMPLES * self.record.sample_s


def identify(
    record: FitRecord,
    extra_delay_s: float,
    earlier: IdentifiedModel | None = None,
    effort: Effort = Effort.FULL,
    *,
    stable: bool = False,
) -> IdentifiedModel | None:
    """Runs the structure search. Returns None if it finds no valid fit.

    `extra_delay_s` is dead time that the controller has beyond what the record shows: half a sample
    or scan, for the block's hold. The output and PV are read in one request, so the link to the
    controller adds none. A link inside the loop, such as remote I/O, is part of the fitted dead
    time. A process may be known to be `stable` or integrating.
    """
    search = StructureSearch(record, stable=stable)
    start = start_from(earlier, record) if earlier else None
    search.fit_linear(start, roughly=effort is Effort.ROUGH)
    if effort is Effort.FULL:
        search.add_terms(start)
        search = with_a_pv_curve(search)
    ranked = search.ranked
    return identified_model_of(search, ranked, extra_delay_s, effort) if ranked else None


def identified_model_of(
    search: StructureSearch,
    ranked: list[Candidate],
    extra_delay_s: float,
    effort: Effort = Effort.FULL,
) -> IdentifiedModel:
    """Builds the result from the ranked fits of a search."""
    record, best = search.record, ranked[0]
    model = as_model(best.parameters, best.gains(record)[0], record.step_s).delayed(extra_delay_s)
    period_s = max(response_period_s(model), MIN_POINTS_PER_CYCLE * record.step_s)
    edges = [] if effort is Effort.ROUGH else uncertainty_set_of(search, ranked, period_s)
    edges = [each.delayed(extra_delay_s) for each in edges]
    design_model = model
    if period_s < _COARSE_PERIOD_IN_SAMPLES * record.sample_s:
        design_model = replace(model, delay_s=max(model.delay_s, record.sample_s))
        edges.append(design_model)
    solver = LevenbergMarquardt(record, best.disturbance)
    errors, white = solver.errors(best.residuals)
    # A fast PV can pass for noise, which the errors then show to be less.
    noise_sd = min(record.noise_sd or math.inf, 1.3 * float(errors.std()) * math.sqrt(record.group))
    # A model's initial state can explain a part of PV with no help from the output.
    unmoved = solver.solve(best.parameters[np.newaxis], 0 * search.inputs.spectra([()]))
    no_process = min(search.score_without_a_process, solver.base_deviance + float(unmoved.costs[0]))
    no_process -= TERM_PENALTY  # The process was picked from many, as any term is.

    bands = {} if best.has_valve_fault else _undetected_backlash(search, ranked)

    def evidence_of(kinds: Container[TermKind]) -> float:
        scores = {False: no_process, True: math.inf}
        for fit in ranked:
            has_one = any(term.kind in kinds for term in fit.terms)
            scores[has_one] = min(scores[has_one], fit.score)
        return scores[False] - scores[True]

    return IdentifiedModel(
        model,
        tuple(edges),
        design_model,
        period_s,
        noise_sd,
        errors,
        errors - white,
        search.linearised(best).error ** 2 - best.disturbance.white_variance,
        best.sizes(record),
        no_process - best.score,
        evidence_of(VALVE_FAULTS),
        evidence_of({TermKind.RATE_LIMIT}),
        evidence_of(KNEES),
        max(bands, default=0.0),
        any(lead > 1 for lead in bands.values()),  # A free parameter gains 1 on average.
        best,
        record,
    )


def start_from(earlier: IdentifiedModel, record: FitRecord) -> Start:
    """Rescales an earlier fit to this record's grid, as a starting point."""
    ratio = earlier.record.step_s / record.step_s
    parameters = earlier.fit.parameters * ratio ** np.array([-1, 1, 1, 2, 1])
    parameters[1] = min(parameters[1], 0.9 * record.count)
    return earlier.fit.structure, earlier.fit.terms, parameters


def _undetected_backlash(search: StructureSearch, ranked: list[Candidate]) -> dict[float, float]:
    """Returns each band that fits about as well as none, and its lead with its penalty aside."""
    linear = next((fit for fit in ranked if not fit.terms), ranked[0])
    return {
        band: lead
        for fit in search.screened
        if fit.is_valid and (lead := linear.deviance - fit.deviance) > -EDGE_DEVIANCE / 2
        if (band := fit.sizes(search.record).get(TermKind.BACKLASH, 0.0)) > 0
    }
