"""Tests raising a move until PV responds, on a plant that ignores moves below a dead band."""

import pytest

from agent.core.reasons import Stop
from agent.experiments.escalation import Escalation, no_response
from tests.harness import heater

MAX_MOVE = 8


class DeadBand:
    def __init__(self, band):
        self.loop, self.now_s = heater().loop(), 0.0
        self.band, self.move, self.enlarged_s = band, 1, []

    async def has_responded(self):
        self.now_s += 1
        return self.move > self.band

    async def enlarge(self):
        if self.move >= MAX_MOVE:
            return False
        self.move *= 2
        self.enlarged_s.append(self.now_s)
        return True

    async def run(self):
        escalation = Escalation(self, 0.0, 10.0, wait_growth=2.0)
        await escalation.run(
            self.has_responded, self.enlarge, lambda: no_response(self.move, escalation.waited_s)
        )


@pytest.mark.parametrize(("band", "enlarged_s"), [(0, []), (3, [11, 32])])
async def test_the_move_grows_after_ever_longer_waits_and_no_further_than_needed(band, enlarged_s):
    plant = DeadBand(band)
    await plant.run()
    assert plant.enlarged_s == enlarged_s


async def test_the_largest_move_gets_a_tenth_of_the_allowed_duration():
    with pytest.raises(Stop, match="move of 8 within 181 s") as stopped:
        await DeadBand(100).run()
    assert stopped.value.reason == "no-response"
