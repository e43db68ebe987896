"""The analysis of one recording, from its samples to a result."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agent.analysis import observations, refusals
from agent.analysis.answer import follows_like_a_setpoint
from agent.analysis.cross_check import against_the_old, objection
from agent.analysis.judge import Conclusion, Judge
from agent.analysis.overview import overview_of
from agent.analysis.proposal import Proposer
from agent.analysis.segment_fits import SegmentFitter
from agent.analysis.summary import recording_of
from agent.analysis.target import Target
from agent.controller.profile import Profile
from agent.core.comparison import Classic
from agent.core.findings import Findings
from agent.core.reasons import Stop
from agent.core.request import Choices, Controller, Request, Rule
from agent.core.results import (
    Measurement,
    OldSettings,
    Outcome,
    PlantTestSummary,
    Result,
)
from agent.identification.acceptance import MAX_VALVE_BAND
from agent.lti.settings import Settings
from agent.signals.noise import noise_in_motion
from agent.trends.trend import Trend
from agent.tuning.proposal import choices_of, proposal_message, with_findings
from agent.tuning.rules.optimal import goal_of

METHOD = "analyze"


class Analysis:
    def __init__(self, trend: Trend, name: str, request: Request, target: Target) -> None:
        self.trend, self._name, self._request, self._target = trend, name, request, target
        self.survey = overview_of(trend, target.scan_s)
        self.scan_s = self.survey.sampling.scan_s
        self._old = self.survey.law.settings if self.survey.law else None
        self.conclusion = self._concluded()
        self._sign = self._plant_sign()
        weight = self._old.b if self._old else 1.0
        self.loop = target.loop_for(trend, self.scan_s, self._sign or 1.0, weight)
        self._proposer = self._proposer_of(self.conclusion)

    def result(self) -> Result:
        result = self._measured()
        try:
            return self._proposed(result)
        except Stop as stop:
            stop = refusals.for_a_recording(stop)
            return result.stopped(Outcome.REFUSED, stop, "Nothing is proposed.")

    def other_rules(self) -> Iterator[Classic]:
        if not self._proposer:
            return
        measured, seen = self._measured(), set()
        for rule in Rule:
            for controller in Controller:
                with suppress(Stop):
                    request = Choices(rule=rule, controller=controller).request()
                    other = self._proposer.proposal(measured, request)
                    assert other.settings and other.predicted
                    if (rule, other.settings) not in seen:
                        seen.add((rule, other.settings))
                        yield Classic(rule, other.settings, other.predicted.new)

    def _concluded(self) -> Conclusion | None:
        trend, sampling = self.trend, self.survey.sampling
        loop = self._target.loop_for(trend, self.scan_s)
        block = Profile(loop).abilities(self._old or Settings(1.0, 1.0))
        goal = goal_of(self._request, block, noise_in_motion(trend.pv))
        episodes = SegmentFitter(trend, self.survey.moves, sampling.sample_s, self.scan_s)
        old_kc = self._old.kc if self._old else None
        found = Judge(trend, episodes, sampling, loop, goal, old_kc).conclusion()
        if found is None or isinstance(found.verdict, Stop):
            return found
        spans_s = [each.episode.identity.record.sample_times_s[[0, -1]] for each in found.used]
        best = found.used[0].episode.identity
        is_slight = (
            len(self.survey.moves) == 1 and np.ptp(best.record.op) < MAX_VALVE_BAND * loop.op_span
        )
        is_weak = bool(is_slight or not found.verdict.is_explained)
        stop = objection(best.model, spans_s, self.survey, is_weak=is_weak)
        return replace(found, used=[], verdict=stop) if stop else found

    def _plant_sign(self) -> float | None:
        if self.conclusion and self.conclusion.used:
            return self.conclusion.used[0].episode.sign
        return self.survey.law.sign if self.survey.law else None

    def _proposer_of(self, conclusion: Conclusion | None) -> Proposer | None:
        if conclusion is None or not isinstance(conclusion.verdict, Findings):
            return None
        best = conclusion.used[0]
        findings, window = conclusion.verdict, best.episode.window
        # The fit of a long window has seen means of several rows, and the block sees each.
        rows_in_a_mean = (window.end - window.start) // len(best.episode.identity.record.op)
        findings = replace(findings, noise_sd=findings.noise_sd * math.sqrt(rows_in_a_mean))
        if follows_like_a_setpoint(self.trend, window):
            findings = findings.warned(observations.LIKE_A_SETPOINT)
        if best.unseen_delay_s:
            stored_s = self.survey.sampling.stored_s
            findings = findings.warned(observations.unseen_delay(best.unseen_delay_s, stored_s))
        shows_the_delay = not best.unseen_delay_s
        return Proposer(findings, Profile(self.loop), self._old, self.survey.step, shows_the_delay)

    def _measured(self) -> Result:
        step = self.survey.step.features if self.survey.step else None
        result = Result(
            loop=self._name,
            method=METHOD,
            choices=choices_of(self._request),
            old=OldSettings(self._old),
            measurement=Measurement(step) if step else None,
            recording=recording_of(self.trend, self.survey, self.conclusion, self._sign),
            test=PlantTestSummary(elapsed_s=float(self.trend.time_s[-1])),
        ).warned(*observations.warnings_of(self.survey))
        if self._proposer is None:
            return result
        findings = self._proposer.findings
        features = replace(findings.features, **vars(step)) if step else findings.features
        result = with_findings(result, replace(findings, features=features), self.loop)
        assert result.measurement
        return replace(result, measurement=replace(result.measurement, warnings=result.warnings))

    def _proposed(self, measured: Result) -> Result:
        if self.conclusion is None:
            raise refusals.without_a_model(self.trend, self.survey)
        if isinstance(self.conclusion.verdict, Stop):
            raise self.conclusion.verdict
        assert self._proposer and self._sign
        refusals.check_the_action(self._target.loop, self._sign)
        result = self._proposer.proposal(measured, self._request)
        proposal = result.proposal
        assert proposal and proposal.predicted
        is_optimal = self._request.rule is Rule.OPTIMAL and self._request.detune == 1
        predicted = against_the_old(proposal.predicted, self._request.ms if is_optimal else None)
        is_cautious = not self._proposer.shows_the_delay
        proposal = replace(
            proposal, predicted=predicted, classic=None if is_cautious else proposal.classic
        )
        if not self._target.has_units:
            proposal = replace(proposal, native=None, resolution={})
        elif self._old:
            result = replace(result, old=OldSettings(self._old, self._proposer.present()))
        result = replace(result, proposal=proposal)
        return replace(result, message=proposal_message(result, self.loop, is_cautious=is_cautious))
