"""Tests the structure search on records made here with a known plant and known disturbances."""

from dataclasses import astuple

import numpy as np
import pytest

from agent.identification.identified_model import identify
from agent.identification.record import FitRecord
from agent.identification.validation import validation_error
from agent.lti.model import Model
from hil_sim.plant.field import Valve
from hil_sim.plant.process import Plant
from hil_sim.spec import PlantSpec, ValveSpec

SCAN_S = 0.25
HEATER = {"num": (3.5,), "den": (23.0, 1.0), "delay_s": 3.0}
SETPOINTS = np.repeat([0.0, 5.0, 0.0, -2.5, 0.0], [30, 70, 70, 70, 60])
OMEGA = np.array([0.1, 0.2, 0.35])


def recorded(
    plant=HEATER,
    kc=1.2,
    noise=0.1,
    seed=0,
    valve=None,
    load=lambda _: 0.0,
    lead_in=0,
    curve=lambda pv: pv,
):
    """`lead_in` scans pass before the record starts."""
    simulator, stem = Plant(PlantSpec(**plant), SCAN_S), Valve(ValveSpec(**valve or {}), 50)
    draw, rows, pv = np.random.default_rng(seed), [], 0.0
    for scan, sp in enumerate(np.pad(SETPOINTS, (lead_in, 0)), start=-lead_in):
        seen = curve(pv) + draw.normal(0, noise)
        rows.append((scan * SCAN_S, kc * (sp - seen), seen))
        pv = simulator.step(stem.move(50 + rows[-1][1]) - 50 + load(scan * SCAN_S))
    return np.array(rows[lead_in:]).T


def identified(time_s, op, pv):
    return identify(FitRecord(time_s, op, pv, 29.5 * SCAN_S), 0.0, None)


def error_of(model, plant=HEATER):
    return np.abs(model.at(OMEGA) / Model(**plant).at(OMEGA) - 1).max()


@pytest.mark.parametrize(
    ("plant", "kc"),
    [
        (HEATER, 1.2),
        ({"num": (0.15,), "den": (1.0, 0.0), "delay_s": 2.7}, 1.2),
        ({"num": (1.0,), "den": (0.01, 1.0), "delay_s": 6.1}, 0.5),
        ({"num": (-3.0, 1.0), "den": (27.0, 27.0, 9.0, 1.0), "delay_s": 0.0}, 0.8),
        ({"num": (1.0,), "den": (16.0, 6.4, 3.6, 1.0), "delay_s": 0.5}, 0.1),
        ({"num": (1.0,), "den": (12.0, -1.0), "delay_s": 2.0}, 3.0),
    ],
    ids=["lag", "integrator", "dead time", "inverse", "oscillatory", "unstable"],
)
def test_without_noise_the_model_is_the_plant(plant, kc):
    found = identified(*recorded(plant, kc, noise=0.0))
    assert error_of(found.model, plant) < 0.015
    assert all(abs(size) < 0.05 for size in found.term_sizes.values())
    assert (found.model.den[-1] < 0) == (plant["den"][-1] < 0)


@pytest.mark.parametrize(
    ("disturbance", "kind", "size"),
    [
        ({"load": lambda t: 2.0 * (t > 33)}, "load", 2.0),
        ({"load": lambda t: -2.0 * (t > 7.4)}, "load", -2.0),
        ({"valve": {"backlash": 1.5}}, "backlash", 1.5),
        ({"valve": {"stiction": 2.0}}, "stiction", 2.0),
    ],
    ids=["load", "load with the step", "backlash", "stiction"],
)
def test_a_disturbance_is_named_and_sized_and_spares_the_model(disturbance, kind, size):
    found = identified(*recorded(**disturbance))
    assert found.term_sizes == pytest.approx({kind: size}, rel=0.15)
    assert error_of(found.model) < 0.05 and found.misfit < 0.01


def test_a_gain_that_curves_with_pv_is_taken_at_its_steepest():
    time_s, op, pv = recorded(curve=lambda x: 5 * np.expm1(x / 5))
    found = identified(time_s, op, pv)
    lowest, highest = 1 + np.quantile(pv, [0.02, 0.98]) / 5
    assert found.gain_ratio == pytest.approx(highest / lowest, rel=0.2) and not found.valve_fault
    assert error_of(found.model.scaled(1 / highest)) < 0.1
    assert np.abs(np.interp(time_s, *astuple(found.fitted_pv)) - pv).std() < 0.1


def test_a_start_that_is_not_at_steady_state():
    time_s, op, pv = recorded(load=lambda _: 4.0, lead_in=20)
    assert np.ptp(pv[:30]) > 1.5
    assert error_of(identified(time_s, op, pv).model) < 0.05


def test_drift_and_outliers():
    time_s, op, pv = recorded()
    pv = pv + 0.03 * time_s
    pv[13::37] += 4.0
    found = identified(time_s, op, pv)
    assert error_of(found.model) < 0.03 and found.misfit < 0.01


def test_lost_samples_and_jitter():
    time_s, op, pv = recorded()
    draw = np.random.default_rng(1)
    kept = (draw.random(len(pv)) > 0.1) | (np.abs(np.diff(op, prepend=0)) > 1)
    time_s = time_s + draw.uniform(-0.03, 0.03, len(pv))
    assert error_of(identified(time_s[kept], op[kept], pv[kept]).model) < 0.03


@pytest.mark.slow
def test_the_uncertainty_set_mostly_holds_the_truth_and_shrinks_as_the_noise_falls():
    truth, reached, widths = abs(Model(**HEATER).at(OMEGA)[1]), 0, {0.5: [], 0.1: []}
    for noise, seed in ((noise, seed) for noise in widths for seed in range(10)):
        found = identified(*recorded(noise=noise, seed=seed))
        best, most = (
            abs(found.model.at(OMEGA)[1]),
            max(abs(m.at(OMEGA)[1]) for m in found.uncertainty_set),
        )
        reached += most >= truth
        widths[noise].append(most / best - 1)
    assert reached >= 18
    assert 0 < np.median(widths[0.1]) < 0.4 * np.median(widths[0.5]) < 0.03


def test_the_validation_error_shows_a_plant_that_has_changed():
    time_s, op, pv = recorded()
    earlier = identified(time_s[:170], op[:170], pv[:170])
    assert validation_error(earlier, identified(time_s, op, pv)) < 0.03
    stronger = recorded(HEATER | {"num": (5.0,)})
    assert validation_error(earlier, identified(*stronger)) > 0.12


def test_noise_alone_gives_no_model_that_claims_anything():
    time_s, op, _ = recorded()
    found = identified(time_s, op, np.random.default_rng(2).normal(0, 0.1, len(op)))
    assert found is None or abs(found.model.at(OMEGA)[1]) < 0.02
