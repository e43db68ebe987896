"""Defines the transfer strategy: how a block's settings and mode are changed without a bump.

The base class describes the plainest block. It takes settings in auto, each value has a tag of its
own, and it goes on in auto from its manual output. A subclass overrides only what differs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

from agent.controller.gain_ramp import GainMove
from agent.controller.profile import Profile
from agent.controller.rounding import is_rounding_of
from agent.controller.tags import MANUAL
from agent.controller.transfer.ports import TagPort, WriteRecord
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.samples import Sample, Stretch, Values

# These three are shares of the output's range.
_NO_BUMP = 0.001
_GLIDE_STEP = 0.0038
_FOLLOWED_WITHIN = 0.005
_KICK_TIME_CONSTANTS = 6


class Transfer(ABC):
    """Changes one kind of block without a bump. It keeps no state of a run."""

    side_effect_tags: tuple[str, ...] = ()
    """The tags that a change of settings may move as well, whose originals must be journalled."""
    gain_moves_the_output = False
    """Whether a new gain acts on the present error. If not, the block shifts its bias to suit."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._loop = profile, profile.loop
        self._op_span = profile.loop.op_span

    # Changing settings

    def needs_manual(self, tags: Iterable[str]) -> bool:
        """Returns whether the loop must be in manual while these tags are changed."""
        return False

    @abstractmethod
    async def move_gain(self, port: TagPort, move: GainMove) -> None:
        """Takes the gain tag to `move.target` without a bump."""

    def preloads_for_p_only(self, held: Values, recent: Stretch, sp: float) -> dict[str, float]:
        """Returns the values that keep the output where it is once the integral is off.

        On panel controllers a bias takes the integral's place. Raises Stop if it is out of range.
        """
        profile = self._profile
        if profile.spec.integral.off != "bias":
            return {}
        p_terms = self._loop.action_sign * profile.from_native(held).kc * (sp - recent.pv)
        bias, (low, high) = float((recent.op - p_terms).mean()), profile.native_range("bias")
        if not low <= bias <= high:
            raise Stop(
                Reason.NO_ROOM,
                f"without its integral the block would need a bias of {bias:.4g}. Its range and "
                f"the output's limits allow [{low:g}, {high:g}].",
                f"Test at another operating point, or use {Option('method', 'step')}.",
            )
        return {"bias": bias}

    # Going to manual and back

    async def enter_manual(self, port: TagPort, op: float) -> None:
        """Puts the loop in manual at `op`, which is the output of this moment."""
        tags = port.tags
        if tags.manual_op_follows or abs(tags.held["manual_op"] - op) < _NO_BUMP * self._op_span:
            port.adopt("manual_op")
        else:
            await port.write("manual_op", op)
        await port.write("mode", MANUAL)

    async def glide_to(self, port: TagPort, op: float, *, is_urgent: Callable[[], bool]) -> None:
        """Moves the manual output to `op` in steps that are no bump, one for each scan."""
        held, count = port.tags.held, self._profile.grid("manual_op").step
        step = max(_GLIDE_STEP * self._op_span - count / 2, count)
        distance = min(abs(op - held["manual_op"]), self._op_span)
        for steps_left in range(math.ceil(distance / step), 1, -1):
            if is_urgent() or not self._is_in_our_manual(port):
                break
            now = held["manual_op"]
            await port.write("manual_op", now + (op - now) / steps_left)
            await self._until_the_output_follows(port, _GLIDE_STEP * self._op_span / 4)
        if self._is_in_our_manual(port):
            await port.write("manual_op", op)

    async def settle_in_manual(self, port: TagPort) -> None:
        """Waits until the block has scanned in manual with the values that it will have in auto."""
        await port.next_sample()
        await port.next_sample()

    async def settle_for_restore(self, port: TagPort, poll_s: float, *, is_urgent: bool) -> None:
        """Does the same in a restore, which also waits out the setpoint's derivative kick."""
        if port.tags.unscanned_tags <= {"mode"}:
            return
        waited_s = 0.0 if is_urgent else -self._kick_s(port)
        while waited_s < port.max_scan_s and not port.tags.is_operator_owned("mode"):
            sample, waited_s = await port.next_sample(), waited_s + poll_s
            follows = abs(sample["op"] - sample["manual_op"]) <= _FOLLOWED_WITHIN * self._op_span
            if (follows or is_urgent) and waited_s > 1.5 * self._loop.sample_time_s:
                return

    async def leave_manual(self, port: TagPort, mode: float) -> None:
        """Switches to auto or cascade, with what the block tracked in manual journalled first."""
        for tag in port.tags.tracked_in_manual:
            port.adopt(tag)
        self._watch_the_return(port)
        await port.write("mode", mode)

    def _watch_the_return(self, port: TagPort) -> None:
        port.watch_the_return()

    def _kick_s(self, port: TagPort) -> float:
        """Returns how long derivative action goes on answering the setpoint's return."""
        if "sp" not in port.tags.touched or self._loop.derivative_on != "error":
            return 0.0
        settings = self._profile.from_native(port.tags.held)
        time_constant_s = settings.td_s / settings.n + self._loop.sample_time_s / 2
        return _KICK_TIME_CONSTANTS * time_constant_s * (settings.td_s > 0)

    @staticmethod
    def _is_in_our_manual(port: TagPort) -> bool:
        return port.tags.held["mode"] == MANUAL and not port.tags.is_operator_owned("mode")

    async def _until_the_output_follows(
        self, port: TagPort, within: float, unlike: float = math.nan
    ) -> float | None:
        """Returns the output once it is at its manual value, or None if that takes over a scan."""
        started_s = (sample := await port.next_sample()).time_s
        while (
            abs(sample["op"] - sample["manual_op"]) > within
            or sample["op"] == unlike
            or sample.faults.keys() - {"pv"}
        ):
            if sample.time_s - started_s >= port.max_scan_s or not self._is_in_our_manual(port):
                return None
            sample = await port.next_sample()
        return sample["op"]

    # Values on the wire

    def factors_of(self, tag: str) -> tuple[str, ...]:
        """Returns the block's tags whose product is the value that the runtime knows as `tag`."""
        return (tag,)

    def decode(self, values: dict[str, float]) -> dict[str, float]:
        """Returns the tags' readings as the runtime knows them."""
        return values

    def encode(self, tag: str, value: float, now: Values, output: float) -> list[tuple[str, float]]:
        """Returns the writes that set a value. `output` is the manual output to keep."""
        return [(tag, value)]

    def side_effects_of(self, tag: str) -> tuple[str, ...]:
        """Returns the other tags that a write of this one also sends."""
        return ()

    def on_grid(self, tag: str, value: float, within: tuple[float, float]) -> float:
        """Returns the nearest value that the tag can hold."""
        return self._profile.grid(tag).nearest(value, within)

    def is_rounding_of(self, tag: str, wanted: float, found: float, now: Sample | None) -> bool:
        """Returns whether a block that was sent `wanted` could be holding it as `found`."""
        return is_rounding_of(self._profile, tag, wanted, found)

    # Explaining a reading

    def start_of_move(self, write: WriteRecord, target: float) -> float:
        """Returns where the move that ends with this write began. A limit lies between the two."""
        return write.previous

    def has_moved_manual_op(
        self, sample: Sample, last: Sample | None, writes: Sequence[WriteRecord], kept: float
    ) -> bool:
        """Returns whether a change of settings explains a new manual output, which was `kept`."""
        return False

    def displaced_output(self, writes: Sequence[WriteRecord], now: float) -> float | None:
        """Returns our last manual output, if someone else's settings have moved it to `now`."""
        return None

    def has_only_held_the_output(self, writes: Sequence[WriteRecord]) -> bool:
        """Returns whether a journal shows a stay in manual for the settings' sake alone."""
        return False

    # Restoring by hand

    def as_entered(self, values: Values, gain: float) -> dict[str, float]:
        """Returns values as a person must type them into the block, beside that gain."""
        return dict(values)

    def advice(self, tags: Iterable[str]) -> list[str]:
        """Returns what a person must know to put these tags back without a bump."""
        return []
