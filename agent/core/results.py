"""Holds what a job reports: how it ended, and a typed record from each stage that it reached.

    a test       PlantTestSummary, OldSettings, Measurement, Proposal
    a valve test PlantTestSummary, OldSettings, ValveMeasurement
    a retune     source_run, its test's OldSettings and Measurement, and another Proposal
    an apply     its run's records, with the settings as read back, and any Verification
    a restore    RestoreSummary
    an analysis  Recording, and the OldSettings, Measurement and Proposal that it gives

Records are frozen, and are changed with `dataclasses.replace`, which mypy checks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from agent.core.alternatives import Characteriser, FilterAdvice, ScheduleEntry
from agent.core.comparison import Classic, Comparison
from agent.core.features import AnyFeatures, Verification
from agent.core.findings import FittedPv, MeasuredPoint, TestedRange
from agent.core.goals import Goal
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.recording import Recording
from agent.core.remedies import remedies_in
from agent.core.request import Rule
from agent.core.result_json import RemedyDocument, ResultDocument
from agent.core.valve import ValveMeasurement
from agent.lti.model import Model
from agent.lti.settings import Settings


@dataclass(frozen=True)
class DesignChoices:
    """Holds what the settings were asked for with."""

    rule: Rule | None
    """None for the engineer's own numbers."""
    ms: float | None = None
    detune: float | None = None
    goal: Goal | None = None
    """None where a rule follows no goal, and in a run that an earlier release stored."""
    own: dict[str, float] | None = None
    """The engineer's own numbers, as they were given."""


@dataclass(frozen=True)
class OldSettings:
    """Holds the settings that were found, in ideal form and as the block's tags held them.

    A recording may show only the first, and a crashed run's journal only the second.
    """

    settings: Settings | None = None
    native: dict[str, float] | None = None


@dataclass(frozen=True)
class Measurement:
    """Holds what a test or a recording told of the process, which is all that a retune needs."""

    features: AnyFeatures
    model: Model | None = None
    """Without the half sample of dead time that sampling adds."""
    rough_model: Model | None = None
    """In place of `model`, one that fits too loosely to show or design on. It checks settings."""
    uncertainty_set: tuple[Model, ...] = ()
    noise_sd: float | None = None
    warnings: tuple[str, ...] = ()
    """Those that hold for any rule."""
    tested: TestedRange | None = None
    fitted: FittedPv | None = field(default=None, compare=False, repr=False)
    """It is not part of the JSON: the store keeps it beside the test's samples."""
    other_points: tuple[MeasuredPoint, ...] = ()


@dataclass(frozen=True)
class Proposal:
    """Holds new settings as the block would hold them, and what the model predicts for them."""

    settings: Settings
    native: dict[str, float] | None = None
    """None where the block is unknown."""
    resolution: dict[str, float] = field(default_factory=dict)
    predicted: Comparison | None = None
    classic: Classic | None = None
    ppi: Settings | None = None
    pv_filter: FilterAdvice | None = None
    schedule: tuple[ScheduleEntry, ...] = ()
    characteriser: Characteriser | None = None
    as_integrator: Model | None = None
    """The model that a slow goal's predictions rest on, where the process may integrate."""


@dataclass(frozen=True)
class PlantTestSummary:
    """Holds what a run cost the plant, with its apply, and whether it confirmed the profile."""

    steps: int = 0
    elapsed_s: float = 0.0
    confirmed_profile: str | None = None


@dataclass(frozen=True)
class RestoreSummary:
    """Holds what a restore left for a person to look at."""

    check_by_hand: dict[str, float] = field(default_factory=dict)
    """The original values of tags that now hold a value which may be no one's choice."""
    output_jump: float | None = None
    """On the return to auto, where the block has shown that it does not track in manual."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """Holds how a job ended, with the records of the stages that it reached."""

    run: str | None = None
    loop: str | None = None
    method: str | None = None
    source_run: str | None = None
    outcome: Outcome = Outcome.REFUSED
    reason: Reason | None = None
    message: str = ""
    warnings: tuple[str, ...] = ()

    choices: DesignChoices | None = None
    test: PlantTestSummary = PlantTestSummary()
    recording: Recording | None = None
    old: OldSettings = OldSettings()
    measurement: Measurement | None = None
    proposal: Proposal | None = None
    withdrawn: Proposal | None = None
    """That of an apply which was stopped. Its predictions are still reported."""
    verification: Verification | None = None
    valve: ValveMeasurement | None = None
    restore: RestoreSummary = field(default_factory=RestoreSummary)

    @property
    def features(self) -> AnyFeatures | None:
        return self.measurement.features if self.measurement else None

    @property
    def model(self) -> Model | None:
        return self.measurement.model if self.measurement else None

    @property
    def predicting_model(self) -> Model | None:
        """Returns the model that the predictions rest on."""
        return (self.proposal and self.proposal.as_integrator) or self.model

    @property
    def settings(self) -> Settings | None:
        return self.proposal.settings if self.proposal else None

    @property
    def native(self) -> dict[str, float] | None:
        return self.proposal.native if self.proposal else None

    @property
    def predicted(self) -> Comparison | None:
        return self.proposal.predicted if self.proposal else None

    @property
    def classic(self) -> Classic | None:
        return self.proposal.classic if self.proposal else None

    @property
    def rule(self) -> Rule | None:
        return self.choices.rule if self.choices else None

    @property
    def goal(self) -> Goal | None:
        return self.choices.goal if self.choices else None

    @property
    def is_off_line(self) -> bool:
        """Tells whether it rests on a recording alone. A saved one's apply reads the old tags."""
        return self.method == "analyze" and not (self.run and self.old.native)

    @property
    def own_settings(self) -> dict[str, float] | None:
        return self.choices.own if self.choices else None

    def warned(self, *warnings: str) -> "Result":
        return replace(self, warnings=(*self.warnings, *warnings))

    def stopped(self, outcome: Outcome, stop: Stop, state_of_loop: str) -> "Result":
        """Returns this result as ended by a stop, which withdraws any proposal."""
        message = f"{self.loop}: {stop.seen} {state_of_loop} {stop.remedy}"
        ended = replace(self, outcome=outcome, reason=stop.reason, message=message)
        return replace(ended, proposal=None, withdrawn=self.proposal)

    def as_json(self) -> dict[str, Any]:
        """Returns the released JSON object. Its remedies still await a front end's wording."""
        choices, measured, new = self.choices, self.measurement, self.proposal or self.withdrawn
        remedies = remedies_in(self.message, *self.warnings)
        return ResultDocument.model_construct(
            run=self.run,
            loop=self.loop,
            method=self.method,
            rule=self.rule,
            ms=choices.ms if choices else None,
            detune=choices.detune if choices else None,
            goal=self.goal,
            own_settings=self.own_settings,
            source_run=self.source_run,
            outcome=self.outcome,
            reason=self.reason,
            message=self.message,
            remedies=tuple(map(RemedyDocument.of, remedies)),
            warnings=self.warnings,
            test_warnings=measured.warnings if measured else (),
            settings=self.settings,
            native=self.native,
            old_settings=self.old.settings,
            old_native=self.old.native,
            resolution=new.resolution if new else {},
            confirmed_profile=self.test.confirmed_profile,
            features=self.features,
            model=self.model,
            rough_model=measured.rough_model if measured else None,
            rival_models=measured.uncertainty_set if measured else (),
            noise_sd=measured.noise_sd if measured else None,
            tested_range=measured.tested if measured else None,
            predicted=new.predicted if new else None,
            classic=new.classic if new else None,
            ppi=new.ppi if new else None,
            pv_filter=new.pv_filter if new else None,
            other_points=measured.other_points if measured else (),
            schedule=new.schedule if new else (),
            characteriser=new.characteriser if new else None,
            as_integrator=new.as_integrator if new else None,
            verification=self.verification,
            recording=self.recording,
            valve=self.valve,
            check_by_hand=self.restore.check_by_hand,
            output_jump=self.restore.output_jump,
            steps=self.test.steps,
            elapsed_s=self.test.elapsed_s,
        ).model_dump(mode="json")

    @classmethod
    def from_json(cls, stored: Mapping[str, Any] | None) -> "Result":
        """Reads a result that this or an earlier release stored, or raises ValueError."""
        doc = ResultDocument.model_validate(stored)
        return cls(
            run=doc.run,
            loop=doc.loop,
            method=doc.method,
            source_run=doc.source_run,
            outcome=doc.outcome,
            reason=doc.reason,
            message=doc.message,
            warnings=doc.warnings,
            choices=DesignChoices(doc.rule, doc.ms, doc.detune, doc.goal, doc.own_settings)
            if doc.rule or doc.own_settings
            else None,
            test=PlantTestSummary(doc.steps, doc.elapsed_s, doc.confirmed_profile),
            recording=doc.recording,
            valve=doc.valve,
            old=OldSettings(doc.old_settings, doc.old_native),
            measurement=_measurement_in(doc),
            proposal=_proposal_in(doc),
            verification=doc.verification,
            restore=RestoreSummary(doc.check_by_hand, doc.output_jump),
        )


def _measurement_in(doc: ResultDocument) -> Measurement | None:
    if doc.features is None:
        return None
    return Measurement(
        doc.features,
        doc.model,
        doc.rough_model,
        doc.rival_models,
        doc.noise_sd,
        doc.test_warnings,
        doc.tested_range,
        other_points=doc.other_points,
    )


def _proposal_in(doc: ResultDocument) -> Proposal | None:
    if doc.settings is None:
        return None
    return Proposal(
        doc.settings,
        doc.native,
        doc.resolution,
        doc.predicted,
        doc.classic,
        doc.ppi,
        doc.pv_filter,
        doc.schedule,
        doc.characteriser,
        doc.as_integrator,
    )
