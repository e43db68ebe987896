"""Defines the plant file: the simulated loop and its faults.

PV and output run from 0 to 100, and the loop starts in steady state at 50 and 50. A key's
description is its entry in the reference, and also follows "Give" or "Add" in an error message.
"""

from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Number = Annotated[float, Field(strict=True)]
NotNegative = Annotated[float, Field(strict=True, ge=0)]
Positive = Annotated[float, Field(strict=True, gt=0)]


class SpecSection(BaseModel):
    """Rejects unknown keys and numbers that are not finite, in any table of a plant file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PlantSpec(SpecSection):
    """Describes the process as a transfer function with dead time."""

    num: tuple[Number, ...] = Field(
        description="the transfer function's numerator in s, highest power first, e.g. [3.5]"
    )
    den: tuple[Number, ...] = Field(
        description="the denominator, e.g. [23.0, 1.0]; the plant may be integrating, unstable or"
        " a pure gain"
    )
    delay_s: NotNegative = Field(
        0.0, description="the dead time in seconds, which need not be a whole number of scans"
    )
    gain_below_rest: Positive = Field(
        1.0,
        description="a factor on the process gain for outputs below 50; 0.25 heats four times as "
        "fast as it cools",
    )

    @field_validator("num", "den")
    @classmethod
    def _without_leading_zeros(cls, terms: tuple[float, ...]) -> tuple[float, ...]:
        if not any(terms):
            raise ValueError("has no term other than zero. Give one, e.g. [1.0]")
        return terms[next(i for i, term in enumerate(terms) if term) :]

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if len(self.num) > len(self.den):
            raise ValueError("num is of higher order than den. Add a time constant to den")
        return self

    @property
    def rises_with_input(self) -> bool:
        """Returns True if PV rises with the input.

        Uses den's leading term, since an unstable plant's static gain has the wrong sign.
        """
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
    """Describes the PID block and its starting settings."""

    block: str = Field(
        "generic-ideal",
        description='the simulated PID block, e.g. "generic-ideal" or "siemens-fb41"',
    )
    scan_s: Positive = Field(
        description="the PID block's scan time in seconds, e.g. 0.25; a simulated test samples at"
        " the same rate"
    )
    kc: Positive = Field(description="the starting gain, in ideal form and % per %, e.g. 0.3")
    ti_s: NotNegative = Field(description="the starting integral time in seconds, e.g. 60")
    td_s: NotNegative = Field(0.0, description="the starting derivative time in seconds")
    action: Literal["reverse", "direct"] | None = Field(
        None, description="the block's action; by default, the one that gives negative feedback"
    )
    watchdog_s: Positive = Field(10.0, description="the time-out of the PLC's watchdog in seconds")
    mode: Literal["auto", "manual", "cascade"] = Field(
        "auto", description="the starting mode; only some blocks have cascade"
    )
    manual_op_tracks: bool = Field(
        False, strict=True, description="true if manual_op follows the output in auto"
    )
    tracks_in_manual: bool = Field(
        True, strict=True, description="false if a generic block's integral runs on in manual"
    )
    derivative_on: Literal["pv", "error"] = Field(
        "pv", description="the signal that the derivative acts on"
    )
    setpoint_weight: Annotated[float, Field(strict=True, ge=0, le=1)] | None = Field(
        None,
        description="the starting setpoint weight b, from 0 to 1, if the block is to have that tag",
    )
    derivative_filter: Positive | None = Field(
        None,
        description="the starting N of the derivative filter, if the block is to have that tag",
    )
    dead_time_s: NotNegative | None = Field(
        None,
        description="the starting dead time of a predictive PI in seconds, if the block is to "
        "have that tag",
    )
    sp_tracks: bool = Field(
        False, strict=True, description="true if SP tracks PV in manual, on a block that offers it"
    )
    p_on: Literal["error", "pv"] = Field(
        "error",
        description="the signal that the proportional term acts on, on a block that offers the "
        "choice",
    )
    sp_filter_s: NotNegative = Field(
        0.0,
        description="the time constant in seconds of a filter between the setpoint's tag and the "
        "algorithm",
    )
    sp_ramp_per_s: Positive | None = Field(
        None,
        description="a rate limit in % per second between the setpoint's tag and the algorithm",
    )
    op_one_scan_old: bool = Field(
        False, strict=True, description="true if the output's tag is one scan older than PV's"
    )
    running_for_s: NotNegative = Field(
        0.0,
        description="the seconds for which the loop has already run at time 0, under its noise and "
        "wandering loads",
    )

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
        """Lowers the mode's case, which the file reader does not: a site's `mode` is a node id."""
        return word.strip().lower() if isinstance(word, str) else word


class SensorSpec(SpecSection):
    """Describes the errors of the measurement, in % of range."""

    noise: NotNegative = Field(0.0, description="the standard deviation of the noise on PV")
    noise_lag_s: NotNegative = Field(
        0.0,
        description="the time constant in seconds of a filter on the noise, which keeps its "
        "standard deviation",
    )
    quantum: NotNegative = Field(0.0, description="the resolution in which PV is reported")
    deadband: NotNegative = Field(0.0, description="the smallest change of PV that is reported")
    drift_per_s: Number = Field(0.0, description="the sensor's drift in % per second")
    filter_s: NotNegative = Field(
        0.0, description="the time constant in seconds of a filter on PV and its noise"
    )
    sample_s: NotNegative = Field(
        0.0, description="the seconds between an analyser's samples, for which PV holds its value"
    )
    delay_s: NotNegative = Field(
        0.0, description="the seconds from a sample until PV shows it, rounded up to whole scans"
    )


class ValveSpec(SpecSection):
    """Describes the valve's dynamics and nonlinearities."""

    backlash: NotNegative = Field(0.0, description="the whole width of the valve's dead band, in %")
    stiction: NotNegative = Field(
        0.0,
        description="the distance in % between demand and stem at which the stem jumps to the "
        "demand",
    )
    dead_below: NotNegative = Field(
        0.0, description="the output in % below which the valve does nothing"
    )
    lag_s: NotNegative = Field(0.0, description="the actuator's time constant in seconds")
    rate_per_s: Positive | None = Field(
        None, description="the actuator's rate limit in % per second"
    )
    rangeability: Annotated[float, Field(strict=True, gt=1, le=1000)] | None = Field(
        None,
        description="the ratio of the largest flow to the smallest, e.g. 50, for an "
        "equal-percentage curve with a slope of 1 at 50 %; by default the valve is linear",
    )


class LoadSpec(SpecSection):
    """Describes a step disturbance at the plant's input."""

    at_s: NotNegative = Field(0.0, description="the time of the load step in seconds")
    size: Number = Field(0.0, description="the size in % of a step added to the plant's input")


WanderKind = Literal["low-pass", "random-walk", "sinusoid"]


class WanderSpec(SpecSection):
    """Describes a load that never rests, at the plant's input."""

    kind: WanderKind = Field(description="the kind of load")
    size: NotNegative = Field(
        description="the size in %: the standard deviation of low-pass noise, that of a random "
        "walk's change in time_s, or the amplitude of a sinusoid"
    )
    time_s: Positive = Field(
        description="the time in seconds: the time constant of low-pass noise, the time in which "
        "a random walk moves by size, or the period of a sinusoid"
    )
    phase_deg: Number = Field(0.0, description="a sinusoid's phase at time 0, in degrees")

    @model_validator(mode="after")
    def _with_a_phase_only_for_a_sinusoid(self) -> Self:
        if self.phase_deg and self.kind != "sinusoid":
            raise ValueError("has a phase_deg, which is for a sinusoid. Remove it")
        return self


class FaultKind(StrEnum):
    """Names a fault that the simulator can inject, with a `description` of what it does."""

    description: str

    def __new__(cls, name: str, description: str = "") -> Self:
        kind = str.__new__(cls, name)
        kind._value_, kind.description = name, description
        return kind

    @property
    def needed_keys(self) -> tuple[str, ...]:
        """Returns the keys that a fault of this kind must have."""
        return _NEEDED_KEYS.get(self, ())

    SPIKE = "spike", "Adds `value` to PV for one scan, and the block sees it"
    BAD_PV = "bad-pv", "PV reads `value`, or else NaN, and the block holds its output"
    FROZEN_PV = "frozen-pv", "PV keeps its last value"
    LOAD = "load", "Adds `value` to the plant's input"
    PLANT_GAIN = (
        "plant-gain",
        "Multiplies the process gain by `value`: 0 is no response, and -1 the wrong direction",
    )
    OUTPUT_CLAMP = "output-clamp", "The block limits its output to `range`"
    OVERRIDE = "override", "Other logic forces the output to `value`, in auto"
    NO_PERMISSIVE = "no-permissive", "The permissive tag is 0"
    TAKEOVER = "takeover", "An operator sets `tag` to `value`"
    CLAMP = "clamp", "The block limits `tag` to `range` at once"
    CLAMP_ON_SCAN = "clamp-on-scan", "The block limits `tag` to `range` on its next scan"
    ROUNDING = "rounding", "The block rounds `tag` to a multiple of `value` on its next scan"
    RESTART = "restart", "The PLC stops, drops its connections, and comes back with its last values"
    COLD_RESTART = (
        "cold-restart",
        "The PLC stops, drops its connections, and comes back with the plant file's values",
    )
    BLANK = "blank", "Every tag reads 0"
    LINK_DOWN = "link-down", "Connections are dropped"
    LINK_SILENT = "link-silent", "Connections stay open and carry nothing"
    LINK_SLOW = "link-slow", "Each reply takes `value` seconds"
    LOST_READ = "lost-read", "The next read is lost"
    LOST_WRITE = "lost-write", "The next write is lost"
    LOST_REPLY = "lost-reply", "The next write arrives, and its reply is lost"
    LATE_WRITE = "late-write", "The next write gets no answer, and arrives `for_s` later"
    REFUSED_WRITE = "refused-write", "The next write is refused, or all of them for `for_s`"
    IGNORED_WRITE = "ignored-write", "The next write is accepted, and has no effect"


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
    """Describes one fault: its kind, when it strikes and how long it lasts."""

    kind: FaultKind = Field(description='the kind of fault, e.g. "link-silent"')
    after_write: int = Field(
        0,
        strict=True,
        ge=0,
        description="the number of writes by a client, heartbeats aside, after which at_s starts "
        "to run",
    )
    from_tag: Literal["sp", "gain", "integral", "manual_op", "mode"] | None = Field(
        None,
        description='the tag whose first write is write 1; with "integral" on a generic PI loop, '
        "write 1 switches to P-only and write 2 is the step, whatever pulses came "
        "before",
    )
    at_s: NotNegative = Field(
        0.0, description="the seconds from that write, or from the start, until the fault strikes"
    )
    for_s: Positive | None = Field(
        None, description="the seconds that the fault lasts; by default, for ever"
    )
    every_s: Annotated[float, Field(strict=True, ge=0.01)] | None = Field(
        None,
        description="the seconds after which the fault strikes again; by default it strikes once",
    )
    tag: Literal["sp", "gain", "integral", "derivative", "manual_op", "mode"] | None = Field(
        None, description="the tag that the fault acts on, if its kind needs one"
    )
    value: Number | None = Field(
        None, description="the fault's size or value, if its kind needs one"
    )
    range: tuple[Number, Number] | None = Field(
        None, description="the limits as [low, high], if the kind needs them"
    )
    answer: Answer | None = Field(
        None,
        description="an OPC UA status in place of silence, for lost-write, lost-reply and "
        "late-write",
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if missing := [k for k in self.kind.needed_keys if getattr(self, k) is None]:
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
    """Describes a whole simulated loop."""

    plant: PlantSpec = Field(description="a [plant] table with num, den and delay_s")
    controller: ControllerSpec = Field(description="a [controller] table with scan_s, kc and ti_s")
    sensor: SensorSpec = Field(
        SensorSpec(), description="a [sensor] table with the noise, resolution or drift of PV"
    )
    valve: ValveSpec = Field(
        ValveSpec(), description="a [valve] table with backlash, stiction or dead_below"
    )
    load: LoadSpec = Field(LoadSpec(), description="a [load] table with at_s and size")
    wander: tuple[WanderSpec, ...] = Field(
        (), description="[[wander]] tables, each with kind, size and time_s"
    )
    faults: tuple[FaultSpec, ...] = Field((), description="[[faults]] tables, each with a kind")

    @property
    def action(self) -> Literal["reverse", "direct"]:
        """Returns the block's action: as stated, or else the one that gives negative feedback."""
        return self.controller.action or ("reverse" if self.plant.rises_with_input else "direct")


class SlaveSpec(LoopSpec):
    """Describes the inner loop of a cascade, and how its master is wired to it."""

    sp_per_op: Number = Field(
        1.0, description="the % by which its setpoint moves for 1 % of the master's output"
    )
    connected: bool = Field(
        True, strict=True, description="false if the master's output never reaches its setpoint"
    )
    master_tracks: bool = Field(
        False,
        strict=True,
        description="true if the master's output tracks its setpoint while it is out of cascade; "
        "otherwise the master winds up",
    )

    @field_validator("sp_per_op")
    @classmethod
    def _not_zero(cls, factor: float) -> float:
        if not factor:
            raise ValueError("is 0. Give another factor, or set connected = false")
        return factor
