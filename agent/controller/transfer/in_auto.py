"""Holds the strategies for blocks that take new settings in auto."""

from agent.controller.gain_ramp import GainMove, ramp_gain
from agent.controller.transfer.ports import TagPort
from agent.controller.transfer.strategy import Transfer


class RampedTransfer(Transfer):
    """Ramps the gain of a block whose P term jumps with it (`changes = "ramp"`)."""

    gain_moves_the_output = True

    async def move_gain(self, port: TagPort, move: GainMove) -> None:
        await ramp_gain(self._profile, move)
        await port.write("gain", move.target)


class ImmediateTransfer(Transfer):
    """Sets the gain of a velocity-form block in one write (`changes = "at-once"`)."""

    async def move_gain(self, port: TagPort, move: GainMove) -> None:
        await move.next_samples(move.start)
        await port.write("gain", move.target)
