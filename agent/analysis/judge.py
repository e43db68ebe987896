"""Puts each episode's model through the checks of `auto`, and weighs them against each other."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.answer import no_answer
from agent.analysis.cautious import knows_its_gain, worst_case
from agent.analysis.model_selection import plain_identity
from agent.analysis.sampling import Sampling
from agent.analysis.segment_fits import SegmentFit, SegmentFitter
from agent.analysis.uncertainty import with_blind_spots
from agent.core.features import ModelFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.identification.acceptance import (
    MAX_GAIN_RATIO,
    MAX_UNCERTAINTY_COST,
    MAX_VALIDATION_ERROR_EXPLAINED,
    findings_of,
)
from agent.identification.validation import (
    DeadTime,
    ModelValidation,
    uncertainty_cost_of,
    validation_error,
)
from agent.lti.margins import needs_derivative, response_period_s
from agent.site.schema import Loop
from agent.trends.trend import Trend
from agent.tuning.robust import Goal

# In stored samples. A shorter period leaves about one for the plant's delay.
_LEAST_PERIOD = 8.0
# A segment on which the best model has a larger validation error joins the uncertainty set.
_SAME_MODEL_ERROR = 0.03
# After a step back, an integrating plant just stands still.
_LEAST_RANGE = 0.5
_IN_DOUBT = (
    "Other models fit the data as well, so the settings are cautious. Larger or more steps would "
    "tell them apart."
)
_ONE_MOVE = (
    "The model rests on one move, and nothing checks it: a change of load at that moment, or play "
    "in the valve, would pass for the plant. A step there and back would settle that."
)


@dataclass(frozen=True)
class Judged:
    episode: SegmentFit
    verdict: Findings | Stop
    unseen_delay_s: float | None = None
    """What the settings allow for, if the samples do not show the delay."""


@dataclass(frozen=True)
class Conclusion:
    all: list[Judged]
    used: list[Judged]
    """The best first."""
    verdict: Findings | Stop

    @property
    def fits(self) -> list[SegmentFit]:
        """Lists the fits that were used, or else all that were tried, in order of time."""
        fits = (each.episode for each in self.used or self.all)
        return sorted(fits, key=lambda fit: fit.window.start)


@dataclass(frozen=True)
class Judge:
    trend: Trend
    episodes: SegmentFitter
    sampling: Sampling
    loop: Loop
    goal: Goal
    old_kc: float | None

    def conclusion(self) -> Conclusion | None:
        """Moves are first fitted together. If a disturbance spoils that, they are tried apart."""
        together = [self._judged(each) for each in self.episodes.fitted(wide=True)]
        if not together:
            return None
        found = _weighed(together)
        if isinstance(found.verdict, Findings) or found.verdict.reason is not Reason.INCONSISTENT:
            return found
        apart = [self._judged(each) for each in self.episodes.fitted(wide=False)]
        again = _weighed(apart) if apart else found
        is_clean = isinstance(again.verdict, Findings) and again.verdict.is_explained
        return again if is_clean else found

    def _judged(self, episode: SegmentFit) -> Judged:
        if stop := no_answer(self.trend, episode):
            return Judged(episode, stop)
        identity = episode.identity
        cost = uncertainty_cost_of(identity, self.goal)
        validation = ModelValidation(identity, cost, self._validation_error(episode))
        is_hidden = response_period_s(identity.model) < _LEAST_PERIOD * self.sampling.stored_s
        suits_pi = not needs_derivative(identity.model, identity.period_s)
        # A loop in mid-swing does not show its gain apart from its dead time.
        if (is_hidden or cost > MAX_UNCERTAINTY_COST) and suits_pi and not episode.window.warm_up:
            judged = self._on_gain_alone(episode, validation)
        else:
            dead_time = DeadTime.UNKNOWN if is_hidden else DeadTime.FITTED
            judged = Judged(episode, self._verdict(replace(validation, dead_time=dead_time)))
        if isinstance(judged.verdict, Stop):
            return judged
        widened = with_blind_spots(judged.verdict, judged.episode, self.sampling, self.loop.op_span)
        return replace(judged, verdict=widened)

    def _validation_error(self, episode: SegmentFit) -> float | None:
        """Returns the lowest error of the earlier models, or None without a validation move."""
        error = math.inf
        for before, now in self.episodes.forecasts(episode):
            error = min(error, validation_error(before, now, _LEAST_RANGE))
            if error < MAX_VALIDATION_ERROR_EXPLAINED:
                break
        return error if math.isfinite(error) else None

    def _on_gain_alone(self, episode: SegmentFit, validation: ModelValidation) -> Judged:
        """Falls back on an FOPDT model for the gain, and on a worst case for the dead time."""
        full = episode.identity
        plain = plain_identity(full, self.sampling.scan_s / 2)
        if plain is None or not knows_its_gain(plain):
            return Judged(episode, self._verdict(replace(validation, dead_time=DeadTime.UNKNOWN)))
        worst = worst_case(plain, full, self.sampling.stored_s, self.old_kc)
        model = replace(plain.model, delay_s=max(plain.model.delay_s, self.sampling.scan_s))
        plain = replace(plain, model=model, period_s=max(response_period_s(worst), plain.period_s))
        verdict = self._verdict(replace(validation, identified=plain, dead_time=DeadTime.BOUNDED))
        if isinstance(verdict, Findings):
            uncertainty_set = (*verdict.uncertainty_set, *full.plausible, worst)
            verdict = replace(verdict, uncertainty_set=uncertainty_set)
        return Judged(replace(episode, identity=plain), verdict, worst.delay_s)

    def _verdict(self, validation: ModelValidation) -> Findings | Stop:
        try:
            return findings_of(validation, self.loop, _IN_DOUBT)
        except Stop as stop:
            return stop


def _weighed(judged: list[Judged]) -> Conclusion:
    sound = sorted((each for each in judged if isinstance(each.verdict, Findings)), key=_weakness)
    stops = [each.verdict for each in judged if isinstance(each.verdict, Stop)]
    of_the_valve = [stop for stop in stops if stop.reason is Reason.VALVE_FAULT]
    if not sound or len(of_the_valve) >= len(sound):
        return Conclusion(judged, [], (of_the_valve or stops)[-1])
    best, *others = sound
    others = [each for each in others if best.unseen_delay_s or not each.unseen_delay_s]
    if stop := _contradiction(best, others):
        return Conclusion(judged, [], stop)
    return Conclusion(judged, [best, *others], _for_all(best, others, len(stops)))


def _weakness(judged: Judged) -> tuple[bool, bool, float]:
    findings = judged.verdict
    assert isinstance(findings, Findings) and isinstance(findings.features, ModelFeatures)
    return bool(judged.unseen_delay_s), not findings.is_explained, findings.features.doubt


def _contradiction(best: Judged, others: list[Judged]) -> Stop | None:
    if any(each.episode.sign != best.episode.sign for each in others):
        seen = "PV rises with the output after one move, and falls with it after another."
        return Stop(Reason.INCONSISTENT, seen, "")
    if (spread := _gain_spread([best, *others])) > MAX_GAIN_RATIO:
        seen = f"the plant answers one move {spread:.0f} times as strongly as another."
        return Stop(Reason.NONLINEAR, seen, "")
    return None


def _gain_spread(judged: list[Judged]) -> float:
    omega = np.array([math.pi / judged[0].episode.identity.period_s])
    gains = [float(np.abs(each.episode.identity.model.at(omega))[0]) for each in judged]
    return max(gains) / min(gains)


def _for_all(best: Judged, others: list[Judged], left_out: int) -> Findings:
    """The other episodes check the best one's model, and the settings must suit theirs too."""
    findings, identity = best.verdict, best.episode.identity
    assert isinstance(findings, Findings) and isinstance(findings.features, ModelFeatures)
    errors = [validation_error(identity, each.episode.identity) for each in others]
    pairs = zip(others, errors, strict=True)
    uncertainty_set = [
        each.episode.identity.model for each, error in pairs if error > _SAME_MODEL_ERROR
    ]
    errors = [each for each in errors if math.isfinite(each)]
    if findings.features.forecast_error is None:
        features = replace(findings.features, forecast_error=max(errors, default=None))
        findings = replace(findings, features=features) if errors else findings.warned(_ONE_MOVE)
    if max(errors, default=0.0) > MAX_VALIDATION_ERROR_EXPLAINED:
        findings = findings.warned(
            f"The best part's model misses another part by {max(errors):.0%}: the plant changes "
            "with time or with where it runs. The settings suit every part that was used."
        )
    if left_out:
        findings = findings.warned(
            f"No trusted model explains {left_out} of the parts, which were left out."
        )
    return replace(findings, uncertainty_set=(*findings.uncertainty_set, *uncertainty_set))
