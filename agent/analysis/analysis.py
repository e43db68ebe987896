"""Analyses one recording, from its samples to a result."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agent.analysis import observations, refusals
from agent.analysis.cross_check import (
    compared_with_the_old,
    contradiction_by_the_loop,
    follows_like_a_setpoint,
    stiction_cycle,
)
from agent.analysis.evaluation import Conclusion, Evaluator
from agent.analysis.observations import recording_of
from agent.analysis.overview import overview_of
from agent.analysis.proposal import Proposer
from agent.analysis.segments import SegmentFitter
from agent.analysis.target import Target
from agent.controller.profile import Profile
from agent.core.comparison import Classic
from agent.core.findings import Findings, TestedRange
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.request import Choices, Controller, Request, Rule
from agent.core.results import Measurement, OldSettings, PlantTestSummary, Result
from agent.identification.acceptance import MAX_VALVE_BAND
from agent.lti.settings import Settings
from agent.signals.noise import noise_in_motion
from agent.trends.trend import Trend
from agent.tuning.proposal import choices_of, proposal_message, with_findings
from agent.tuning.rules.optimal import goal_of

METHOD = "analyze"


class Analysis:
    """Fits and evaluates a recording when constructed, and proposes settings on request."""

    def __init__(self, trend: Trend, name: str, request: Request, target: Target) -> None:
        self.trend, self._name, self._request, self._target = trend, name, request, target
        self.overview = overview_of(trend, target.scan_s)
        self.scan_s = self.overview.sampling.scan_s
        self._old = self.overview.controller.settings if self.overview.controller else None
        self.conclusion = self._concluded()
        self._sign = self._process_sign()
        weight = self._old.b if self._old else 1.0
        self.loop = target.loop_for(trend, self.scan_s, self._sign or 1.0, weight)
        self._proposer = self._proposer_of(self.conclusion)

    def result(self) -> Result:
        """Returns the proposal, or a refusal with all that was measured."""
        result = self._measured()
        try:
            return self._proposed(result)
        except Stop as stop:
            stop = refusals.for_a_recording(stop)
            return result.stopped(Outcome.REFUSED, stop, "Nothing is proposed.")

    def other_rules(self) -> Iterator[Classic]:
        """Yields the distinct settings that each rule gives for the same model."""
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
        trend, sampling = self.trend, self.overview.sampling
        loop = self._target.loop_for(trend, self.scan_s)
        block = Profile(loop).abilities(self._old or Settings(1.0, 1.0))
        goal = goal_of(self._request, block, noise_in_motion(trend.pv))
        fitter = SegmentFitter(trend, self.overview.moves, sampling.sample_s, self.scan_s)
        old_kc = self._old.kc if self._old else None
        found = Evaluator(trend, fitter, sampling, loop, goal, old_kc).conclusion()
        if found is None:
            return None
        if isinstance(found.acceptance, Stop):
            cycle = self.overview.oscillation
            is_sticking = cycle is not None and cycle.looks_like_stiction
            is_explained = found.acceptance.reason is Reason.VALVE_FAULT or not is_sticking
            return found if is_explained else replace(found, acceptance=stiction_cycle())
        spans_s = [each.fit.identified.record.sample_times_s[[0, -1]] for each in found.used]
        best = found.used[0].fit.identified
        is_slight = (
            len(self.overview.moves) == 1 and np.ptp(best.record.op) < MAX_VALVE_BAND * loop.op_span
        )
        is_weak = bool(is_slight or not found.acceptance.is_explained)
        stop = contradiction_by_the_loop(best.model, spans_s, self.overview, is_weak=is_weak)
        return replace(found, used=[], acceptance=stop) if stop else found

    def _process_sign(self) -> float | None:
        if self.conclusion and self.conclusion.used:
            return self.conclusion.used[0].fit.sign
        return self.overview.controller.sign if self.overview.controller else None

    def _proposer_of(self, conclusion: Conclusion | None) -> Proposer | None:
        if conclusion is None or not isinstance(conclusion.acceptance, Findings):
            return None
        best = conclusion.used[0]
        findings, segment = conclusion.acceptance, best.fit.segment
        # The fit of a long segment has seen means of several rows, and the block sees each.
        rows_in_a_mean = (segment.end - segment.start) // len(best.fit.identified.record.op)
        tested = TestedRange.of(self.trend.op[segment.rows], self.trend.pv[segment.rows])
        noise_sd = findings.noise_sd * math.sqrt(rows_in_a_mean)
        findings = replace(findings, noise_sd=noise_sd, tested=tested)
        if follows_like_a_setpoint(self.trend, segment):
            findings = findings.warned(observations.LIKE_A_SETPOINT)
        if best.max_dead_time_s:
            stored_s = self.overview.sampling.stored_s
            findings = findings.warned(
                observations.unknown_dead_time(best.max_dead_time_s, stored_s)
            )
        shows_dead_time = not best.max_dead_time_s
        return Proposer(
            findings, Profile(self.loop), self._old, self.overview.step, shows_dead_time
        )

    def _measured(self) -> Result:
        step = self.overview.step.features if self.overview.step else None
        result = Result(
            loop=self._name,
            method=METHOD,
            choices=choices_of(self._request),
            old=OldSettings(self._old),
            measurement=Measurement(step) if step else None,
            recording=recording_of(self.trend, self.overview, self.conclusion, self._sign),
            test=PlantTestSummary(elapsed_s=float(self.trend.time_s[-1])),
        ).warned(*observations.warnings_of(self.overview))
        if self._proposer is None:
            return result
        findings = self._proposer.findings
        features = replace(findings.features, **vars(step)) if step else findings.features
        result = with_findings(result, replace(findings, features=features), self.loop)
        assert result.measurement
        return replace(result, measurement=replace(result.measurement, warnings=result.warnings))

    def _proposed(self, measured: Result) -> Result:
        if self.conclusion is None:
            raise refusals.without_a_model(self.trend, self.overview)
        if isinstance(self.conclusion.acceptance, Stop):
            raise self.conclusion.acceptance
        assert self._proposer and self._sign
        refusals.check_the_action(self._target.loop, self._sign)
        result = self._proposer.proposal(measured, self._request)
        proposal = result.proposal
        assert proposal and proposal.predicted
        is_optimal = self._request.rule is Rule.OPTIMAL and self._request.detune == 1
        predicted = compared_with_the_old(
            proposal.predicted, self._request.ms if is_optimal else None
        )
        is_cautious = not self._proposer.shows_dead_time
        proposal = replace(
            proposal, predicted=predicted, classic=None if is_cautious else proposal.classic
        )
        if not self._target.has_units:
            proposal = replace(proposal, native=None, resolution={})
        elif self._old:
            result = replace(result, old=OldSettings(self._old, self._proposer.present()))
        result = replace(result, proposal=proposal)
        return replace(result, message=proposal_message(result, self.loop, is_cautious=is_cautious))
