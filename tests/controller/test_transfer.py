"""Checks which transfer strategy each block gets, and the writes that each strategy makes."""

import itertools

import pytest

from agent.controller.profile import Profile
from agent.controller.tags import MANUAL
from agent.controller.transfer.in_auto import ImmediateTransfer, RampedTransfer
from agent.controller.transfer.scaled_output import ScaledOutputTransfer
from agent.controller.transfer.selection import transfer_for
from agent.controller.transfer.through_manual import ManualTransfer
from agent.core.samples import Sample
from tests.harness import heater

KINDS = {
    "generic-ideal": RampedTransfer,
    "rockwell-pide-dependent": ImmediateTransfer,
    "codesys-pid": ManualTransfer,
    "iec-61131": ScaledOutputTransfer,
}


def profile_of(block):
    return Profile(heater(controller={"block": block}).loop())


class GainFrom1To4:
    """Stands in for the port, the tags' state and the move, on a loop with an error of 2."""

    start, target, noise_sd, max_steps = 1.0, 4.0, 0.0, 1000
    is_restoring = False

    def __init__(self, mode):
        self.tags, self.writes = self, []
        self.held = {"gain": 1.0, "manual_op": 40.0, "mode": mode, "sp": 52.0, "pv": 50.0}

    def is_operator_owned(self, tag):
        return False

    async def write(self, tag, value, output=None):
        self.writes.append((value, output))
        self.held[tag] = value

    async def next_samples(self, gain):
        return (Sample(0.0, self.held, {}, self.held),) * 2

    async def write_step(self, step, gain):
        await self.write("gain", step)
        return step


async def gain_writes(block, mode):
    loop = GainFrom1To4(mode)
    await transfer_for(profile_of(block)).move_gain(loop, loop)
    return loop.writes


@pytest.mark.parametrize(("block", "kind"), KINDS.items())
def test_each_kind_of_block_gets_its_strategy(block, kind):
    transfer, in_manual = transfer_for(profile_of(block)), issubclass(kind, ManualTransfer)
    assert type(transfer) is kind
    assert transfer.needs_manual(["sp", "integral"]) == bool(transfer.advice(["gain"])) == in_manual
    assert not transfer.needs_manual(["sp", "mode"]) and not transfer.advice(["sp"])


async def test_a_ramp_moves_the_output_by_under_half_a_percent_at_each_step():
    profile = profile_of("generic-ideal")
    gains = [1.0, *(gain for gain, _ in await gain_writes("generic-ideal", 1.0))]
    moves = [2 * profile.units.kc(b - a) for a, b in itertools.pairwise(gains)]
    assert gains[-1] == 4 and 0 < min(moves) <= max(moves) < 0.005 * profile.loop.op_span


@pytest.mark.parametrize(("block", "mode"), [("rockwell-pide-dependent", 1), ("codesys-pid", 0)])
async def test_a_block_that_would_not_jump_gets_its_gain_in_one_write(block, mode):
    assert await gain_writes(block, mode) == [(4.0, None)]


async def test_a_scaled_output_is_kept_through_every_rung():
    gains, outputs = zip(*await gain_writes("iec-61131", MANUAL), strict=True)
    assert gains[-1] == 4 and set(outputs) == {40}
    assert max(40 * (b / a - 1) for a, b in itertools.pairwise((1.0, *gains))) < 0.5
    transfer = transfer_for(profile_of("iec-61131"))
    assert transfer.encode("gain", 4.0, {}, 40.0) == [("manual_op", 10), ("gain", 4)]
    assert transfer.as_entered({"gain": 4, "manual_op": 40}, 4) == {"gain": 4, "manual_op": 10}
