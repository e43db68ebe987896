"""The keys of the site file. A description is the remedy shown when its key is missing or wrong."""

import ipaddress
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from drivers.base import Policy
from drivers.registers import Register, RegisterType, WordOrder


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"{pair[0]:g} is not below {pair[1]:g}. Write it as [low, high]")
    return pair


def _not_negative(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < 0:
        raise ValueError(f"starts at {pair[0]:g}, and no setting is negative. Start it at 0")
    return pair


def _opcua_endpoint(endpoint: str) -> str:
    parts = urlsplit(endpoint)
    if parts.username is not None:
        raise ValueError("holds a login. Remove it; a connection has the keys user and password")
    try:
        port = parts.port
    except ValueError:
        port = None
    if parts.scheme != "opc.tcp" or not parts.hostname or not port:
        raise ValueError(f'"{endpoint}" is no endpoint. Write it as "opc.tcp://HOST:PORT"')
    return endpoint


def _in_any_letter_case(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.strip().casefold() for name in names))


Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(strict=True, gt=0)]
Span = Annotated[tuple[Number, Number], AfterValidator(_rising)]
SettingRange = Annotated[Span, AfterValidator(_not_negative)]
Text = Annotated[str, Field(min_length=1)]
Groups = Annotated[tuple[Text, ...], AfterValidator(_in_any_letter_case)]
Endpoint = Annotated[str, AfterValidator(_opcua_endpoint)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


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


class Secret(Section):
    """Where a secret is. No message may repeat a value from here, in case it is the secret."""

    env: str | None = None
    file: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _names_one_place(cls, given: object) -> object:
        places = list(given.items()) if isinstance(given, dict) else []
        if len(places) != 1 or places[0][0] not in cls.model_fields or not _is_text(places[0][1]):
            raise ValueError(
                'may only say where the secret is. Write { env = "NAME" } or { file = "PATH" }'
            )
        return given


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value)


class OpcUaConnection(Section):
    protocol: Literal["opcua"]
    endpoint: Endpoint = Field(description='the PLC\'s address, as "opc.tcp://HOST:4840"')
    timeout_s: Positive = 2.0
    server_certificate: Text | None = None
    security: Literal[Policy, "none"] | None = None
    certificate: Text | None = None
    private_key: Text | None = None
    user: Text | None = None
    password: Secret | None = None
    user_certificate: Text | None = None
    user_private_key: Text | None = None
    key_password: Secret | None = None


class ModbusTcpConnection(Section):
    protocol: Literal["modbus-tcp"]
    host: str = Field(min_length=1, description="the PLC's host name or IP address, in quotes")
    port: int = Field(502, strict=True, ge=1, le=65535)
    device_id: int = Field(1, strict=True, ge=0, le=255)
    word_order: WordOrder = "big"
    timeout_s: Positive = 2.0


Connection = Annotated[OpcUaConnection | ModbusTcpConnection, Field(discriminator="protocol")]


class RegisterTag(Section):
    address: int = Field(
        alias="register",
        strict=True,
        ge=0,
        le=65534,
        description="the holding register's address on the wire, counted from 0",
    )
    type: RegisterType = Field(description='"float32", "uint16" or "int16"')

    def as_register(self) -> Register:
        return Register(self.address, self.type)


def _tag_kind(value: Any) -> str:
    return "table" if isinstance(value, dict | RegisterTag) else "node id"


_TAG_HELP = 'a node id as "ns=2;s=NAME", or a register as { register = 0, type = "float32" }'
TagAddress = Annotated[
    Annotated[str, Tag("node id")] | Annotated[RegisterTag, Tag("table")], Discriminator(_tag_kind)
]


class Tags(Section):
    pv: TagAddress = Field(description=_TAG_HELP)
    sp: TagAddress = Field(description=_TAG_HELP)
    op: TagAddress = Field(description=_TAG_HELP)
    gain: TagAddress = Field(description=_TAG_HELP)
    integral: TagAddress = Field(description=_TAG_HELP)
    derivative: TagAddress = Field(description=_TAG_HELP)
    manual_op: TagAddress | None = Field(None, description=_TAG_HELP)
    mode: TagAddress = Field(description=_TAG_HELP)
    permissive: TagAddress | None = Field(None, description=_TAG_HELP)
    heartbeat: TagAddress | None = Field(None, description=_TAG_HELP)
    arm: TagAddress | None = Field(None, description=_TAG_HELP)
    setpoint_weight: TagAddress | None = Field(None, description=_TAG_HELP)
    derivative_filter: TagAddress | None = Field(None, description=_TAG_HELP)
    dead_time: TagAddress | None = Field(None, description=_TAG_HELP)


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
    connection: str = Field(description="the name of a [connections.NAME] table, in quotes")
    profile: Literal["generic-ideal"] = Field(description='the kind of PID block: "generic-ideal"')
    action: Literal["reverse", "direct"] = Field(
        description='"reverse" if the output falls as PV rises, as on a heater; else "direct"'
    )
    sample_time_s: Positive = Field(description="the seconds between readings, e.g. 0.5")
    pv_range: Span = Field(description="the block's PV scale, as [low, high]")
    op_range: Span = Field(description="the block's output scale, as [low, high]")
    derivative_on: Literal["pv", "error"] = "pv"
    probation_s: Positive | None = None
    groups: Groups = Field((), description='the names of its interaction groups, as ["reactor"]')
    limits: Limits = Field(description="a limits table with pv, op, max_step and max_duration_s")
    tags: Tags = Field(description="a tags table; `bumpless init` writes an example")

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
    connections: dict[str, Connection] = Field(
        min_length=1, description="at least one [connections.NAME] table"
    )
    loops: dict[str, Loop] = Field(min_length=1, description="at least one [loops.NAME] table")
