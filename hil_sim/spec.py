"""What a plant file says about the simulated loop."""

from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Number = Annotated[float, Field(strict=True)]
NotNegative = Annotated[float, Field(strict=True, ge=0)]
Positive = Annotated[float, Field(strict=True, gt=0)]


class SpecSection(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PlantSpec(SpecSection):
    num: tuple[Number, ...] = Field(description="the numerator, highest power first, e.g. [3.5]")
    den: tuple[Number, ...] = Field(description="the denominator, e.g. [23.0, 1.0]")
    delay_s: NotNegative = 0.0
    gain_below_rest: Positive = 1.0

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


GENERIC = ("generic-ideal", "generic-series", "generic-parallel")
_PID = ("rockwell-pid-dependent", "rockwell-pid-independent")
_PIDE = ("rockwell-pide-dependent", "rockwell-pide-independent")
_DELTAV = ("emerson-deltav", "emerson-deltav-series")
BLOCK_NAMES = (
    *GENERIC,
    "iec-61131",
    "siemens-pid-compact",
    "siemens-fb41",
    *_PID,
    *_PIDE,
    "codesys-pid",
    *_DELTAV,
    "eurotherm-3200",
    "omron-e5cc",
    "delta-dtb",
)
BLOCKS_WITH = {
    "sp_tracks": (*_PID, *_PIDE, *_DELTAV),
    "p_on": (*GENERIC, "siemens-pid-compact", *_PIDE, *_DELTAV),
    "setpoint_weight": (*GENERIC, "siemens-pid-compact"),
    "dead_time_s": GENERIC,
    "tracks_in_manual": GENERIC,
    "cascade": (*_PIDE, *_DELTAV),
}


class ControllerSpec(SpecSection):
    block: str = "generic-ideal"
    scan_s: Positive = Field(description="the PID block's scan time in seconds, e.g. 0.25")
    kc: Positive = Field(description="the starting gain, e.g. 0.3")
    ti_s: NotNegative = Field(description="the starting integral time in seconds, e.g. 60")
    td_s: NotNegative = 0.0
    action: Literal["reverse", "direct"] | None = None
    watchdog_s: Positive = 10.0
    mode: Literal["auto", "manual", "cascade"] = "auto"
    manual_op_tracks: bool = Field(False, strict=True)
    tracks_in_manual: bool = Field(True, strict=True)
    derivative_on: Literal["pv", "error"] = "pv"
    setpoint_weight: Annotated[float, Field(strict=True, ge=0, le=1)] | None = None
    derivative_filter: Positive | None = None
    dead_time_s: NotNegative | None = None
    sp_tracks: bool = Field(False, strict=True)
    p_on: Literal["error", "pv"] = "error"
    sp_filter_s: NotNegative = 0.0
    sp_ramp_per_s: Positive | None = None

    @field_validator("block")
    @classmethod
    def _known(cls, name: str) -> str:
        if name not in BLOCK_NAMES:
            raise ValueError(f"is not a simulated block. Use one of {', '.join(BLOCK_NAMES)}")
        return name

    @model_validator(mode="after")
    def _with_options_that_the_block_has(self) -> Self:
        used = {*self.model_dump(exclude_defaults=True), self.mode}
        for option, blocks in BLOCKS_WITH.items():
            if option in used and self.block not in blocks:
                raise ValueError(
                    f"has {option}, which {self.block} lacks. Use one of {', '.join(blocks)}"
                )
        return self

    @field_validator("mode", mode="before")
    @classmethod
    def _in_any_letter_case(cls, word: object) -> object:
        """The reader of files leaves this key alone, since in a site file it holds a node id."""
        return word.strip().lower() if isinstance(word, str) else word


class SensorSpec(SpecSection):
    noise: NotNegative = 0.0
    noise_lag_s: NotNegative = 0.0
    quantum: NotNegative = 0.0
    deadband: NotNegative = 0.0
    drift_per_s: Number = 0.0


class ValveSpec(SpecSection):
    backlash: NotNegative = 0.0
    stiction: NotNegative = 0.0
    dead_below: NotNegative = 0.0


class LoadSpec(SpecSection):
    at_s: NotNegative = 0.0
    size: Number = 0.0


class FaultKind(StrEnum):
    """docs/files.md says what each fault does."""

    SPIKE = "spike"
    BAD_PV = "bad-pv"
    FROZEN_PV = "frozen-pv"
    LOAD = "load"
    PLANT_GAIN = "plant-gain"
    OUTPUT_CLAMP = "output-clamp"
    OVERRIDE = "override"
    NO_PERMISSIVE = "no-permissive"
    TAKEOVER = "takeover"
    CLAMP = "clamp"
    CLAMP_ON_SCAN = "clamp-on-scan"
    ROUNDING = "rounding"
    RESTART = "restart"
    COLD_RESTART = "cold-restart"
    BLANK = "blank"
    LINK_DOWN = "link-down"
    LINK_SILENT = "link-silent"
    LINK_SLOW = "link-slow"
    LOST_READ = "lost-read"
    LOST_WRITE = "lost-write"
    LOST_REPLY = "lost-reply"
    LATE_WRITE = "late-write"
    REFUSED_WRITE = "refused-write"
    IGNORED_WRITE = "ignored-write"


_NEEDED_KEYS = {
    FaultKind.SPIKE: ("value",),
    FaultKind.LOAD: ("value",),
    FaultKind.PLANT_GAIN: ("value",),
    FaultKind.OUTPUT_CLAMP: ("range",),
    FaultKind.OVERRIDE: ("value",),
    FaultKind.TAKEOVER: ("tag", "value"),
    FaultKind.CLAMP: ("tag", "range"),
    FaultKind.CLAMP_ON_SCAN: ("tag", "range"),
    FaultKind.ROUNDING: ("tag", "value"),
    FaultKind.RESTART: ("for_s",),
    FaultKind.COLD_RESTART: ("for_s",),
    FaultKind.LINK_SLOW: ("value",),
    FaultKind.LATE_WRITE: ("for_s",),
}


Answer = Literal["BadRequestTimeout", "Bad", "Uncertain", "GoodCompletesAsynchronously"]
"""What an OPC UA server may say at once to a write whose outcome it does not know."""
UNANSWERED = (FaultKind.LOST_WRITE, FaultKind.LOST_REPLY, FaultKind.LATE_WRITE)


class FaultSpec(SpecSection):
    kind: FaultKind = Field(description='the kind of fault, e.g. "link-silent"')
    after_write: int = Field(0, strict=True, ge=0)
    from_tag: Literal["sp", "gain", "integral", "manual_op", "mode"] | None = None
    at_s: NotNegative = 0.0
    for_s: Positive | None = None
    every_s: Annotated[float, Field(strict=True, ge=0.01)] | None = None
    tag: Literal["sp", "gain", "integral", "derivative", "manual_op", "mode"] | None = None
    value: Number | None = None
    range: tuple[Number, Number] | None = None
    answer: Answer | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if missing := [k for k in _NEEDED_KEYS.get(self.kind, ()) if getattr(self, k) is None]:
            raise ValueError(f"has no {' or '.join(missing)}, which a {self.kind} needs. Add it")
        if self.range and self.range[0] > self.range[1]:
            raise ValueError("has a range that falls. Write it as [low, high]")
        if self.kind in (FaultKind.ROUNDING, FaultKind.LINK_SLOW) and (self.value or 0) <= 0:
            raise ValueError(f"has a value of {self.value:g}. Give a {self.kind} one above 0")
        if self.answer and self.kind not in UNANSWERED:
            raise ValueError(f"has an answer, which is for {', '.join(UNANSWERED)}. Remove it")
        if self.tag == "mode" and (self.kind is not FaultKind.TAKEOVER or self.value not in (0, 1)):
            raise ValueError("sets the mode, which only a takeover can. Use a value of 0 or 1")
        return self

    def __str__(self) -> str:
        keys = self.model_dump(exclude_defaults=True, exclude={"kind"})
        shown = (f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in keys.items())
        return f"{self.kind} ({', '.join(shown)})"


class LoopSpec(SpecSection):
    plant: PlantSpec = Field(description="a [plant] table with num, den and delay_s")
    controller: ControllerSpec = Field(description="a [controller] table with scan_s, kc and ti_s")
    sensor: SensorSpec = SensorSpec()
    valve: ValveSpec = ValveSpec()
    load: LoadSpec = LoadSpec()
    faults: tuple[FaultSpec, ...] = Field((), description="[[faults]] tables, each with a kind")

    @property
    def action(self) -> Literal["reverse", "direct"]:
        """The block's action: as stated, or else the one that gives negative feedback."""
        return self.controller.action or ("reverse" if self.plant.rises_with_input else "direct")
