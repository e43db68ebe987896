"""What a plant file says about the simulated loop."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Number = Annotated[float, Field(strict=True)]
NotNegative = Annotated[float, Field(strict=True, ge=0)]
Positive = Annotated[float, Field(strict=True, gt=0)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PlantSpec(Section):
    num: tuple[Number, ...] = Field(description="the numerator, highest power first, e.g. [3.5]")
    den: tuple[Number, ...] = Field(description="the denominator, e.g. [23.0, 1.0]")
    delay_s: NotNegative = 0.0

    @field_validator("num", "den")
    @classmethod
    def _without_leading_zeros(cls, terms: tuple[float, ...]) -> tuple[float, ...]:
        if not any(terms):
            raise ValueError("has no term other than zero. Give one, e.g. [1.0]")
        return terms[next(i for i, term in enumerate(terms) if term) :]

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if len(self.num) > len(self.den):
            raise ValueError("num is of higher order than den. Add a lag to den")
        return self

    @property
    def rises_with_input(self) -> bool:
        """Uses den's leading term, since an unstable plant's static gain has the wrong sign."""
        return next(term for term in reversed(self.num) if term) / self.den[0] > 0


class ControllerSpec(Section):
    scan_s: Positive = Field(description="the PID block's scan time in seconds, e.g. 0.25")
    kc: Positive = Field(description="the starting gain, e.g. 0.3")
    ti_s: NotNegative = Field(description="the starting integral time in seconds, e.g. 60")
    td_s: NotNegative = 0.0
    action: Literal["reverse", "direct"] | None = None


class SensorSpec(Section):
    noise: NotNegative = 0.0
    noise_lag_s: NotNegative = 0.0
    quantum: NotNegative = 0.0
    drift_per_s: Number = 0.0


class ValveSpec(Section):
    backlash: NotNegative = 0.0
    stiction: NotNegative = 0.0


class LoadSpec(Section):
    at_s: NotNegative = 0.0
    size: Number = 0.0


class LoopSpec(Section):
    plant: PlantSpec = Field(description="a [plant] table with num, den and delay_s")
    controller: ControllerSpec = Field(description="a [controller] table with scan_s, kc and ti_s")
    sensor: SensorSpec = SensorSpec()
    valve: ValveSpec = ValveSpec()
    load: LoadSpec = LoadSpec()

    @property
    def action(self) -> Literal["reverse", "direct"]:
        """The block's action: as stated, or else the one that gives negative feedback."""
        return self.controller.action or ("reverse" if self.plant.rises_with_input else "direct")
