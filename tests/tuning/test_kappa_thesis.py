"""Reproduces the relay and kappa figures of Norberg (1999), on the thesis's 23 plants."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from agent.bench.kappa import true_gain
from agent.identification.moments import closed_loop_moments, integrating_moments, open_loop_lag_s
from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.model import Model
from agent.signals.harmonic import first_harmonic
from agent.tuning.rules import relay, tyreus_luyben, ziegler_nichols
from agent.tuning.rules.kappa import kappa_settings
from agent.tuning.rules.kristiansson_lennartson import kristiansson_lennartson_pid
from agent.tuning.rules.predictive_pi import predictive_pi
from hil_sim.plant.process import Plant
from hil_sim.spec import PlantSpec
from tests.tuning.papers import MODELS, family, recorded

# The true Ms as minimum, median and maximum: stable PI and PID, then integrating PI and PID.
MS_TABLE = {
    1.2: [(1.16, 1.22, 1.35), (1.18, 1.21, 1.42), (1.20, 1.20, 1.22), (1.17, 1.18, 1.21)],
    1.3: [(1.23, 1.31, 1.51), (1.24, 1.29, 1.57), (1.30, 1.30, 1.33), (1.25, 1.27, 1.31)],
    1.4: [(1.30, 1.40, 1.65), (1.28, 1.36, 1.80), (1.39, 1.40, 1.43), (1.34, 1.39, 1.44)],
    2.0: [(1.64, 1.82, 2.57), (1.47, 1.66, 2.83), (1.96, 1.97, 2.04), (1.73, 1.85, 2.12)],
}
COLUMNS = [{"integrating": i, "derivative": d} for i in (False, True) for d in (False, True)]


@functools.cache
def plants(integrating, alpha_deg=0):
    """Returns each plant with its Ku, Tu and kappa."""
    models = family("kappa-integrating" if integrating else "kappa")
    points = [ultimate_point(model, alpha_deg) for model in models]
    return [
        (m, ku, tu, 1 / (true_gain(m) * ku)) for m, (ku, tu) in zip(models, points, strict=True)
    ]


@pytest.mark.parametrize("ms", MS_TABLE)
@pytest.mark.parametrize("column", range(4), ids=["pi", "pid", "int-pi", "int-pid"])
def test_the_ms_table(ms, column):
    kind = COLUMNS[column]
    found = [
        peak_sensitivity(model, kappa_settings(*point, ms, **kind))
        for model, *point in plants(kind["integrating"])
    ]
    assert len(found) == 23
    assert np.percentile(found, [0, 50, 100]) == pytest.approx(MS_TABLE[ms][column], abs=0.007)


def test_the_integrating_plants_span_the_range_of_their_tables():
    kappas = [kappa for *_, kappa in plants(integrating=True)]
    assert (min(kappas), max(kappas)) == pytest.approx((0.17, 0.64), abs=0.02)


def test_the_setpoint_weight():
    kind = {"integrating": False, "derivative": False}
    assert kappa_settings(1, 1, 0.3, 1.4, **kind).b == 1
    assert kappa_settings(1, 1, 0.1, 2.0, **kind).b == pytest.approx(
        0.641 - 0.247 + 0.0314 - 0.00131
    )


def test_the_point_at_30_degrees_costs_20_to_55_percent_of_the_integral_gain():
    def integral_gains(kind, alpha_deg):
        each = (kappa_settings(*p, 1.4, **kind) for _, *p in plants(kind["integrating"], alpha_deg))
        return np.array([settings.kc / settings.ti_s for settings in each])

    costs = [np.median(1 - integral_gains(kind, 30) / integral_gains(kind, 0)) for kind in COLUMNS]
    assert (min(costs), max(costs)) == pytest.approx((0.20, 0.55), abs=0.02)


def test_the_pid_table_misses_on_a_first_order_plant_with_delay():
    plant = Model((1.0,), (0.12, 1.0), 1.0)
    ku, tu_s = ultimate_point(plant)
    settings = kappa_settings(ku, tu_s, 1 / ku, 1.4, integrating=False, derivative=True)
    assert peak_sensitivity(plant, settings) == pytest.approx(2.0, abs=0.1)


def test_kristiansson_and_lennartson():
    found = [
        peak_sensitivity(model, kristiansson_lennartson_pid(1.0, tu_s, kappa))
        for model, _, tu_s, kappa in plants(integrating=False)
    ]
    assert (min(found), max(found)) == pytest.approx((1.51, 2.00), abs=0.006)


@pytest.mark.parametrize(
    ("rule", "ratios"),
    [
        (functools.partial(relay.relay_tuner_pid, alpha_deg=30), (0.48, 0.55, 0.088)),
        (functools.partial(relay.relay_tuner_pid, alpha_deg=0), (0.35, 1.13, 0.18)),
        (relay.relay_tuner_pi, (0.5, 0.64, 0)),
        (ziegler_nichols.ziegler_nichols_pi, (0.45, 1 / 1.2, 0)),
        (ziegler_nichols.ziegler_nichols_pid, (0.6, 0.5, 0.125)),
        (tyreus_luyben.tyreus_luyben_pi, (0.313, 2.2, 0)),
    ],
)
def test_the_relay_rules(rule, ratios):
    settings = rule(4.0, 10.0)
    found = settings.kc / 4, settings.ti_s / 10, settings.td_s / 10
    assert found == pytest.approx(ratios, rel=0.012)


@pytest.mark.parametrize("alpha_deg", [0, 10, 30, 44])
def test_the_relay_tuner_moves_any_point_to_one_half_at_minus_135_degrees(alpha_deg):
    plant = MODELS["lags-4"]
    gain, period_s = ultimate_point(plant, alpha_deg)
    pid, s = relay.relay_tuner_pid(gain, period_s, alpha_deg), 2j * np.pi / period_s
    loop = pid.kc * (1 + 1 / (pid.ti_s * s) + pid.td_s * s) * plant.at(np.array([s.imag]))[0]
    assert (abs(loop), np.angle(loop, deg=True)) == pytest.approx((0.5, -135), rel=1e-3)
    assert pid.ti_s == pytest.approx(6.25 * pid.td_s)


def test_the_relay_tuners_pi_is_barely_stable_from_the_true_ultimate_point():
    def ms_from(alpha_deg):
        points = plants(False, alpha_deg)
        return [peak_sensitivity(m, relay.relay_tuner_pi(k, t_s)) for m, k, t_s, _ in points]

    assert np.median(ms_from(0)) == pytest.approx(4, abs=0.05) and max(ms_from(0)) > 30
    assert max(ms_from(30)) < 2.3


def test_the_first_harmonics_give_the_point_exactly_and_the_amplitudes_only_roughly():
    model, scan_s, hysteresis = Model((1.0,), (5.0, 1.0), 1.0), 0.01, 0.05
    plant, op, pv = Plant(PlantSpec(**vars(model)), scan_s), [1.0], [0.0]
    for _ in range(4000):
        pv.append(plant.step(op[-1]))
        op.append(op[-1] if abs(pv[-1]) < hysteresis else -np.sign(pv[-1]))
    rises = np.flatnonzero(np.diff(op) > 0)
    cycles = slice(rises[-4], rises[-1] + 1)
    time_s, op, pv = np.arange(4001)[cycles] * scan_s, np.array(op)[cycles], np.array(pv)[cycles]
    point = first_harmonic(time_s, op, pv, 3)
    (truth,) = model.sampled_every(scan_s).at(np.array([2 * np.pi / point.period_s]))
    assert point.response == pytest.approx(truth, rel=0.002)
    assert 0.75 < 4 / (np.pi * np.ptp(pv) / 2) * abs(truth) < 0.9


def after_steady_state(time_s, *series):
    """Returns the series after 100 samples of steady state."""
    return np.append(time_s[1] * np.arange(-100, 0), time_s), *(np.pad(s, (100, 0)) for s in series)


@pytest.mark.parametrize("ti_s", [0.0, 3.0])
def test_moments_give_the_gain_and_residence_time_under_any_controller(ti_s):
    plant = MODELS["inverse-1"].scaled(2.0)
    time_s, pv, op = recorded(plant, {"scan_s": 0.02, "kc": 0.2, "ti_s": ti_s}, 120, step=1.0)
    found = closed_loop_moments(
        *after_steady_state(time_s, op, pv), slice(0, 100), slice(-100, None)
    )
    assert (found.kp, found.tar_s) == pytest.approx((2.0, 4.01), rel=0.003)


def test_moments_of_an_integrating_plant_need_no_exact_steady_state_value_of_the_output():
    plant = MODELS["double-lag-2-integrating"].scaled(0.1)
    time_s, pv, op = recorded(plant, {"scan_s": 0.05, "kc": 0.8, "ti_s": 0.0}, 150, step=1.0)
    there_and_back = np.append(op, -op), np.append(pv, pv[-1] - pv)
    time_s, op, pv = after_steady_state(np.arange(2 * len(pv)) * 0.05, *there_and_back)
    op[0] += 0.3
    middle = len(time_s) // 2
    steady = slice(5, 100), slice(middle - 100, middle), slice(len(op) - 100, len(op))
    found = integrating_moments(time_s, op + 50, pv, steady)
    assert (found.kp, found.tar_s) == pytest.approx((0.1, 5.025), rel=0.005)


def test_the_open_loop_step_splits_the_residence_time():
    time_s = np.linspace(0, 30, 3001)
    response = 1 - np.exp(-np.maximum(time_s - 4, 0) / 7)
    assert open_loop_lag_s(time_s, response, tar_s=11) == pytest.approx(7, rel=1e-4)


def test_the_ppi_block_has_the_thesis_load_error_and_our_ms():
    plant, ppi = Model((2.0,), (1.0, 1.0), 4.0), predictive_pi(2.0, 1.0, 4.0)
    block = {"scan_s": 0.02, "kc": ppi.kc, "ti_s": ppi.ti_s, "dead_time_s": ppi.dead_time_s}
    time_s, pv, _ = recorded(plant, block, 60, load=1.0)
    assert np.trapezoid(np.abs(pv), time_s) == pytest.approx(2.0 * (1 + 4), rel=0.02)
    s = 1j * np.linspace(0.01, 5, 5000)
    exact = np.abs(1 - np.exp(-4 * s) / (s + 1)).max()
    assert peak_sensitivity(plant, ppi) == pytest.approx(exact, rel=0.002)
    assert peak_sensitivity(plant, replace(ppi, dead_time_s=0.0)) == np.inf
