"""The keys of the site file. A description is the remedy shown when its key is missing or wrong."""

import ipaddress
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    WrapValidator,
    field_serializer,
    model_validator,
)

from agent.site.profile_files import as_profile, with_profile
from agent.site.profile_schema import Action, Input, ProfileSpec, SpTracking, Weight
from agent.site.section import Flag, Positive, Section, SettingRange, Span, Text
from agent.site.validation import unless_refused_already
from agent.site.wiring import TAG_HELP, Connection, DeviceId, Endpoint, TagAddress


def _in_any_letter_case(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.strip().casefold() for name in names))


Groups = Annotated[tuple[Text, ...], AfterValidator(_in_any_letter_case)]

LoopType = Literal[
    "flow", "pressure", "level", "surge-level", "temperature", "composition", "other"
]


class AgentSection(Section):
    state_dir: str = Field("state", min_length=1, description='a folder, e.g. "state"')
    restore_timeout_s: Positive = 600.0
    late_write_s: Positive = 30.0
    proposal_lifetime_s: Positive = Field(86_400.0, le=1e10)
    security_dir: Text | None = Field(None, description='a folder, e.g. "security"')


class ServiceSection(Section):
    max_tests: int = Field(100, strict=True, ge=1)
    poll_s: Positive = Field(1.0, ge=0.1)
    alarm_after_s: Positive = 15.0
    keep_samples_days: Positive = Field(365.0, le=100_000)
    fit_processes: int = Field(1, strict=True, ge=1, le=32)


class HttpSection(Section):
    enabled: bool = Field(True, strict=True)
    host: Text = "127.0.0.1"
    port: int = Field(9850, strict=True, ge=1, le=65535)


class ServerSection(Section):
    endpoint: Endpoint = "opc.tcp://127.0.0.1:4850"
    insecure: bool = Field(False, strict=True)

    @model_validator(mode="after")
    def _insecure_only_on_loopback(self) -> Self:
        host = urlsplit(self.endpoint).hostname or ""
        if self.insecure and not is_loopback(host):
            raise ValueError(f"insecure = true is not allowed on {host}. Use 127.0.0.1")
        return self


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Tags(Section):
    """A profile may know further tags, which the checks between keys hold to it."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, TagAddress] = Field(init=False)

    pv: TagAddress = Field(description=TAG_HELP)
    sp: TagAddress = Field(description=TAG_HELP)
    op: TagAddress = Field(description=TAG_HELP)
    gain: TagAddress = Field(description=TAG_HELP)
    integral: TagAddress = Field(description=TAG_HELP)
    derivative: TagAddress = Field(description=TAG_HELP)
    manual_op: TagAddress | None = Field(None, description=TAG_HELP)
    mode: TagAddress = Field(description=TAG_HELP)
    permissive: TagAddress | None = Field(None, description=TAG_HELP)
    heartbeat: TagAddress | None = Field(None, description=TAG_HELP)
    arm: TagAddress | None = Field(None, description=TAG_HELP)
    setpoint_weight: TagAddress | None = Field(None, description=TAG_HELP)
    derivative_filter: TagAddress | None = Field(None, description=TAG_HELP)
    dead_time: TagAddress | None = Field(None, description=TAG_HELP)
    pv_fault: TagAddress | None = Field(None, description=TAG_HELP)

    @model_validator(mode="before")
    @classmethod
    def _without_the_dropped(cls, given: object) -> object:
        """`false` drops a tag that the profile would bring."""
        if not isinstance(given, dict):
            return given
        return {tag: at for tag, at in given.items() if at is not False}

    def named(self) -> dict[str, TagAddress]:
        return {tag: at for tag, at in self if at is not None}


class Limits(Section):
    pv: Span = Field(description="the range that PV must stay in, as [low, high]")
    op: Span = Field(description="the range that the output must stay in, as [low, high]")
    max_step: Positive = Field(description="how far the setpoint may move, in PV units")
    max_duration_s: Positive = Field(description="the longest that a test may take, in seconds")
    gain: SettingRange | None = None
    integral: SettingRange | None = None
    derivative: SettingRange | None = None
    op_noise: Positive | None = None


class Loop(Section):
    description: str = ""
    units: str = ""
    area: str = ""
    type: LoopType = "other"
    connection: str = Field(description="the name of a [connections.NAME] table, in quotes")
    profile: Annotated[ProfileSpec, BeforeValidator(as_profile)] = Field(
        description='the kind of PID block, as in "generic-ideal"; `bumpless profiles` lists them'
    )
    action: Action = Field(
        description='"reverse" if the output falls as PV rises, as on a heater; else "direct"'
    )
    sample_time_s: Positive = Field(description="the seconds between readings, e.g. 0.5")
    pv_range: Span = Field(description="the block's PV scale, as [low, high]")
    op_range: Span = Field(description="the block's output scale, as [low, high]")
    p_on: Input = "error"
    setpoint_weight: Weight = 1.0
    setpoint_filter: Flag = False
    derivative_on: Input = "pv"
    sp_tracking: SpTracking = "optional"
    tracks_in_manual: Flag = True
    leave_cascade: Flag = False
    device_id: DeviceId | None = None
    decimals: int | None = Field(None, strict=True, ge=0, le=9)
    node_prefix: str | None = None
    probation_s: Positive | None = None
    groups: Groups = Field((), description='the names of its interaction groups, as ["reactor"]')
    limits: Limits = Field(description="a limits table with pv, op, max_step and max_duration_s")
    tags: Tags = Field(description="a tags table; `bumpless init` writes an example")

    @model_validator(mode="before")
    @classmethod
    def _with_what_its_profile_brings(cls, given: object) -> object:
        return with_profile(given) if isinstance(given, dict) else given

    @field_serializer("profile")
    def _by_name(self, profile: ProfileSpec) -> str:
        return profile.name

    @property
    def pv_span(self) -> float:
        return self.pv_range[1] - self.pv_range[0]

    @property
    def op_span(self) -> float:
        return self.op_range[1] - self.op_range[0]

    @property
    def action_sign(self) -> float:
        """The way that the output moves when the setpoint rises."""
        return 1.0 if self.action == "reverse" else -1.0


class Site(Section):
    agent: AgentSection = AgentSection()
    server: ServerSection = ServerSection()
    service: ServiceSection = ServiceSection()
    http: HttpSection = HttpSection()
    connections: dict[str, Annotated[Connection, WrapValidator(unless_refused_already)]] = Field(
        min_length=1, description="at least one [connections.NAME] table"
    )
    loops: dict[str, Annotated[Loop, WrapValidator(unless_refused_already)]] = Field(
        min_length=1, description="at least one [loops.NAME] table"
    )
