"""Defines a loop's goal table in the site file."""

from typing import Self

from pydantic import Field, model_validator

from agent.core.goals import GOAL_NUMBERS, MAX_OVERSHOOT_PERCENT, GoalKind
from agent.site.section import Positive, Section


class GoalTable(Section):
    """Holds what a loop is tuned for, unless a request says otherwise."""

    kind: GoalKind = Field(description='the goal: "load", "setpoint", "lambda" or "level"')
    max_overshoot: float | None = Field(
        None,
        strict=True,
        ge=0,
        le=MAX_OVERSHOOT_PERCENT,
        description="the setpoint goal's overshoot, in percent of the step; by default 2",
    )
    lambda_s: Positive | None = Field(
        None, description="the lambda goal's closed-loop time constant or arrest time"
    )
    max_flow_change: Positive | None = Field(
        None, description="the level goal's largest flow change, in output units"
    )
    max_deviation: Positive | None = Field(
        None, description="the level goal's largest deviation from the setpoint, in PV units"
    )

    @model_validator(mode="after")
    def _with_the_numbers_of_its_kind(self) -> Self:
        stated = [name for name in GOAL_NUMBERS if getattr(self, name) is not None]
        if foreign := [name for name in stated if name not in self.kind.numbers]:
            raise ValueError(f"{foreign[0]} means nothing to the {self.kind} goal. Remove it")
        missing = [name for name in self.kind.numbers if name not in stated]
        if missing and self.kind is not GoalKind.SETPOINT:
            raise ValueError(f"the {self.kind} goal needs {' and '.join(missing)}. Add that")
        return self
