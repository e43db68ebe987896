"""Holds the strategy for blocks that take new settings only in manual."""

import itertools
import math
from collections.abc import Iterable, Sequence

from agent.controller.gain_ramp import GainMove
from agent.controller.tags import BUMP, MANUAL_TAGS, TRANSFER_TAGS
from agent.controller.transfer.ports import TagPort, WriteRecord
from agent.controller.transfer.strategy import Transfer

# Of the output's range. A register that is too coarse for the largest nudge gets none.
_NUDGE, _MAX_NUDGE = 0.001, 0.0021


class ManualTransfer(Transfer):
    """Changes settings in manual, at the output that auto left (`changes = "through-manual"`).

    In auto such a block would jump, or would not load them. In manual it resets its integral to
    suit them, so it needs one scan there before it returns.
    """

    side_effect_tags = TRANSFER_TAGS

    def needs_manual(self, tags: Iterable[str]) -> bool:
        return any(tag not in ("sp", *MANUAL_TAGS) for tag in tags)

    async def move_gain(self, port: TagPort, move: GainMove) -> None:
        if port.is_restoring:  # It may have found a mode from which manual cannot be asked for.
            await move.next_samples(move.start)
        await port.write("gain", move.target)

    async def settle_in_manual(self, port: TagPort) -> None:
        """Proves a scan by a nudge of the output and back, since nothing else moves in manual.

        Where a nudge would show nothing, or would be a bump, it waits out the longest scan.
        """
        profile, held = self._profile, port.tags.held["manual_op"]
        nudge = max(_NUDGE * self._op_span, profile.grid("op").step, profile.grid("manual_op").step)
        if port.manual_op_is_the_output or nudge > _MAX_NUDGE * self._op_span:
            await self._until_the_output_follows(port, within=-1.0)
            return
        inwards = math.copysign(nudge, sum(self._loop.limits.op) / 2 - held)
        shown: float | None = math.nan
        for value in (held + inwards, held):
            if self._is_in_our_manual(port):
                await port.write("manual_op", value)
                if shown is not None:
                    shown = await self._until_the_output_follows(port, 0.55 * nudge, unlike=shown)

    async def settle_for_restore(self, port: TagPort, poll_s: float, *, is_urgent: bool) -> None:
        waited_s = 0.0 if is_urgent else -self._kick_s(port)
        while waited_s < 0 and not port.tags.is_operator_owned("mode"):
            await port.next_sample()
            waited_s += poll_s
        if not port.tags.is_operator_owned("mode"):
            await self.settle_in_manual(port)

    def _watch_the_return(self, port: TagPort) -> None:
        """Watches nothing: a block takes its settings in manual because it tracks there."""

    def has_only_held_the_output(self, writes: Sequence[WriteRecord]) -> bool:
        since_the_switch = itertools.takewhile(lambda write: write.tag != "mode", reversed(writes))
        moves = [abs(w.value - w.previous) for w in since_the_switch if w.tag == "manual_op"]
        return max(moves, default=0.0) < BUMP * self._op_span

    def advice(self, tags: Iterable[str]) -> list[str]:
        advice = "Change settings only in manual: in auto, this block would jump."
        return [advice] if self.needs_manual(tags) else []
