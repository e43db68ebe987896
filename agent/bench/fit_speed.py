"""Measures the CPU time of a fit and its design, and how it grows with the samples."""

import time

import numpy as np

from agent.bench.cases import Case, benchmark_cases
from agent.bench.figures import Figures, MethodReport, percentile
from agent.identification.identified_model import identify
from agent.identification.record import FitRecord
from agent.lti.arrays import Array
from agent.lti.prediction import predict
from agent.tuning.robust import Constraints, UncertainModel, optimum
from hil_sim.plant.field import Sensor
from hil_sim.plant.process import Plant

# In periods: the step out, the step back, and the end of a usual test.
_OUT, _BACK, _END = 0.5, 1.7, 3.0
_MORE_SAMPLES = 10


def run_bench() -> MethodReport:
    cases = [case for case in benchmark_cases(noise=0.1, seed=0) if case.name.endswith("ringing")]
    pairs = [(_cpu_s(case, 1), _cpu_s(case, _MORE_SAMPLES)) for case in cases]
    figures: Figures = {
        "plants": len(cases),
        "median_cpu_s": percentile((usual for usual, _ in pairs), 50),
        "most_cpu_s": percentile((usual for usual, _ in pairs), 100),
        "median_ratio_for_10x_samples": percentile((long / usual for usual, long in pairs), 50),
        "worst_ratio_for_10x_samples": percentile((long / usual for usual, long in pairs), 100),
    }
    return MethodReport(figures, {})


def _cpu_s(case: Case, times_faster: int) -> float:
    scan_s = case.plant.controller.scan_s / times_faster
    samples = _p_only_test(case, scan_s)
    started_s = time.process_time()
    identified = identify(FitRecord(*samples, _OUT * case.period_s), scan_s / 2, None)
    assert identified
    best = optimum(UncertainModel(identified.model, identified.uncertainty_set), Constraints(1.6))
    assert best
    predict(identified.model, best.settings, identified.noise_sd, scan_s)
    return time.process_time() - started_s


def _p_only_test(case: Case, scan_s: float) -> tuple[Array, Array, Array]:
    plant, sensor = Plant(case.plant.plant, scan_s), Sensor(case.plant.sensor, case.seed)
    rows, true_pv = [], 0.0
    for time_s in np.arange(0.0, _END * case.period_s, scan_s).tolist():
        pv = sensor.measure(50 + true_pv, time_s) - 50
        step = case.plant.limits.max_step * (_OUT <= time_s / case.period_s < _BACK)
        rows.append((time_s, case.plant.controller.kc * (step - pv), pv))
        true_pv = plant.step(rows[-1][1])
    times_s, op, pv_values = np.array(rows).T
    return times_s, op, pv_values
