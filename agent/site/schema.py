"""Defines the keys of the site file, but for those of connections and tag addresses."""

from typing import Annotated, Any, Literal, Self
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

from agent.site.goal_table import GoalTable
from agent.site.profile_files import as_profile, with_profile
from agent.site.profile_schema import (
    ControlAction,
    DerivativeOn,
    FixedWeight,
    POn,
    ProfileSpec,
    SetpointFilter,
    SpTracking,
    TracksInManual,
)
from agent.site.section import Flag, Number, Positive, Section, SettingRange, Span, Text, label
from agent.site.validation import unless_refused_already
from agent.site.wiring import TAG_HELP, Connection, DeviceId, Endpoint, TagAddress
from agent.site.wiring.opcua import is_loopback


def _in_any_letter_case(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.strip().casefold() for name in names))


Groups = Annotated[tuple[Text, ...], AfterValidator(_in_any_letter_case)]

LoopType = Literal[
    "flow", "pressure", "level", "surge-level", "temperature", "composition", "other"
]


class AgentSection(Section):
    """Holds `[agent]`: where the state is kept, and the time limits of restores and proposals."""

    state_dir: Text = Field("state", description="a local folder for the journal and past runs")
    restore_timeout_s: Positive = Field(
        600.0, description="how long a failing restore keeps trying; the service never gives up"
    )
    late_write_s: Positive = Field(
        30.0, description="how long a restore watches for an unanswered write"
    )
    proposal_lifetime_s: Positive = Field(
        86_400.0, le=1e10, description="how long a proposal can be applied"
    )
    security_dir: Text | None = Field(
        None, description='a folder for certificates and users; by default "security" in state_dir'
    )


class ServiceSection(Section):
    """Holds `[service]`: the service's capacity and timing."""

    max_tests: int = Field(
        100, strict=True, ge=1, description="how many loops may run a test or apply at once"
    )
    poll_s: Positive = Field(1.0, ge=0.1, description="the time between readings of an idle loop")
    alarm_after_s: Positive = Field(
        15.0, description="how long a restore may fail before RestoreFailed is shown"
    )
    keep_samples_days: Positive = Field(
        365.0, le=100_000, description="how long a run's samples are kept"
    )
    fit_processes: int = Field(
        1, strict=True, ge=1, le=32, description="how many processes fit models, at 100 MB each"
    )


class MonitorSection(Section):
    """Holds `[monitor]`: what the service records of its loops, and for how long."""

    enabled: Flag = Field(True, description="whether the service records and assesses its loops")
    assess_every_s: Positive = Field(
        300.0, ge=1, description="the time between assessments of a loop, if cpu_share allows"
    )
    cpu_share: Positive = Field(
        0.15, ge=0.01, le=1, description="the share of one core that assessments may take"
    )
    keep_raw_hours: Positive = Field(3.0, ge=2, le=48, description="how long every sample is kept")
    keep_10s_days: Positive = Field(1.0, le=31, description="how long one sample in 10 s is kept")
    keep_60s_days: Positive = Field(7.0, le=366, description="how long one sample in 60 s is kept")
    keep_hourly_days: Positive = Field(
        35.0, ge=1, le=3660, description="how long the indices of each hour are kept"
    )
    keep_daily_days: Positive = Field(
        730.0, ge=1, le=36_600, description="how long the indices of each day are kept"
    )
    min_free_mb: float = Field(
        200.0,
        strict=True,
        ge=0,
        description="the free disk space that the history leaves for the journal, in MB",
    )
    watch_days: Positive = Field(30.0, le=3660, description="how long an apply is watched")
    compare_hours: Positive = Field(
        24.0, le=720, description="the time before and after an apply that is compared"
    )
    range_margin: float = Field(
        10.0,
        strict=True,
        ge=0,
        le=100,
        description="how far a watched loop may be outside its tested range, in % of the scale",
    )


class HttpSection(Section):
    """Holds `[http]`: the address of the health check and the metrics."""

    enabled: Flag = Field(True, description="whether health and metrics are served")
    host: Text = Field("127.0.0.1", description="the address to listen on")
    port: int = Field(9850, strict=True, ge=1, le=65535, description="the TCP port")


class ServerSection(Section):
    """Holds `[server]`: the OPC UA server for operators."""

    endpoint: Endpoint = Field(
        "opc.tcp://127.0.0.1:4850", description="the address at which HMIs reach the service"
    )
    insecure: Flag = Field(
        False, description="true for no encryption and no login, on loopback only"
    )

    @model_validator(mode="after")
    def _insecure_only_on_loopback(self) -> Self:
        host = urlsplit(self.endpoint).hostname or ""
        if self.insecure and not is_loopback(host):
            raise ValueError(f"insecure = true is not allowed on {host}. Use 127.0.0.1")
        return self


def _tag(meaning: str) -> str:
    return f"{meaning}: {TAG_HELP}"


class Tags(Section):
    """Holds the address of each tag of a loop.

    A profile may know further tags. The cross-checks refuse those that it does not know.
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, TagAddress] = Field(init=False)

    pv: TagAddress = Field(description=_tag("the process value"))
    sp: TagAddress = Field(description=_tag("the setpoint"))
    op: TagAddress = Field(description=_tag("the output"))
    gain: TagAddress = Field(description=_tag("the gain or proportional band"))
    integral: TagAddress = Field(description=_tag("the integral setting"))
    derivative: TagAddress = Field(description=_tag("the derivative setting"))
    manual_op: TagAddress | None = Field(
        None, description=_tag("the manual output, which step, relay and kappa need")
    )
    mode: TagAddress = Field(description=_tag("the mode"))
    permissive: TagAddress | None = Field(
        None, description=_tag("a flag that must stay true throughout a test")
    )
    heartbeat: TagAddress | None = Field(None, description=_tag("the watchdog's heartbeat word"))
    arm: TagAddress | None = Field(None, description=_tag("the watchdog's arming word"))
    setpoint_weight: TagAddress | None = Field(None, description=_tag("the setpoint weight b"))
    derivative_filter: TagAddress | None = Field(None, description=_tag("the derivative filter"))
    dead_time: TagAddress | None = Field(
        None, description=_tag("a predictive PI's dead time, in seconds")
    )
    pv_fault: TagAddress | None = Field(None, description=_tag("a flag that marks PV as bad"))

    @model_validator(mode="before")
    @classmethod
    def _without_the_dropped(cls, given: object) -> object:
        """Drops each tag that is `false`, which a profile or a default would otherwise bring."""
        if not isinstance(given, dict):
            return given
        return {tag: at for tag, at in given.items() if at is not False}

    def named(self) -> dict[str, TagAddress]:
        return {tag: at for tag, at in self if at is not None}


class Limits(Section):
    """Holds the bounds of a loop's tests and settings, in engineering units."""

    pv: Span = Field(description="the range that PV must stay in, as [low, high]")
    op: Span = Field(description="the range that the output must stay in, as [low, high]")
    max_step: Positive = Field(description="how far the setpoint may move, in PV units")
    max_op_move: Positive | None = Field(
        None,
        description="how far a test may move the output, in output units; without it, a test "
        "passes 20 % of the range only where the noise needs it",
    )
    max_duration_s: Positive = Field(description="the longest that a test may take")
    gain: SettingRange | None = Field(None, description="the gain tag's range, as [low, high]")
    integral: SettingRange | None = Field(
        None, description="the integral tag's range, as [low, high]"
    )
    derivative: SettingRange | None = Field(
        None, description="the derivative tag's range, as [low, high]"
    )
    op_noise: Positive | None = Field(
        None,
        description="the output's largest noise, as a standard deviation; "
        "by default 1 % of its range",
    )


class Loop(Section):
    """Holds one control loop: its labels, its PID block, its limits and its tags."""

    description: Annotated[str, label(200)] = Field(
        "", description="what the loop controls, in up to 200 characters"
    )
    units: Annotated[str, label(32)] = Field("", description="PV's units, in up to 32 characters")
    area: Annotated[str, label(100)] = Field(
        "", description="the plant area, in up to 100 characters"
    )
    type: LoopType = Field("other", description="the kind of loop, which picks its default goal")
    master: Text | None = Field(
        None, description="on the slave of a cascade, the name of the loop that sets its setpoint"
    )
    goal: GoalTable | None = Field(
        None, description="a goal table with a kind; by default the goal follows from the type"
    )
    pv_filter_s: float = Field(
        0.0,
        strict=True,
        ge=0,
        description="the time constant of a filter between the process and the block's PV",
    )
    split_range_at: Number | None = Field(
        None, description="on a split range, the output at which the second valve takes over"
    )
    connection: str = Field(description="the name of a [connections.NAME] table")
    profile: Annotated[ProfileSpec, BeforeValidator(as_profile)] = Field(
        description='a shipped profile such as "generic-ideal", or your own .toml file'
    )
    action: ControlAction = Field(
        description='"reverse" if the output falls as PV rises, as on a heater; else "direct"'
    )
    sample_time_s: Positive = Field(description="the seconds between readings")
    pv_range: Span = Field(description="the block's PV scale, as [low, high]")
    op_range: Span = Field(description="the block's output scale, as [low, high]")
    p_on: POn = "error"
    setpoint_weight: FixedWeight = 1.0
    setpoint_filter: SetpointFilter = False
    derivative_on: DerivativeOn = "pv"
    sp_tracking: SpTracking = "optional"
    tracks_in_manual: TracksInManual = True
    leave_cascade: Flag = Field(
        False, description="whether a test may take the loop from cascade to auto and back"
    )
    device_id: DeviceId | None = Field(
        None, description="the loop's Modbus device; by default the connection's"
    )
    decimals: int | None = Field(
        None, strict=True, ge=0, le=9, description="a panel controller's PV decimals; by default 1"
    )
    node_prefix: str | None = Field(
        None, description="the start of each node id, before the profile's member name"
    )
    probation_s: Positive | None = Field(
        None, description="the monitoring period after an apply; by default eight peak times"
    )
    groups: Groups = Field(
        (), description="a list of names; loops that share one are never tested or applied together"
    )
    limits: Limits = Field(description="a limits table with pv, op, max_step and max_duration_s")
    tags: Tags = Field(
        description="a tags table with pv, sp, op, gain, integral, derivative and mode"
    )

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
        """Returns 1 if the output rises with the setpoint, and else -1."""
        return 1.0 if self.action == "reverse" else -1.0


class Site(Section):
    """Holds a whole site file. The loader has already merged `defaults` into each loop."""

    agent: AgentSection = AgentSection()
    server: ServerSection = ServerSection()
    service: ServiceSection = ServiceSection()
    monitor: MonitorSection = MonitorSection()
    http: HttpSection = HttpSection()
    connections: dict[str, Annotated[Connection, WrapValidator(unless_refused_already)]] = Field(
        min_length=1, description="at least one [connections.NAME] table"
    )
    defaults: dict[str, Any] = Field(
        default_factory=dict, exclude=True, description="a [defaults] table with keys of a loop"
    )
    loops: dict[str, Annotated[Loop, WrapValidator(unless_refused_already)]] = Field(
        min_length=1, description="at least one [loops.NAME] table"
    )
