"""Proposes settings from a model, by any rule whose test the model can stand in for."""

from dataclasses import dataclass, replace

from agent.controller.on_paper import assumed_values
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

    @classmethod
    def of_a_recording(cls, stored: Result, findings: Findings, profile: Profile) -> "Proposer":
        """Returns the proposer that a saved recording's analysis had."""
        assert stored.recording and stored.recording.plant
        step, delay_s = stored.recording.p_only_step, stored.recording.plant.delay_s
        return cls(findings, profile, stored.old.settings, step, delay_s is not None)

    def proposal(self, result: Result, request: Request) -> Result:
        """Adds the requested rule's proposal to `result`, which already holds the findings."""
        return propose(result, self.findings_for(request), request, self.profile, self.present())

    def findings_for(self, request: Request) -> Findings:
        """Returns the findings as the rule's own test would give them, or raises Stop."""
        if request.rule is not Rule.OPTIMAL and not self.shows_dead_time:
            raise _needs_dead_time(request.rule)
        if request.rule is Rule.GOOD_GAIN:
            seen = "the good-gain rule needs its own search for a gain, which no model replaces."
            remedy = f"Use {Option('rule', 'optimal')}, or tune the live loop."
            raise Stop(Reason.WRONG_RULE, seen, remedy)
        return replace(self.findings, features=self._features(request))

    def present(self) -> dict[str, float]:
        """Returns what the block would hold for the old settings, in its own units."""
        return assumed_values(self.profile, self.old)

    def _features(self, request: Request) -> AnyFeatures:
        fitted, model = self.findings.features, self.findings.model
        assert isinstance(fitted, ModelFeatures) and model
        if request.rule is Rule.OVERSHOOT and self.step and self.step.settings:
            assert self.step.features
            return self.step.features
        return features_for(request.method, fitted, model)


def _needs_dead_time(rule: str) -> Stop:
    """Returns the stop for a rule that cannot work from the gain alone."""
    return Stop(
        Reason.WRONG_RULE,
        f"the {rule} rule needs the dead time, which these samples do not show.",
        f"Use {Option('rule', 'optimal')}, which gives cautious settings without it.",
    )
