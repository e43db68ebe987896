"""The analysis of one recording, from its samples to a result."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agent.analysis import observations, refusals
from agent.analysis.answer import follows_like_a_setpoint
from agent.analysis.episodes import Episodes
from agent.analysis.judge import Conclusion, Judge, Judged
from agent.analysis.proposal import Proposer
from agent.analysis.second_look import against_the_old, objection
from agent.analysis.survey import survey_of
from agent.analysis.target import Target
from agent.controller.profile import Profile
from agent.experiments.causes import MOST_BAND
from agent.experiments.findings import Findings
from agent.reasons import Stop
from agent.runtime import proposals
from agent.runtime.result import Outcome, Result
from agent.trends.trend import Trend
from agent.tuning.comparison import Classic
from agent.tuning.design import HIGH_MS
from agent.tuning.margins import ultimate_point
from agent.tuning.noise import noise_in_motion
from agent.tuning.optimal_rule import goal_of
from agent.tuning.recording import Part, Plant, Recording
from agent.tuning.request import Choices, Controller, Request, Rule
from agent.tuning.settings import Settings

METHOD = "analyze"
_ACTIONS: dict[float | None, str] = {1.0: "reverse", -1.0: "direct"}


class Analysis:
    def __init__(self, trend: Trend, name: str, request: Request, target: Target) -> None:
        self.trend, self._name, self._request, self._target = trend, name, request, target
        self.survey = survey_of(trend, target.scan_s)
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
            proposal = self._proposed(result)
        except Stop as stop:
            stop = refusals.for_a_recording(stop)
            return result.stopped(Outcome.REFUSED, stop, "Nothing is proposed.")
        if not self._target.has_units:
            return proposal.updated(native=None, resolution={})
        assert self._proposer
        return proposal.updated(old_native=self._proposer.present() if self._old else None)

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
        episodes = Episodes(trend, self.survey.moves, sampling.sample_s, self.scan_s)
        old_kc = self._old.kc if self._old else None
        found = Judge(trend, episodes, sampling, loop, goal, old_kc).conclusion()
        if found is None or isinstance(found.verdict, Stop):
            return found
        parts = [self._part(each, is_used=True) for each in found.used]
        best = found.used[0].episode.identity
        is_slight = (
            len(self.survey.moves) == 1 and np.ptp(best.record.op) < MOST_BAND * loop.op_span
        )
        is_weak = bool(is_slight or not found.verdict.is_explained)
        stop = objection(best.model, parts, self.survey, is_weak=is_weak)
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
            rule=self._request.rule,
            ms=self._request.ms,
            detune=self._request.detune,
            old_settings=self._old,
            features=step,
            recording=self._recording(),
            elapsed_s=float(self.trend.time_s[-1]),
        ).warned(*observations.warnings_of(self.survey))
        if self._proposer is None:
            return result
        findings = self._proposer.findings
        features = replace(findings.features, **vars(step)) if step else findings.features
        result = proposals.with_findings(result, replace(findings, features=features), self.loop)
        return result.updated(test_warnings=result.warnings)

    def _proposed(self, measured: Result) -> Result:
        if self.conclusion is None:
            raise refusals.without_a_model(self.trend, self.survey)
        if isinstance(self.conclusion.verdict, Stop):
            raise self.conclusion.verdict
        assert self._proposer and self._sign
        refusals.check_the_action(self._target.loop, self._sign)
        result = self._proposer.proposal(measured, self._request)
        assert result.predicted
        is_optimal = self._request.rule is Rule.OPTIMAL and self._request.detune == 1
        predicted = against_the_old(result.predicted, self._request.ms if is_optimal else None)
        result = result.updated(predicted=predicted)
        if not self._proposer.shows_the_delay:
            result = result.updated(classic=None)
        if predicted.new.peak > HIGH_MS + 0.005:
            result = result.warned(f"The predicted Ms is over {HIGH_MS}: expect the loop to ring.")
        kind = "" if self._proposer.shows_the_delay else "cautious settings, "
        verdict = " The present settings are already as good, and can stay."
        verdict *= predicted.already_as_good
        return result.updated(message=f"{self._name}: proposed {kind}{result.settings}.{verdict}")

    def _recording(self) -> Recording:
        trend, survey, conclusion = self.trend, self.survey, self.conclusion
        tried, used = (conclusion.all, conclusion.used) if conclusion else ([], [])
        faults = (each.episode.identity.valve_fault for each in used or tried)
        return Recording(
            len(trend.time_s),
            float(trend.time_s[-1]),
            survey.sampling.sample_s,
            self.scan_s,
            trend.started_at,
            dict(trend.columns),
            trend.notes,
            len(survey.moves),
            tuple(self._part(each, any(each is one for one in used)) for each in tried),
            _ACTIONS.get(self._sign),
            self._plant(used[0]) if used else None,
            survey.step,
            survey.oscillation,
            survey.saturation,
            next(filter(None, faults), None),
        )

    def _part(self, judged: Judged, is_used: bool) -> Part:
        window, time_s = judged.episode.window, self.trend.time_s
        kinds = tuple(move.kind for move in window.moves)
        return Part(float(time_s[window.start]), float(time_s[window.end - 1]), kinds, is_used)

    def _plant(self, best: Judged) -> Plant:
        assert isinstance(best.verdict, Findings) and best.verdict.model
        seen, integrating = best.verdict.model, not best.verdict.model.den[-1]
        plant = Plant(integrating, seen.num[-1] / seen.den[-1 - integrating])
        if best.unseen_delay_s:
            return plant
        lags_s = sorted((1 / abs(pole) for pole in np.roots(seen.den) if pole), reverse=True)
        points = [ultimate_point(each) for each in (seen, *best.verdict.rivals)]
        ku, tu_s = points[0] or (None, None)
        return replace(
            plant,
            lags_s=tuple(map(float, lags_s)),
            lead_s=seen.num[0] / seen.num[1] if len(seen.num) > 1 else None,
            delay_s=seen.delayed(-self.scan_s / 2).delay_s,
            ku=ku,
            tu_s=tu_s,
            least_ku=min((point[0] for point in points if point), default=None),
        )
