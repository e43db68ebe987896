"""Checks the optimiser against the best known PIs, and predictions against python-control."""

import itertools
import math
from dataclasses import replace

import control
import numpy as np
import pytest

from agent.core.abilities import Ranges
from agent.core.comparison import compared
from agent.lti.model import Model
from agent.lti.noise import output_noise
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from agent.tuning.optimiser import setpoint_weight
from agent.tuning.robust import Constraints, UncertainModel, cost_of_uncertainty, optimum, reachable
from hil_sim.blocks.generic_ideal import GenericIdealBlock
from hil_sim.plant.benchmark import benchmark_plants
from hil_sim.plant.process import Plant
from hil_sim.spec import ControllerSpec

PLANTS = {each.name: each for each in benchmark_plants()}
HEATER = Model((3.5,), (23.0, 1.0), 3.125)
UNSTABLE = Model((1.0,), (5.0, -1.0), 1.05)


def scanned(name):
    spec, scan_s = PLANTS[name].plant, PLANTS[name].starts["fair"].scan_s
    return Model(spec.num, spec.den, spec.delay_s).sampled_every(scan_s), scan_s


def on(plant, settings):
    return predict(plant, settings, 0.0, 0.1)


def in_python_control(plant, settings):
    s = control.tf("s")
    lead = settings.td_s * s / (1 + settings.td_s * s / settings.n)
    return control.tf(plant.num, plant.den), settings.kc * (1 + 1 / (settings.ti_s * s) + lead)


def test_it_matches_the_best_pi_of_all_64_plants():
    assert len(PLANTS) == 64
    for name, each in PLANTS.items():
        plant, _ = scanned(name)
        predicted = on(plant, optimum(UncertainModel(plant), Constraints(1.6)).settings)
        assert predicted.iae == pytest.approx(each.best_iae, rel=0.02), name
        assert predicted.peak < 1.605, name


@pytest.mark.slow
@pytest.mark.parametrize("td_of_ti", [0.0, 0.1])
def test_the_margins_agree_with_python_control(td_of_ti):
    for name, each in PLANTS.items():
        (plant, _), start = scanned(name), each.starts["fair"]
        settings = Settings(start.kc, start.ti_s, td_of_ti * start.ti_s)
        omega = 2 * math.pi / each.period_s * np.geomspace(0.003, 40, 1500)
        theirs, controller = in_python_control(plant, settings)
        loop = (theirs * controller)(1j * omega) * np.exp(-1j * omega * plant.delay_s)
        gains, phases, nearest, _, crossovers, _ = control.stability_margins(
            control.frd(loop, omega), returnall=True
        )
        ours = on(plant, settings)
        assert ours.gain_margin == pytest.approx(gains[gains > 1].min(), rel=0.005), name
        assert ours.phase_margin_deg == pytest.approx((phases % 360).min(), abs=0.1), name
        delay_margin_s = (np.radians(phases % 360) / crossovers).min()
        assert ours.delay_margin_s == pytest.approx(delay_margin_s, rel=0.005), name
        assert ours.ms == pytest.approx(1 / nearest.min(), rel=0.005), name


@pytest.mark.slow_except("inverse-2-ringing")
@pytest.mark.parametrize("start", ["sluggish", "ringing"])
@pytest.mark.parametrize("name", ["lags-4", "inverse-2", "integrator-delay", "air-heater"])
def test_the_iae_agrees_with_a_simulation_in_python_control(name, start):
    (plant, _), own = scanned(name), PLANTS[name].starts[start]
    settings = Settings(own.kc, own.ti_s)
    theirs, controller = in_python_control(plant, settings)
    delayed = control.ss(theirs) * control.ss(control.tf(*control.pade(plant.delay_s, 6)))
    time_s = np.linspace(0, 60 * PLANTS[name].period_s, 6000)
    errors = control.step_response(control.feedback(delayed, controller), time_s).outputs
    assert on(plant, settings).iae == pytest.approx(np.trapezoid(abs(errors), time_s), rel=0.01)


def simulated(name, settings, scans, load=0.0, sp=50.0):
    each = PLANTS[name]
    scan_s = each.starts["fair"].scan_s
    start = ControllerSpec(
        scan_s=scan_s,
        kc=settings.kc,
        ti_s=settings.ti_s,
        td_s=settings.td_s,
        setpoint_weight=settings.b,
        dead_time_s=settings.dead_time_s,
    )
    block, plant, pv = GenericIdealBlock.of(start, reverse=True), Plant(each.plant, scan_s), [0.0]
    block.sp = sp
    for _ in range(scans):
        pv.append(plant.step(block.scan(50 + pv[-1]) - 50 + load))
    return np.array(pv)


def test_pid_beats_pi_and_does_on_the_simulator_what_was_predicted():
    plant, scan_s = scanned("lags-4")
    pi, pid = (
        optimum(UncertainModel(plant), Constraints(1.6, filters=each)) for each in ((), (10.0,))
    )
    assert pid.cost < 0.65 * pi.cost and on(plant, pid.settings).peak < 1.605
    errors = simulated("lags-4", pid.settings, 1500, load=1.0)
    assert np.abs(errors).sum() * scan_s == pytest.approx(pid.cost, rel=0.04)


def test_the_iae_of_a_predictive_pi():
    plant, scan_s = scanned("double-lag-0.3")
    ppi = Settings(1.0, 0.6, dead_time_s=16 * scan_s)
    errors = simulated("double-lag-0.3", ppi, 1500, load=1.0)
    assert np.abs(errors).sum() * scan_s == pytest.approx(on(plant, ppi).iae, rel=0.04)


def test_no_pid_on_a_grid_is_better():
    plant, _ = scanned("double-lag-2")
    best = optimum(UncertainModel(plant), Constraints(1.6, filters=(10.0,)))
    own, grid = best.settings, itertools.product((0.9, 0.97, 1.03, 1.1), repeat=3)
    near = [on(plant, Settings(kc * own.kc, ti * own.ti_s, td * own.td_s)) for kc, ti, td in grid]
    assert min(each.iae for each in near if each.peak <= 1.6) > 0.99 * best.cost


def test_the_output_noise_is_what_the_block_makes_and_keeps_to_its_bound():
    goal = Constraints(1.6, filters=(10.0,), max_noise=4.0, scan_s=0.25)
    bounded = optimum(UncertainModel(HEATER), goal).settings
    free = optimum(UncertainModel(HEATER), replace(goal, max_noise=math.inf)).settings
    assert bounded.td_s > 0 and output_noise(bounded, 0.25) <= 4.0001 < output_noise(free, 0.25)
    start = ControllerSpec(scan_s=0.25, kc=bounded.kc, ti_s=0, td_s=bounded.td_s)
    block, noise = GenericIdealBlock.of(start, reverse=True), np.random.default_rng(0).normal
    outputs = [block.scan(50 + each) for each in noise(size=5000)]
    assert np.std(outputs) == pytest.approx(output_noise(bounded, 0.25), rel=0.04)


def test_the_setpoint_weight_takes_the_overshoot_away():
    plant, _ = scanned("integrator-delay")
    plain = optimum(UncertainModel(plant), Constraints(1.6)).settings
    weighted = replace(plain, b=setpoint_weight(plant, plain))
    peaks = [simulated("integrator-delay", s, 600, sp=51.0).max() for s in (plain, weighted)]
    assert peaks[0] > 1.3 and 1.0 < peaks[1] < 1.12


def test_it_keeps_to_the_ranges():
    ranges = Ranges(kc=(0.1, 0.5), ti_s=(10.0, 20.0))
    settings = optimum(UncertainModel(HEATER), Constraints(1.6, ranges)).settings
    assert (settings.kc, settings.ti_s) == pytest.approx((0.5, 10.0), rel=0.001)


def test_the_uncertainty_set_holds_the_design_back_at_a_cost_in_iae():
    uncertainty_set = [HEATER.scaled(1.3), HEATER.delayed(1.0)]
    settings = optimum(UncertainModel(HEATER, uncertainty_set), Constraints(1.6)).settings
    assert 1.69 < max(on(each, settings).peak for each in uncertainty_set) < 1.7
    assert cost_of_uncertainty(UncertainModel(HEATER, [HEATER]), Constraints(1.6)) == pytest.approx(
        0, abs=1e-9
    )
    assert cost_of_uncertainty(UncertainModel(HEATER, uncertainty_set), Constraints(1.6)) > 0.3


@pytest.mark.parametrize("factor", [10, 30])
def test_no_gain_is_taken_from_beyond_the_stability_of_the_uncertainty_set(factor):
    plant = Model((1.0,), (1.0, 3.0, 3.0, 1.0), 0.0)
    settings = optimum(UncertainModel(plant, [plant.scaled(factor)]), Constraints(1.6)).settings
    assert on(plant.scaled(factor), settings).peak < 1.7


def test_an_unstable_plant_gets_nearly_the_least_peak_that_any_gain_gives():
    assert optimum(UncertainModel(UNSTABLE), Constraints(1.6)) is None
    settings = optimum(
        UncertainModel(UNSTABLE), reachable(UncertainModel(UNSTABLE), Constraints(1.6))
    ).settings
    least = min(on(UNSTABLE, Settings(kc, math.inf)).peak for kc in np.linspace(1.5, 4, 26))
    assert least < on(UNSTABLE, settings).peak < 1.08 * least and settings.ti_s < 60
    assert reachable(UncertainModel(replace(UNSTABLE, delay_s=6.0)), Constraints(1.6)) is None


def test_a_plant_that_needs_some_gain_gets_the_better_of_its_two_stable_intervals():
    plant = Model((60.0, 1.0), (2300.0, 770.0, 1.0, 0.0), 5.0)
    assert optimum(UncertainModel(plant), Constraints(1.6)).settings.kc > 0.3


def test_what_has_no_finite_value_is_none():
    assert on(HEATER, Settings(0.1, math.inf)).iae is None
    assert on(HEATER, Settings(0.1, math.inf)).phase_margin_deg is None
    unstable = on(HEATER, Settings(5.0, 10.0))
    assert (unstable.stable, unstable.ms, unstable.iae) == (False, None, None)


@pytest.mark.parametrize(
    ("kc", "ti_s", "is_as_good"),
    [(0.88, 11.5, True), (0.5, 23.0, False), (1.4, 9.0, False), (0.88, math.inf, False)],
)
def test_old_settings_are_as_good_only_if_as_fast_and_as_robust(kc, ti_s, is_as_good):
    new = on(HEATER, optimum(UncertainModel(HEATER), Constraints(1.6)).settings)
    assert compared(on(HEATER, Settings(kc, ti_s)), new).already_as_good is is_as_good
