"""Defines the keys of a profile, which says what a kind of PID block does."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from agent.site.section import Flag, Number, Positive, Section, SettingRange, Span, Text
from agent.site.wiring import ModbusNeeds, RegisterTag

ControlAction = Literal["reverse", "direct"]
# A loop may override these six keys of its profile.
POn = Annotated[Literal["error", "pv"], Field(description="what the P term acts on")]
DerivativeOn = Annotated[Literal["error", "pv"], Field(description="what the D term acts on")]
FixedWeight = Annotated[
    float, Field(strict=True, ge=0, le=1, description="the fixed setpoint weight, from 0 to 1")
]
SetpointFilter = Annotated[Flag, Field(description="whether the setpoint is filtered or ramped")]
SpTracking = Annotated[
    Literal["never", "optional", "always"],
    Field(description="whether the setpoint tracks PV in manual"),
]
TracksInManual = Annotated[Flag, Field(description="false if the integral runs on in manual")]
TimeUnit = Literal["ms", "s", "min"]
_WRITTEN = (
    *("sp", "gain", "integral", "derivative", "setpoint_weight", "derivative_filter", "dead_time"),
    *("integral_hold", "derivative_enable", "bias", "manual_op", "heartbeat", "arm"),
)
_Codes = Annotated[dict[str, Number], Field(min_length=1)]


def _whole_numbers(codes: dict[str, str]) -> dict[str, str]:
    for code in codes:
        try:
            int(code, 0)
        except ValueError:
            raise ValueError(f"{code} is no whole number. Write it as 32771 or 0x8003") from None
    return codes


class Term(Section):
    """Holds what values a setting's tag can take."""

    range: SettingRange | None = Field(None, description="the tag's range, as [low, high]")
    resolution: Positive | None = Field(None, description="the tag's smallest step")


class GainTerm(Term):
    """Says how the block holds its gain."""

    kind: Literal["gain", "band"] = Field("gain", description="what the tag holds")
    normalised: Flag = Field(description="true for % of the ranges, or false for PV's own units")
    sign: Literal["positive", "negative-for-reverse", "negative-for-direct"] = Field(
        "positive", description="the gain's sign"
    )


class IntegralTerm(Term):
    """Says how the block holds its integral action, and how that is switched off."""

    unit: Literal[TimeUnit, "1/s", "1/min", "repeats/s", "repeats/min"] = Field(
        description='"ms", "s", "min", "repeats/s" or "repeats/min"; '
        'for a parallel Ki, "1/s" or "1/min"'
    )
    off: Literal["zero", "largest", "hold", "bias"] = Field(
        description='what switches it off: "zero", the "largest" time, the "hold" of an '
        'integral_hold tag, or 0 with the output preloaded as "bias"'
    )
    zero_is_off: Flag = Field(False, description="true if 0 means off but must not be written")

    @model_validator(mode="after")
    def _knows_its_largest(self) -> Self:
        if self.off == "largest" and (self.range is None or "/" in self.unit):
            raise ValueError('off = "largest" needs a time with a range. Give range = [low, high]')
        return self


class DerivativeTerm(Term):
    """Says how the block holds its derivative action and filter."""

    unit: TimeUnit = Field(description='"ms", "s" or "min"')
    has_switch: Flag = Field(False, description="whether a derivative_enable tag switches it")
    filter: Literal["n", "ratio", "time"] = Field(
        "n", description='what derivative_filter holds: "n", its inverse "ratio", or a "time"'
    )


class BiasTerm(Section):
    """Holds the range of the block's bias, or manual reset."""

    range: Span | None = Field(None, description="the bias tag's range, as [low, high]")


class Mode(Section):
    """Says how the block shows one mode, and how that mode is requested."""

    state: _Codes = Field(description="what the tags read in this mode, as { mode = 1 }")
    request: _Codes | None = Field(None, description="the writes that request it, in order")


class Staging(Section):
    """Describes a block whose settings are written to copies and then loaded together."""

    load: Text = Field(description="the tag that loads settings from their copies")
    copies: dict[str, Text] = Field(description='each tag and its copy, as gain = "staged_gain"')
    optional: tuple[Text, ...] = Field(
        (), description="copied tags that some versions of the block lack"
    )
    """If the server has neither such a tag nor its copy, both count as 0 and are not written."""

    @model_validator(mode="after")
    def _has_a_copy_of_each_optional(self) -> Self:
        for tag in self.optional:
            if tag not in self.copies or tag in _WRITTEN:
                raise ValueError(f"{tag} has no copy, or is a setting. Remove it from optional")
        return self

    @property
    def optional_tags(self) -> set[str]:
        return {*self.optional, *(self.copies[tag] for tag in self.optional)}


class Requirement(Section):
    """Holds a value that a tag must have for a test. The tag is never written."""

    value: Number | dict[ControlAction, Number] = Field(
        description="what the tag must read: a number, or { reverse = 0, direct = 1 }"
    )
    remedy: Text = Field(description="what to do if it reads otherwise")


class Eeprom(Section):
    """Limits a run's writes to a memory that wears out."""

    tags: tuple[Text, ...] = Field(description="a list of the tags that wear it")
    writes_per_run: int = Field(
        strict=True, ge=1, description="how many such writes a run may make, its restore aside"
    )


class Example(Section):
    """Holds a conversion that was worked out from the vendor's equation, to check the profile."""

    pv_range: Span = Field(description="the PV scale, as [low, high]")
    op_range: Span = Field((0.0, 100.0), description="the output scale, as [low, high]")
    action: ControlAction = Field("reverse", description="the control action")
    settings: dict[Literal["kc", "ti_s", "td_s", "n", "b"], Number] = Field(
        description="the ideal form, as { kc = 1.2, ti_s = 90 }"
    )
    native: dict[str, Number] = Field(description="what the tags hold for it, as { gain = 2.4 }")
    working: str = Field("", description="how that was worked out")

    @model_validator(mode="after")
    def _has_a_gain_and_a_time(self) -> Self:
        if min(self.settings.get("kc", 0), self.settings.get("ti_s", 0)) <= 0:
            raise ValueError("needs a kc and a ti_s above 0 in its settings. Add them")
        if self.settings.get("n", 1) <= 0:
            raise ValueError("has an n that is not above 0. Raise it, or remove it")
        return self


class ProfileSpec(Section):
    """Holds a profile: a PID block's equation, units and modes, and how it takes new settings."""

    name: str = Field("", description="the profile's name, which its file's name replaces")
    extends: Text | None = Field(
        None, description="a profile whose keys this one inherits, but for its example"
    )
    description: str = Field("", description="the block's name")
    sources: tuple[Text, ...] = Field((), description="a list of the vendor's texts")
    unconfirmed: tuple[Text, ...] = Field((), description="a list of what they leave open")
    form: Literal["ideal", "series", "parallel"] = Field(
        description='"ideal", "series" or "parallel"'
    )
    p_on: POn = "error"
    setpoint_weight: FixedWeight = 1.0
    setpoint_filter: SetpointFilter = False
    derivative_on: DerivativeOn = "pv"
    filter_n: float = Field(
        10.0, strict=True, gt=1, description="Td over the derivative filter's time constant"
    )
    changes: Literal["ramp", "at-once", "through-manual"] = Field(
        description='how settings change without a bump: "ramp", "at-once" or "through-manual"'
    )
    manual_output: Literal["direct", "times-gain"] = Field(
        "direct", description="how manual_op gives the output"
    )
    rewrites_bias: Flag = Field(False, description="whether leaving manual sets the bias tag")
    sp_tracking: SpTracking = "optional"
    tracks_in_manual: TracksInManual = True
    gain: GainTerm = Field(description="a [gain] table")
    integral: IntegralTerm = Field(description="an [integral] table")
    derivative: DerivativeTerm = Field(description="a [derivative] table")
    bias: BiasTerm = BiasTerm()
    modes: dict[str, Mode] = Field(description="a [modes] table with manual and auto")
    edges: tuple[Text, ...] = Field((), description="request tags that act on a rising edge")
    commands: tuple[Text, ...] = Field((), description="request tags that are never read")
    staging: Staging | None = None
    requires: dict[str, Requirement] = Field(default_factory=dict)
    pv_error_codes: Annotated[dict[str, str], AfterValidator(_whole_numbers)] = Field(
        default_factory=dict, description='raw values of PV, as 0x8003 = "no sensor"'
    )
    eeprom: Eeprom | None = None
    modbus: ModbusNeeds = Field(
        ModbusNeeds(), description="a table with max_read_words, write_function or word_order"
    )
    registers: dict[str, RegisterTag] = Field(
        default_factory=dict, description="a table with each tag's fixed Modbus register"
    )
    with_decimals: tuple[Text, ...] = Field(
        (), description="registers that the loop's decimals scale, whose ranges are in counts"
    )
    members: dict[str, Text] = Field(
        default_factory=dict, description="a table with each tag's name after node_prefix"
    )
    example: Example | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if problem := next(self._problems(), None):
            raise ValueError(problem)
        return self

    def _problems(self) -> Iterator[str]:
        for mode in ("manual", "auto"):
            if mode not in self.modes or self.modes[mode].request is None:
                yield f"modes.{mode} needs a state and a request. Add them"
        if self.form == "parallel" and (self.gain.kind, self.gain.sign) != ("gain", "positive"):
            yield "the parallel form needs a plain, positive gain. Remove gain.kind and gain.sign"
        if self.manual_output == "times-gain" and (
            self.changes != "through-manual" or self.gain.kind == "band"
        ):
            yield 'manual_output = "times-gain" needs a gain, and changes = "through-manual"'
        for tag in sorted({*self.edges, *self.commands} - self.request_tags):
            yield f"{tag} is among the edges or commands, and in no mode's request. Remove it"
        for tag in sorted(self.state_tags.intersection(self.commands)):
            yield f"{tag} shows the mode, and a command is never read. Remove it from commands"

    @property
    def request_tags(self) -> set[str]:
        return {tag for mode in self.modes.values() for tag in mode.request or ()}

    @property
    def state_tags(self) -> set[str]:
        return {tag for mode in self.modes.values() for tag in mode.state}

    @property
    def staging_tags(self) -> set[str]:
        """Returns the tags that are written in order to load settings."""
        return {self.staging.load, *self.staging.copies.values()} if self.staging else set()

    @property
    def _staged_and_staging_tags(self) -> set[str]:
        return self.staging_tags.union(self.staging.copies if self.staging else ())

    @property
    def needed_tags(self) -> set[str]:
        """Returns the tags that a loop must have for this profile. Others are used if named."""
        usable = [mode for mode in self.modes.values() if mode.request]
        needs = {
            "manual_op": self.changes == "through-manual",
            "integral_hold": self.integral.off == "hold",
            "bias": self.integral.off == "bias" or self.rewrites_bias,
            "derivative_enable": self.derivative.has_switch,
        }
        return {
            *(tag for mode in usable for tag in (*mode.state, *(mode.request or ()))),
            *(tag for tag, is_needed in needs.items() if is_needed),
            *self._staged_and_staging_tags
            - (self.staging.optional_tags if self.staging else set()),
        }

    @property
    def known_tags(self) -> set[str]:
        return {*self.needed_tags, *self._staged_and_staging_tags, *self.state_tags, *self.requires}

    @property
    def written_tags(self) -> set[str]:
        """Returns the tags on the wire that a run may write, if the loop has them."""
        staged = self.staging.copies if self.staging else ()
        return {*_WRITTEN, *self.request_tags, *self.staging_tags}.difference(staged)

    @property
    def suits_the_watchdog(self) -> bool:
        """Tells whether the watchdog, which knows only modes 0 and 1, can restore the block."""
        codes = {name: (mode.state, mode.request) for name, mode in self.modes.items()}
        plain = {"manual": ({"mode": 0}, {"mode": 0}), "auto": ({"mode": 1}, {"mode": 1})}
        return self.needed_tags == {"mode"} and codes == plain
