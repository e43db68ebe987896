"""Defines what passes between the service and its monitoring process."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from agent.controller.block import Block
from agent.controller.tags import AUTO, CASCADE
from agent.monitoring.findings import LoopHealth, SharedOscillation
from agent.monitoring.recording import LoopFacts
from agent.service.monitor.comparison import BeforeAndAfter
from agent.service.site_facts import facts_of
from agent.site.schema import MonitorSection

FIELDS = 6
"""Of a sample in a batch: the loop's number, seconds into the batch, PV, SP, output and mode."""


@dataclass(frozen=True)
class MonitoredLoop:
    """Holds what monitoring needs to know of a loop."""

    name: str
    facts: LoopFacts
    normal_modes: tuple[float, ...]
    groups: frozenset[str]
    """A job on one loop of a group or a cascade disturbs the others."""
    max_test_s: float

    @classmethod
    def of(cls, block: Block, groups: Iterable[str]) -> "MonitoredLoop":
        loop, cascade = block.loop, block.loop.profile.modes.get("cascade")
        shows_cascade = cascade and all(tag in block.addresses for tag in cascade.state)
        modes = (CASCADE,) if loop.master and shows_cascade else (AUTO, CASCADE)
        return cls(
            block.name,
            facts_of(block.name, loop),
            modes,
            frozenset(groups),
            loop.limits.max_duration_s,
        )


@dataclass(frozen=True)
class MonitorPlan:
    """Holds all that a new monitoring process needs."""

    state_dir: Path
    keys: MonitorSection
    poll_s: float
    loops: tuple[MonitoredLoop, ...]
    token: str = field(default_factory=secrets.token_hex)
    """Tells this service's plan from an equal one before it."""


@dataclass(frozen=True)
class SampleBatch:
    """Holds all loops' samples between two times since 1970, as 32-bit floats."""

    start_s: float
    end_s: float
    samples: bytes = field(repr=False)


@dataclass(frozen=True)
class AssessedLoop:
    """Holds a loop's health as ranked, without its cycle's samples."""

    health: LoopHealth
    at_s: float
    """When it was assessed, since 1970."""


@dataclass(frozen=True)
class WatchAlert:
    """Tells of trouble after an apply."""

    loop: str
    run: str
    change: int
    kind: str
    message: str


@dataclass
class MonitorNews:
    """Holds what has changed since the monitoring process last answered."""

    assessed: dict[str, AssessedLoop] = field(default_factory=dict)
    order: tuple[str, ...] | None = None
    """The loops, worst first, if they were ranked again."""
    oscillations: tuple[SharedOscillation, ...] = ()
    comparisons: dict[str, BeforeAndAfter | None] = field(default_factory=dict)
    alerts: list[WatchAlert] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """For the log, which only the service can write."""
    assessments: int = 0
    history_bytes: int = 0
    cpu_s: float = 0.0
    has_more: bool = False
