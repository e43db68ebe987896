"""Defines a result as JSON: what the store keeps, and what scripts and the Python API receive.

The fields are released. None may be renamed or removed, and results that an earlier release
stored must still validate.
"""

import math
from typing import Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_serializer,
    field_validator,
)

from agent.core.alternatives import Characteriser, FilterAdvice, ScheduleEntry
from agent.core.comparison import Classic, Comparison
from agent.core.features import AnyFeatures, Verification
from agent.core.findings import MeasuredPoint, TestedRange
from agent.core.goals import Goal
from agent.core.reasons import Outcome, Reason
from agent.core.recording import Recording
from agent.core.remedies import Option, Remedy, SiteKey
from agent.core.request import Rule
from agent.core.valve import ValveMeasurement
from agent.lti.model import Model
from agent.lti.settings import Settings

_Values = dict[str, float]
_WITH_SETTINGS = ("settings", "old_settings", "pv_filter", "schedule", "characteriser")


class RemedyDocument(BaseModel):
    """Holds a remedy for a program: an option or a site file's key to set, or a command to run."""

    kind: Literal["option", "key", "command"]
    name: str
    value: str | None = None

    @classmethod
    def of(cls, remedy: Remedy) -> "RemedyDocument":
        if isinstance(remedy, SiteKey):
            return cls(kind="key", name=remedy.name, value=remedy.toml_value.strip('"'))
        if not isinstance(remedy, Option):
            return cls(kind="command", name=remedy.name)
        value = None if remedy.value is None else str(remedy.value)
        return cls(kind="option", name=remedy.name, value=value)


class ResultDocument(BaseModel):
    """Holds the result of any job in one flat object. The docs are made from its descriptions."""

    model_config = ConfigDict(frozen=True)

    format: int = Field(1, description="Always 1.")
    run: str | None = Field(None, description="The run's id, if the job got that far.")
    loop: str | None = Field(None, description="The loop's name.")
    method: str | None = Field(None, description="The test that was asked for.")
    rule: Rule | None = Field(
        None, description="The tuning rule; null for the engineer's own numbers."
    )
    ms: float | None = Field(None, description="The Ms asked of the optimal, kappa or tau rule.")
    detune: float | None = Field(None, description="The detuning factor.")
    goal: Goal | None = Field(
        None,
        description="What the settings are for: `kind`, and whichever of `max_overshoot`, "
        "`lambda_s`, `max_flow_change` and `max_deviation` it takes. A classic rule has none.",
    )
    own_settings: _Values | None = Field(None, description="The engineer's own numbers, as given.")
    source_run: str | None = Field(None, description="After a retune, the run of its test.")
    outcome: Outcome = Field(
        Outcome.REFUSED,
        description="`proposed`, `measured` (by a valve test), `applied`, `refused` (nothing was "
        "written), `aborted`, `restore-failed`, or "
        "`rolled-back`, after which the controller holds `old_native`.",
    )
    reason: Reason | None = Field(None, description="The reason code, if the job was stopped.")
    message: str = Field("", description="What happened, for people. Its wording may change.")
    remedies: tuple[RemedyDocument, ...] = Field(
        (),
        description="What the message and warnings name as remedies, each with its `kind` "
        "(`option`, `key` or `command`), `name` and any `value` as text.",
    )
    warnings: tuple[str, ...] = Field((), description="Sentences for people.")
    test_warnings: tuple[str, ...] = Field((), description="Those that hold for any rule.")
    settings: Settings | None = Field(
        None, description="The new settings, in ideal form. `ti_s` is null for no integral action."
    )
    native: _Values | None = Field(None, description="The same, as the block's tags hold them.")
    old_settings: Settings | None = Field(
        None, description="The settings that were found, in the same form."
    )
    old_native: _Values | None = Field(None, description="The same, as the tags held them.")
    resolution: _Values = Field({}, description="The step of each tag that holds only multiples.")
    confirmed_profile: str | None = Field(
        None, description="A digest of the profile's units, if the block has confirmed them."
    )
    features: AnyFeatures | None = Field(None, description="What the test measured.")
    model: Model | None = Field(
        None,
        description="The process model: `num` and `den`, highest power first, and `delay_s`. It is "
        "in PV per output unit, rises with the output, and leaves out half a sample of dead time.",
    )
    as_integrator: Model | None = Field(
        None,
        description="For the lambda and level goals, where the process may integrate: `model` with "
        "its slowest pole at zero. The predictions then rest on this.",
    )
    rough_model: Model | None = Field(
        None, description="In place of `model`, one that fits only well enough to check settings."
    )
    rival_models: tuple[Model, ...] = Field(
        (), description="The uncertainty set: other models that the samples allow."
    )
    noise_sd: float | None = Field(None, description="The standard deviation of PV's noise.")
    tested_range: TestedRange | None = Field(
        None,
        description="Where the process was observed: `op` and `pv`, each as [low, high]. It is "
        "null for a design from a given model, and for a run that an earlier release stored.",
    )
    predicted: Comparison | None = Field(
        None, description="A prediction each for `old` and `new`, and `already_as_good`."
    )
    classic: Classic | None = Field(
        None,
        description="Beside the optimal rule, a classic `rule` with its `settings` and what is "
        "`predicted` for them.",
    )
    ppi: Settings | None = Field(None, description="The predictive PI that kappa advises.")
    pv_filter: FilterAdvice | None = Field(
        None,
        description="Where noise limits the gain, a filter to put on PV: `filter_s`, its "
        "`settings`, `native` and `predicted`, and the valve's `travel_per_h` from noise beside "
        "the proposal's `unfiltered_travel_per_h`.",
    )
    other_points: tuple[MeasuredPoint, ...] = Field(
        (),
        description="The other runs that the settings suit, each with its `run`, `tested` range, "
        "`model`, `rival_models`, `noise_sd` and `gain_ratio`.",
    )
    schedule: tuple[ScheduleEntry, ...] = Field(
        (),
        description="With other points, each one's `run`, `op`, `pv` and `relative_gain`, what is "
        "`predicted` there for the proposal, and its own `settings` and `native`, whose prediction "
        "is `scheduled`.",
    )
    characteriser: Characteriser | None = Field(
        None,
        description="The `valve` position for each `output` that would even out the gain, with the "
        "`settings` and `native` that go with it.",
    )
    verification: Verification | None = Field(
        None,
        description="The check step: `step`, `overshoot`, `settling_s` (to within a tenth of the "
        "step) and `iae_s` (the integrated absolute error divided by the step). The model's "
        "figures for the same step are `predicted_overshoot`, `predicted_settling_s` and "
        "`predicted_iae_s`. They are null without a trusted model, or with `setpoint_filter`.",
    )
    recording: Recording | None = Field(None, description="What an analysed recording showed.")
    valve: ValveMeasurement | None = Field(None, description="What a valve test measured.")
    check_by_hand: _Values = Field(
        {}, description="The tags left for a check by hand, with the values that the run found."
    )
    output_jump: float | None = Field(
        None, description="How far a block that does not track jumped on its return to auto."
    )
    steps: int = Field(0, description="The setpoint changes, without the profile check's pulses.")
    elapsed_s: float = Field(0.0, description="The plant time of the test and of its apply.")

    @field_serializer(*_WITH_SETTINGS, mode="wrap")
    def _no_integral_as_null(self, value: object, serialize: SerializerFunctionWrapHandler) -> Any:
        return _with_ti_s(serialize(value), math.inf, None)

    @field_validator(*_WITH_SETTINGS, mode="before")
    @classmethod
    def _null_as_no_integral(cls, value: object) -> object:
        return _with_ti_s(value, None, math.inf)


def _with_ti_s(value: object, old: float | None, new: float | None) -> object:
    """Returns JSON values with `new` in place of each integral time that is `old`."""
    if isinstance(value, list | tuple):
        return [_with_ti_s(each, old, new) for each in value]
    if not isinstance(value, dict):
        return value
    inner = {key: _with_ti_s(each, old, new) for key, each in value.items()}
    return inner | ({"ti_s": new} if "kc" in value and value.get("ti_s") == old else {})
