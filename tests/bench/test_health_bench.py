"""The judge of the assessment: its truths, and how it scores."""

from dataclasses import replace

import numpy as np
import pytest

from agent.bench.health import cases, conditions, healthy
from agent.bench.health.scanning import scan_through
from agent.bench.health.scenario import Logging
from agent.bench.health.score import LoopScore, report_of, score_unit
from agent.monitoring.findings import FindingKind as Kind
from agent.monitoring.findings import Ranking, SharedOscillation
from hil_sim.plant.field import SlidingValve

SHORT = Logging(1.0, 1, 1500)


def test_a_sliding_valve_needs_its_band_to_reverse_and_its_jump_to_go_on():
    valve = SlidingValve(band=4.0, jump=1.0, position=50.0)
    demands = [52.4, 52.6, 55.0, 55.0, 55.9, 56.1, 52.2, 52.0]
    positions = [50.0, 51.1, 53.5, 53.5, 53.5, 54.6, 54.6, 53.5]
    assert [valve.move(each) for each in demands] == pytest.approx(positions)


@pytest.mark.parametrize("loop_type", ["flow", "pressure", "level"])
def test_the_gain_margin_is_where_the_simulated_loop_goes_unstable(loop_type):
    loop = healthy.healthy_loop(np.random.default_rng(3), loop_type, SHORT)
    loop = replace(loop, valve=loop.valve.model_copy(update={"rangeability": None}))
    assert loop.ms <= healthy.MAX_HEALTHY_MS
    below, above = (
        scan_through(replace(loop, settings=replace(loop.settings, kc=kc)))[0]
        for kc in loop.settings.kc * loop.gain_margin * np.array([0.75, 1.25])
    )
    assert below.share_saturated == 0 < above.share_saturated


def test_a_sound_valve_does_not_pass_for_a_sticking_one():
    draw = np.random.default_rng(1)
    loop = healthy.healthy_loop(draw, "flow", SHORT)
    assert not conditions.sticks_and_slips(scan_through(loop)[0])


@pytest.mark.slow
def test_every_condition_is_drawn_and_a_seed_repeats():
    drawn = [cases.draw_loop(2, index) for index in range(25)]
    assert {each.fault for each in drawn} == set(conditions.CONDITIONS)
    assert all(1400 < len(each.recording.pv) <= 8640 for each in drawn)
    np.testing.assert_array_equal(cases.draw_loop(2, 0).recording.pv, drawn[0].recording.pv)


@pytest.mark.slow
def test_a_unit_is_on_one_clock_and_its_source_is_among_the_coupled_loops():
    unit = cases.draw_unit(1, 0)
    names = [each.name for each in unit.recordings]
    assert unit.source in unit.coupled < set(names) and len(set(names)) == len(names)
    assert 3 <= len(unit.coupled) <= 8
    assert len({np.median(np.diff(each.time_s)) for each in unit.recordings}) == 1


def scored(fault, *found):
    return LoopScore("FIC1", "flow", fault, frozenset(found), is_unknown=False)


def test_naming_every_cause_at_once_is_not_right():
    assert scored(Kind.STICTION, Kind.STICTION, Kind.OSCILLATION).is_right
    assert not scored(Kind.TOO_MUCH_RESET, Kind.TOO_MUCH_RESET, Kind.AGGRESSIVE).is_right
    assert not scored(None, Kind.VALVE_TRAVEL).is_right


def test_each_target_is_met_at_its_limit_and_missed_past_it():
    def missed(alarms, mistaken):
        loops = [scored(None, Kind.SLUGGISH)] * alarms + [scored(None)] * (100 - alarms)
        load = Kind.EXTERNAL_OSCILLATION
        loops += [scored(load, Kind.STICTION)] * mistaken + [scored(load, load)] * (100 - mistaken)
        return [line.split()[0] for line in report_of(loops, []).missed]

    assert missed(3, 5) == []
    assert missed(4, 6) == ["healthy_with_a_finding", "load_taken_for_stiction"]
    assert missed(0, 11) == ["named_external_oscillation", "load_taken_for_stiction"]


def test_the_source_must_be_named_in_the_group_that_holds_most_of_the_coupled_loops():
    unit = cases.UnitCase((), "A", Kind.STICTION, frozenset("ABCD"), 60.0, "flow")

    def score(*groups):
        shared = tuple(SharedOscillation(60.0, tuple(each), each[0], "") for each in groups)
        return score_unit(unit, Ranking((), shared))

    assert score("ABCX").is_right and score("ABCX").strangers == 1
    assert not score("AX", "BCD").is_right and not score().is_right
