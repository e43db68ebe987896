"""Checks how a valve's bands become a verdict, and which figures are reported."""

import pytest

from agent.core.valve import BandEstimate, ValveMeasurement
from agent.presentation.valve import shop_checks, tuning_advice, valve_message

NONE, HIDDEN, FOUND = (
    BandEstimate(0.05, 0, 0.2),
    BandEstimate(0.6, 0, 1.5),
    BandEstimate(3, 2.8, 3.2),
)


@pytest.mark.parametrize(
    ("bands", "verdict", "sizes", "is_precise", "words"),
    [
        ((NONE, NONE, NONE), "good", (0, 0, 0), True, "Backlash is no larger than 0.20 %"),
        ((FOUND, NONE, FOUND), "backlash", (3, 0, 3), True, "3.00 % of the output's range (2.80"),
        ((HIDDEN, FOUND, FOUND), "stiction", (None, 3, 3), False, "no larger than 1.50 %"),
        ((FOUND, FOUND, FOUND), "backlash-and-stiction", (3, 3, 6), True, "sticks, and has"),
        ((HIDDEN, HIDDEN, FOUND), "dead-band", (None, None, 3), False, "add up to 3.00 %"),
        ((NONE, HIDDEN, HIDDEN), "inconclusive", (0, None, None), False, "could be hidden"),
    ],
)
def test_the_verdict_and_its_figures(bands, verdict, sizes, is_precise, words):
    valve = ValveMeasurement.of(bands, 100, 0, ())
    assert (valve.verdict, valve.is_precise) == (verdict, is_precise)
    assert (valve.backlash, valve.stiction, valve.dead_band) == sizes
    assert words in valve_message(valve)
    assert bool(shop_checks(valve)) == (verdict != "good")
    assert ("repaired" in tuning_advice(valve)[-1]) == (FOUND in bands)


def test_a_precise_figure_is_within_the_tolerance_of_both_ends():
    lopsided = BandEstimate(2.02, 2.0, 2.8)
    assert lopsided.is_precise() and 0.8 * 2.8 <= lopsided.size <= 1.2 * 2.0
    assert not BandEstimate(2.5, 2.0, 3.1).is_precise()
