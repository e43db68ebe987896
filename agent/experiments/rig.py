"""All that an experiment can see and do."""

from array import array
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, TypeVarTuple

import numpy as np

from agent.controller.profile import Profile
from agent.site.schema import Loop
from agent.tuning.control_law import unseen_hold_s
from agent.tuning.series import Array
from agent.tuning.settings import Settings

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_SAMPLES_FOR_A_SCAN = 1000


@dataclass(frozen=True)
class Stretch:
    """A copy of part of the trace, safe to hand to another thread."""

    time_s: Array
    pv: Array
    sp: Array
    op: Array


@dataclass
class Trace:
    """Every sample that passed the supervisor, timed from the start of the run."""

    time_s: "array[float]" = field(default_factory=lambda: array("d"))
    pv: "array[float]" = field(default_factory=lambda: array("d"))
    sp: "array[float]" = field(default_factory=lambda: array("d"))
    op: "array[float]" = field(default_factory=lambda: array("d"))
    spikes: list[tuple[float, float]] = field(default_factory=list)
    """When a sample was left out as a spike, and how far the block kicked its output in answer."""

    def append(self, time_s: float, pv: float, sp: float, op: float) -> None:
        self.time_s.append(time_s)
        self.pv.append(pv)
        self.sp.append(sp)
        self.op.append(op)

    def since(self, time_s: float, at_least: int = 1) -> Stretch:
        end = len(self.op)  # Filled last, so a display's thread sees whole samples only.
        return self.part(max(min(bisect_left(self.time_s, time_s), end - at_least), 0), end)

    def part(self, first: int, end: int) -> Stretch:
        columns = (self.time_s, self.pv, self.sp, self.op)
        return Stretch(*(np.array(column[first:end]) for column in columns))


class Rig(Protocol):
    """Any call that waits may never return: the runner ends an experiment by cancelling it."""

    @property
    def loop(self) -> Loop: ...

    @property
    def profile(self) -> Profile: ...

    @property
    def trace(self) -> Trace: ...

    @property
    def now_s(self) -> float:
        """Seconds since the start of the run."""

    @property
    def setpoint(self) -> float:
        """As the controller holds it."""

    @property
    def settings(self) -> Settings:
        """As the controller holds them."""

    @property
    def in_manual(self) -> bool: ...

    @property
    def scans_faster(self) -> bool:
        """Whether the block was seen to pass a manual output on long before the next sample."""

    @property
    def sp_tracks(self) -> bool:
        """Whether the setpoint is known to follow PV in manual."""

    async def next_sample(self) -> None:
        """Wait until the trace has grown."""

    async def set_setpoint(self, value: float) -> None: ...

    async def set_settings(self, settings: Settings, noise_sd: float) -> None:
        """Without a bump, which can take many samples while there is a control error."""

    async def set_output(self, value: float, *, at_rest: bool = False) -> None:
        """Goes to manual first, without a bump. `at_rest`: it would hold PV where it was found."""

    async def to_auto(self) -> None: ...

    async def compute(self, function: Callable[[*Ts], T], *args: *Ts) -> T:
        """Run maths while sampling and supervision go on, perhaps in another process."""

    def announce(self, phase: str) -> None: ...


async def wait(rig: Rig, duration_s: float) -> None:
    until_s = rig.now_s + duration_s
    while rig.now_s < until_s:
        await rig.next_sample()


def switch_delay_s(rig: Rig) -> float:
    """What a model of output steps lacks of the delay that the controller has to live with.

    That is half a scan for the hold. But a faster block acts on a step a sample before it shows.
    """
    return rig.loop.sample_time_s * (1.0 if rig.scans_faster else 0.5)


def hold_delay_s(rig: Rig) -> float:
    """The same for a model of a loop in auto. A block may hold its output for several samples."""
    recent = rig.trace.since(rig.now_s, at_least=_SAMPLES_FOR_A_SCAN)
    return (rig.loop.sample_time_s + unseen_hold_s(recent.time_s, recent.op, recent.pv)) / 2


def time_left_s(rig: Rig) -> float:
    return rig.loop.limits.max_duration_s - rig.now_s
