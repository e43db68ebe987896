"""From a recording's findings to settings, by any rule that a model can feed."""

from dataclasses import dataclass, replace

from agent.analysis.refusals import needs_the_delay
from agent.controller.on_paper import blank_values
from agent.controller.profile import Profile
from agent.core.features import AnyFeatures, ModelFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.recording import POnlyStep
from agent.core.request import Request, Rule
from agent.core.results import Result
from agent.identification.model_features import features_for
from agent.lti.settings import Settings
from agent.tuning.proposal import propose


@dataclass(frozen=True)
class Proposer:
    findings: Findings
    profile: Profile
    old: Settings | None
    step: POnlyStep | None
    shows_the_delay: bool

    def proposal(self, result: Result, request: Request) -> Result:
        """`result` already holds the findings."""
        if request.rule is not Rule.OPTIMAL and not self.shows_the_delay:
            raise needs_the_delay(request.rule)
        if request.rule is Rule.GOOD_GAIN:
            seen = "the good-gain rule needs its own search for a gain, which no model replaces."
            raise Stop(Reason.WRONG_RULE, seen, "Use --rule optimal, or tune the live loop.")
        findings = replace(self.findings, features=self._features(request))
        return propose(result, findings, request, self.profile, self.present())

    def present(self) -> dict[str, float]:
        """What the block would hold for the settings that the recording implies."""
        return self.profile.to_native(self.old or Settings(1.0, 1.0), blank_values(self.profile))

    def _features(self, request: Request) -> AnyFeatures:
        fitted, model = self.findings.features, self.findings.model
        assert isinstance(fitted, ModelFeatures) and model
        if request.rule is Rule.OVERSHOOT and self.step and self.step.settings:
            assert self.step.features
            return self.step.features
        return features_for(request.method, fitted, model)
