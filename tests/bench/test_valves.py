"""Checks the valve benchmark's scoring, and the valve tests of the fault campaign."""

from dataclasses import replace

import pytest

from agent.bench.faults.campaign import CampaignTally
from agent.bench.faults.run import all_runs_of, runs_of
from agent.bench.faults.scenario import ALL, VALVE_TEST_EVERY
from agent.bench.valves import TROUBLES, ValveScore, report_of, score_case, valve_case
from agent.cli.valve_test_command import ValveTrouble
from agent.core.results import Result
from agent.core.valve import BandEstimate, ValveMeasurement
from agent.runtime.restore.restore import Restore

BACKLASH_ALONE = valve_case(1)


def test_the_cases_cover_each_process_fault_and_trouble():
    cases = [valve_case(seed) for seed in range(108)]
    valves = [each.plant.valve for each in cases]
    kinds = {
        (case.process, case.trouble, valve.backlash > 0, valve.stiction > 0)
        for case, valve in zip(cases, valves, strict=True)
    }
    assert len(kinds) == 108 and tuple(ValveTrouble) == TROUBLES


@pytest.mark.parametrize(
    ("factors", "counted_as"),
    [
        ((1.1, 1.05, 1.15), "on_target"),
        ((1.3, 1.25, 1.35), "wrong"),
        ((2.5, 1.5, 3.5), "wrong"),
        ((1.5, 0.5, 2.5), "only_a_range"),
    ],
)
def test_how_a_result_is_scored(factors, counted_as):
    band = BandEstimate(*(each * BACKLASH_ALONE.plant.valve.backlash for each in factors))
    valve = ValveMeasurement.of((band, BandEstimate(0, 0, 0.2), band), 100, 0, ())
    report = report_of([ValveScore(BACKLASH_ALONE, Result(valve=valve), 0)])
    assert report.figures["all"][counted_as] == 1
    assert bool(report.misses) == (counted_as != "on_target")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_quiet_cases_are_on_target(seed):
    score = score_case(valve_case(seed))
    assert score.is_on_target, score.result.message
    assert not replace(score, case=valve_case(seed + 1)).is_on_target


@pytest.mark.slow
def test_a_valve_test_is_a_further_run_of_its_seed():
    tuning, valve = (run.scenario for run in all_runs_of(VALVE_TEST_EVERY))
    assert tuning == runs_of(VALVE_TEST_EVERY)[0].scenario
    assert (tuning.tests_the_valve, valve.method) == (False, "valve-test")


def tally_of(seeds, block):
    tally = CampaignTally()
    tally.add(run for seed in seeds for run in runs_of(seed, block, tests_the_valve=True))
    return tally


@pytest.mark.slow
@pytest.mark.parametrize("block", ["generic-ideal", ALL])
def test_a_valve_test_keeps_the_promises_under_faults(block):
    tally = tally_of(range(1, 16), block)
    assert not tally.broken, "\n".join(tally.broken)
    assert tally.methods == {"valve-test": 15} and len(tally.faults) > 4


@pytest.mark.slow
def test_the_checker_catches_a_valve_test_that_is_not_restored(monkeypatch):
    monkeypatch.setattr(Restore, "_needs_no_restore", lambda *_: True)
    assert tally_of(range(1, 6), "generic-ideal").broken
