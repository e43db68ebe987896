"""Defines the rig: all that an experiment can see and do."""

from collections.abc import Callable
from typing import Protocol, TypeVar, TypeVarTuple

from agent.controller.profile import Profile
from agent.controller.transfer.strategy import Transfer
from agent.core.samples import Trace
from agent.lti.settings import Settings
from agent.presentation.settings import block_name, block_unit, setting_figure
from agent.signals.resolution import unseen_hold_s
from agent.site.schema import Loop

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_SCAN_ESTIMATE_SAMPLES = 1000


class Rig(Protocol):
    """Gives an experiment the supervised samples of one loop, and the writes that it may make.

    Any call that waits may never return: the runner ends an experiment by cancelling it.
    """

    @property
    def loop(self) -> Loop: ...

    @property
    def profile(self) -> Profile: ...

    @property
    def transfer(self) -> Transfer: ...

    @property
    def trace(self) -> Trace: ...

    @property
    def now_s(self) -> float:
        """Returns the time since the start of the run."""

    @property
    def setpoint(self) -> float:
        """Returns the setpoint as the controller holds it."""

    @property
    def settings(self) -> Settings:
        """Returns the settings as the controller holds them."""

    @property
    def in_manual(self) -> bool: ...

    @property
    def scans_faster(self) -> bool:
        """Tells whether the block was seen to pass a manual output on well within a sample."""

    @property
    def sp_tracks(self) -> bool:
        """Tells whether the setpoint is known to follow PV in manual."""

    @property
    def original_op(self) -> float | None:
        """Returns the output that max_op_move counts from, while it is enforced."""

    def bound_output(self, original_op: float | None) -> None:
        """Stops the run from now on if the output goes beyond max_op_move of this. None ends it."""

    async def next_sample(self) -> None:
        """Waits until the trace has grown."""

    async def set_setpoint(self, value: float) -> None: ...

    async def set_settings(self, settings: Settings, noise_sd: float) -> None:
        """Changes the settings without a bump, which can take many samples under an error."""

    async def set_output(self, value: float, *, at_rest: bool = False) -> None:
        """Sets the output, going to manual first without a bump.

        `at_rest` says that this value would hold PV where it was found.
        """

    async def to_auto(self) -> None: ...

    async def compute(self, function: Callable[[*Ts], T], *args: *Ts) -> T:
        """Runs maths while sampling and supervision go on, perhaps in another process.

        So the function, its arguments and its result must be picklable.
        """

    def announce(self, phase: str) -> None: ...


async def wait(rig: Rig, duration_s: float) -> None:
    until_s = rig.now_s + duration_s
    while rig.now_s < until_s:
        await rig.next_sample()


def switch_delay_s(rig: Rig) -> float:
    """Returns the delay that the controller sees and a model of manual output steps does not.

    That is half a scan for the hold. But a faster block acts on a step a sample before it shows.
    """
    return rig.loop.sample_time_s * (1.0 if rig.scans_faster else 0.5)


def hold_delay_s(rig: Rig) -> float:
    """Returns the same for a model of a loop in auto, whose output may hold for several samples."""
    recent = rig.trace.since(rig.now_s, at_least=_SCAN_ESTIMATE_SAMPLES)
    return (rig.loop.sample_time_s + unseen_hold_s(recent.time_s, recent.op, recent.pv)) / 2


def gain_text(rig: Rig, kc: float) -> str:
    """Returns an ideal-form gain as the operator sees it in the block, as in "GAIN 1.2"."""
    spec, native = rig.profile.spec, rig.profile.units.gain(kc)
    return f"{block_name('gain', spec)} {setting_figure(native)} {block_unit('gain', spec)}".strip()


def time_left_s(rig: Rig) -> float:
    return rig.loop.limits.max_duration_s - rig.now_s
