"""All that an experiment can see and do."""

from collections.abc import Callable
from typing import Protocol, TypeVar, TypeVarTuple

from agent.controller.profile import Profile
from agent.core.samples import Trace
from agent.lti.settings import Settings
from agent.signals.controller_estimation import unseen_hold_s
from agent.site.schema import Loop

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_SAMPLES_FOR_A_SCAN = 1000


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
