import numpy as np

from agent.signals.saturation import saturated_samples

PV = np.sin(np.linspace(0, 2 * np.pi, 200))
DEMAND = 70 - 45 * PV


def test_an_output_at_its_limit_is_marked_and_a_free_one_is_not():
    assert (saturated_samples(np.minimum(DEMAND, 100), PV) == (DEMAND >= 100)).all()
    assert not saturated_samples(DEMAND, PV).any()


def test_an_output_that_was_put_there_by_hand_is_not_saturated():
    by_hand = {int(np.argmax(DEMAND >= 100))}
    assert not saturated_samples(np.minimum(DEMAND, 100), PV, manual_moves=by_hand).any()


def test_neither_a_relay_nor_the_top_of_a_coarse_output_is_saturated():
    assert not saturated_samples(100.0 * (PV > 0), PV).any()
    assert not saturated_samples(np.round(50 + 10 * PV), PV).any()
