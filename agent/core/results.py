"""The outcome of a run, as `--json` prints it and the store keeps it."""

import math
from enum import StrEnum
from typing import Any

from pydantic import BaseModel, ConfigDict, field_serializer, field_validator

from agent.core.comparison import Classic, Comparison
from agent.core.features import AnyFeatures, Verification
from agent.core.reasons import Reason, Stop
from agent.core.recording import Recording
from agent.core.request import Rule
from agent.lti.model import Model
from agent.lti.settings import Settings


class Outcome(StrEnum):
    PROPOSED = "proposed"
    APPLIED = "applied"
    ROLLED_BACK = "rolled-back"
    REFUSED = "refused"
    ABORTED = "aborted"
    RESTORE_FAILED = "restore-failed"


class Result(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: int = 1
    run: str | None = None
    loop: str | None = None
    method: str | None = None
    rule: Rule | None = None
    ms: float | None = None
    detune: float | None = None
    source_run: str | None = None
    outcome: Outcome = Outcome.REFUSED
    reason: Reason | None = None
    message: str = ""
    warnings: tuple[str, ...] = ()
    test_warnings: tuple[str, ...] = ()
    settings: Settings | None = None
    native: dict[str, float] | None = None
    old_settings: Settings | None = None
    old_native: dict[str, float] | None = None
    resolution: dict[str, float] = {}
    confirmed_profile: str | None = None
    features: AnyFeatures | None = None
    model: Model | None = None
    rough_model: Model | None = None
    """One that fits too loosely to be shown or designed on. It only checks settings."""
    rival_models: tuple[Model, ...] = ()
    noise_sd: float | None = None
    predicted: Comparison | None = None
    classic: Classic | None = None
    ppi: Settings | None = None
    verification: Verification | None = None
    recording: Recording | None = None
    check_by_hand: dict[str, float] = {}
    """The originals of tags that hold a value which may be no one's choice."""
    output_jump: float | None = None
    """On its return to auto, where the block has shown that it does not track in manual."""
    steps: int = 0
    elapsed_s: float = 0.0

    def updated(self, **fields: object) -> "Result":
        return self.model_copy(update=fields)

    def warned(self, *warnings: str) -> "Result":
        return self.updated(warnings=(*self.warnings, *warnings))

    def stopped(self, outcome: Outcome, stop: Stop, state_of_loop: str) -> "Result":
        message = f"{self.loop}: {stop.seen} {state_of_loop} {stop.remedy}"
        return self.updated(
            outcome=outcome, reason=stop.reason, message=message, settings=None, native=None
        )

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @field_serializer("old_settings")
    def _no_integral_as_null(self, settings: Settings | None) -> dict[str, float | None] | None:
        if settings is None:
            return None
        return {key: None if math.isinf(value) else value for key, value in vars(settings).items()}

    @field_validator("old_settings", mode="before")
    @classmethod
    def _null_as_no_integral(cls, value: object) -> object:
        if isinstance(value, dict) and value.get("ti_s") is None:
            return {**value, "ti_s": math.inf}
        return value
