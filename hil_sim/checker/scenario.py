"""Defines what the checker is given beside the PLC, and what it finds."""

from dataclasses import dataclass, field
from typing import Literal

from hil_sim.blocks.base import Ideal
from hil_sim.plc import OPTION_TAGS

CommandName = Literal["tune", "apply", "verify", "rollback", "recover", "absence"]

SETTINGS = ("gain", "integral", "derivative", *OPTION_TAGS, "integral_hold", "derivative_enable")
MANUAL_TAGS = ("manual_op", "mode")
RESTORED_TAGS = ("sp", *SETTINGS, "bias", *MANUAL_TAGS)
HANDSHAKES = ("mode_request", "mode_activate", "settings_not_in_effect", "write_enable", "ram_mode")
"""They move nothing by themselves, and must end as they were found."""


@dataclass(frozen=True)
class Terms:
    """Holds what the site file and the jobs' endings allow."""

    pv: tuple[float, float]
    op: tuple[float, float]
    max_step: float
    max_duration_s: float
    sample_time_s: float
    watchdog: bool
    late_write_s: float
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Of the settings that have one, in the block's units."""
    runaways_s: tuple[tuple[float, float], ...] = ()
    """From when to when a job ran that stopped for a PV that was running away."""


@dataclass(frozen=True)
class Job:
    """Records a command as its user saw it. In an `absence`, no agent runs."""

    command: CommandName
    traffic: range
    """Its part of the PLC's traffic log."""
    outcome: str | None = None
    """None if the process died."""
    native: dict[str, float] | None = None
    """The settings that it offered, or was asked to write, or says that it wrote."""
    had_a_disk: bool = True
    drives_the_output: bool = False
    """Whether its method is one that may go to manual."""
    settings: Ideal | None = None
    """The same as `native`, in the ideal form."""
    filter_n: float | None = None
    in_effect: Ideal | None = None
    """What the block works with from its first scan after the job."""
    ended_with_a_disk: bool = True
    reason: str | None = None
    to_check: tuple[str, ...] = ()
    """The tags that it asked to have checked by hand."""
    told_of_a_jump: bool = False
    """Whether it said that the block does not track in manual."""


def last_to_write(jobs: list[Job]) -> Job:
    """Returns the last command that was not turned away as busy."""
    commands = [job for job in jobs if job.command != "absence"]
    return next((job for job in reversed(commands) if job.reason != "busy"), commands[-1])


@dataclass
class CheckerFindings:
    """Collects the broken promises, the excused cases and the reaction times of a run."""

    broken: list[str] = field(default_factory=list)
    excused: list[str] = field(default_factory=list)
    """Each is one of the cases that docs/explanation/safety.md lists as not covered."""
    reactions_s: list[float] = field(default_factory=list)
    """From a reading past a limit to the next write, less one sample time."""

    def breaks(self, promise: int, time_s: float, text: str) -> None:
        self.broken.append(f"promise {promise}, at {time_s:.2f} s: {text}")
