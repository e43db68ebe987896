"""Proposes settings from a model, by any rule whose test the model can stand in for."""

from dataclasses import dataclass, replace

from agent.analysis.refusals import needs_dead_time
from agent.controller.on_paper import blank_values
from agent.controller.profile import Profile
from agent.core.features import AnyFeatures, ModelFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.recording import POnlyStep
from agent.core.remedies import Option
from agent.core.request import Request, Rule
from agent.core.results import Result
from agent.identification.model_features import features_for
from agent.lti.settings import Settings
from agent.tuning.proposal import propose


@dataclass(frozen=True)
class Proposer:
    """Holds a model's findings and the block that settings are wanted for."""

    findings: Findings
    profile: Profile
    old: Settings | None
    step: POnlyStep | None
    shows_dead_time: bool

    def proposal(self, result: Result, request: Request) -> Result:
        """Adds the requested rule's proposal to `result`, which already holds the findings."""
        if request.rule is not Rule.OPTIMAL and not self.shows_dead_time:
            raise needs_dead_time(request.rule)
        if request.rule is Rule.GOOD_GAIN:
            seen = "the good-gain rule needs its own search for a gain, which no model replaces."
            remedy = f"Use {Option('rule', 'optimal')}, or tune the live loop."
            raise Stop(Reason.WRONG_RULE, seen, remedy)
        findings = replace(self.findings, features=self._features(request))
        return propose(result, findings, request, self.profile, self.present())

    def present(self) -> dict[str, float]:
        """Returns what the block would hold for the old settings, in its own units."""
        return self.profile.to_native(self.old or Settings(1.0, 1.0), blank_values(self.profile))

    def _features(self, request: Request) -> AnyFeatures:
        fitted, model = self.findings.features, self.findings.model
        assert isinstance(fitted, ModelFeatures) and model
        if request.rule is Rule.OVERSHOOT and self.step and self.step.settings:
            assert self.step.features
            return self.step.features
        return features_for(request.method, fitted, model)
