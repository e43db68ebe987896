"""Analyses one recording, from its samples to a result."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agent.analysis import refusals, wording
from agent.analysis.action import possible_signs
from agent.analysis.columns import aligned, mixed_up
from agent.analysis.conclusion import Conclusion, conclusion_of
from agent.analysis.cross_check import (
    compared_with_the_old,
    contradiction_by_the_loop,
)
from agent.analysis.evaluation import Evaluator
from agent.analysis.measured_load import load_path
from agent.analysis.observations import load_parameters, recording_of
from agent.analysis.overview import overview_of
from agent.analysis.response_check import follows_like_a_setpoint
from agent.analysis.sampling import stored_values
from agent.analysis.segment_fits import SegmentFitter
from agent.analysis.segment_record import rows_in_a_sample
from agent.analysis.target import Target
from agent.controller.profile import Profile
from agent.core.comparison import Classic
from agent.core.findings import Findings, TestedRange
from agent.core.goals import NO_GOAL, Goal, GoalKind
from agent.core.reasons import Outcome, Stop
from agent.core.request import Choices, Controller, Request, Rule
from agent.core.results import Measurement, OldSettings, PlantTestSummary, Result
from agent.identification.acceptance import (
    MAX_VALIDATION_ERROR,
    MAX_VALVE_BAND,
    rules_out_tuning,
    valve_stop,
    valve_warning,
)
from agent.identification.proposer import Proposer
from agent.lti.settings import Settings
from agent.signals.noise import noise_in_motion
from agent.site.schema import Loop
from agent.trends.trend import Trend
from agent.tuning.feed_forward import feed_forward
from agent.tuning.proposal import choices_of, proposal_message, with_findings
from agent.tuning.rules.optimal import constraints_of

METHOD = "analyze"


class Analysis:
    """Fits and evaluates a recording when constructed, and proposes settings on request."""

    def __init__(self, trend: Trend, name: str, request: Request, target: Target) -> None:
        self.trend, self._name, self._request, self._target = trend, name, request, target
        stored, sampling = stored_values(trend, target.scan_s)
        self._samples, self._late_s = aligned(stored, sampling)
        self.overview, self.scan_s = overview_of(self._samples, sampling), sampling.scan_s
        mixed = mixed_up(self._samples, sampling)
        self._controller = None if mixed else self.overview.controller
        self._old = None if mixed else self.overview.old_settings
        self.conclusion = Conclusion([], mixed) if mixed else self._concluded()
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
            stop = refusals.with_a_remedy(stop)
            return result.stopped(Outcome.REFUSED, stop, "Nothing is proposed.")

    def other_rules(self) -> Iterator[Classic]:
        """Yields the distinct settings that each rule gives for the same model."""
        if not self._proposer:
            return
        measured, seen = self._measured(), set()
        for rule in Rule:
            for controller in Controller:
                with suppress(Stop):
                    goal = self._request.goal if rule is Rule.OPTIMAL else NO_GOAL
                    request = Choices(rule=rule, controller=controller, goal=goal).request()
                    other = self._proposer.proposal(measured, request)
                    assert other.settings and other.predicted
                    if (rule, other.settings) not in seen:
                        seen.add((rule, other.settings))
                        yield Classic(rule, other.settings, other.predicted.new)

    def _concluded(self) -> Conclusion | None:
        trend, overview = self._samples, self.overview
        loop = self._target.loop_for(trend, self.scan_s)
        block = Profile(loop).abilities(self._old or Settings(1.0, 1.0))
        constraints = constraints_of(self._request, block, noise_in_motion(trend.pv))
        signs = possible_signs(trend, overview)
        fitter = SegmentFitter(trend, overview.moves, overview.sampling, signs)
        old_kc = self._controller.settings.kc if self._controller else None
        found = conclusion_of(
            Evaluator(trend, fitter, overview.sampling, loop, constraints, old_kc)
        )
        found = self._beside_stiction(found, loop) if overview.stiction else found
        if found is None or found.best is None:
            return found
        assert isinstance(found.acceptance, Findings)
        best = found.best.fit.identified
        is_disturbed = not found.acceptance.is_explained
        is_slight = bool(np.ptp(best.record.op) < MAX_VALVE_BAND * loop.op_span)
        is_weak = len(overview.moves) == 1 and (is_slight or is_disturbed)
        stop = contradiction_by_the_loop(
            best.model,
            trend,
            [fit.segment for fit in found.fits],
            overview,
            is_weak=is_weak or (is_disturbed and best.is_valve_suspected),
            is_disturbed=is_disturbed,
        )
        return Conclusion(found.all, stop) if stop else found

    def _beside_stiction(self, found: Conclusion | None, loop: Loop) -> Conclusion:
        """Keeps a model only if the valve's band is small, and fitted or lost beside the moves."""
        assert self.overview.stiction
        fault = self.overview.stiction.fault
        if found and found.best and isinstance(findings := found.acceptance, Findings):
            identified = found.best.fit.identified
            is_lost = fault.band < MAX_VALIDATION_ERROR * np.ptp(identified.record.op)
            if identified.valve_fault and not rules_out_tuning(fault, loop):
                return found
            if is_lost and not rules_out_tuning(fault, loop):
                return replace(found, acceptance=findings.warned(valve_warning(fault)))
        return Conclusion(found.all if found else [], valve_stop(fault))

    def _process_sign(self) -> float | None:
        if self.conclusion and self.conclusion.best:
            return self.conclusion.best.fit.sign
        return self._controller.sign if self._controller else None

    def _proposer_of(self, conclusion: Conclusion | None) -> Proposer | None:
        if conclusion is None or not isinstance(findings := conclusion.acceptance, Findings):
            return None
        best, trend, segment = conclusion.best, self._samples, conclusion.used[0].fit.segment
        assert best
        rows = np.r_[tuple(fit.segment.rows for fit in conclusion.fits)]
        # The fit of a long segment has seen means of several rows, and the block sees each.
        noise_sd = findings.noise_sd * math.sqrt(rows_in_a_sample(segment))
        tested = TestedRange.of(trend.op[rows], trend.pv[rows])
        findings = replace(findings, noise_sd=noise_sd, tested=tested)
        if follows_like_a_setpoint(trend, segment):
            findings = findings.warned(wording.LIKE_A_SETPOINT)
        if best.max_dead_time_s:
            stored_s = self.overview.sampling.stored_s
            findings = findings.warned(wording.unknown_dead_time(best.max_dead_time_s, stored_s))
        shows_dead_time = not best.max_dead_time_s
        return Proposer(
            findings, Profile(self.loop), self._old, self.overview.step, shows_dead_time
        )

    def _measured(self) -> Result:
        step = self.overview.step.features if self.overview.step else None
        recording = replace(
            recording_of(self._samples, self.overview, self.conclusion, self._sign),
            rows=len(self.trend.time_s),
            duration_s=float(self.trend.time_s[-1]),
            output_late_s=self._late_s,
        )
        result = Result(
            loop=self._name,
            method=METHOD,
            choices=choices_of(self._request),
            old=OldSettings(self._old),
            measurement=Measurement(step) if step else None,
            recording=recording,
            test=PlantTestSummary(elapsed_s=float(self.trend.time_s[-1])),
        ).warned(*wording.warnings_of(self.overview))
        if self._late_s:
            result = result.warned(wording.late_output(self._late_s))
        if self._proposer is None:
            return result
        findings = self._proposer.findings
        features = replace(findings.features, **vars(step)) if step else findings.features
        result = with_findings(result, replace(findings, features=features), self.loop)
        assert result.measurement
        return replace(result, measurement=replace(result.measurement, warnings=result.warnings))

    def _proposed(self, measured: Result) -> Result:
        if self._proposer is None and self.overview.sampling.is_interpolated:
            raise refusals.too_compressed(self.overview.sampling.stored_s)
        if self.conclusion is None:
            raise refusals.without_a_model(self.trend, self.overview)
        if isinstance(self.conclusion.acceptance, Stop):
            raise self.conclusion.acceptance
        assert self._proposer and self._sign
        refusals.check_the_action(self._target.loop, self._sign)
        try:
            result = self._proposer.proposal(measured, self._request)
        except Stop as stop:
            raise refusals.for_a_recording(stop) from stop
        proposal = result.proposal
        assert proposal and proposal.predicted
        is_tightest = result.goal == Goal(GoalKind.LOAD) and self._request.detune == 1
        predicted = compared_with_the_old(
            proposal.predicted, self._request.ms if is_tightest else None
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
        message = proposal_message(result, self.loop, is_cautious=is_cautious)
        if self.trend.assumes_seconds:
            message += f" {wording.ASSUMED_SECONDS}"
        result = replace(result, message=message)
        return result if self.trend.disturbance is None else self._with_feed_forward(result)

    def _with_feed_forward(self, result: Result) -> Result:
        assert self.conclusion and self.conclusion.best and result.recording and result.settings
        process = self.conclusion.best.fit
        if (path := load_path(self._samples, process, self.overview.sampling)) is None:
            return result.warned(wording.NO_CLEAR_LOAD)
        found = feed_forward(process.identified.model, path.model, result.settings)
        sign = -path.sign * process.sign
        found = replace(found, gain=sign * found.gain, static_gain=sign * found.static_gain)
        recording = replace(result.recording, load=load_parameters(path), feed_forward=found)
        return replace(result, recording=recording)
