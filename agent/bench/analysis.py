"""Scores the settings that are found from recordings, each on the true plant."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent.analysis.analysis import Analysis
from agent.analysis.target import Target
from agent.bench import exports, recordings
from agent.bench.cases import Case, true_model
from agent.bench.figures import Figures, GroupReport, count_reasons, percentile
from agent.bench.pool import BenchPool
from agent.bench.tuning import TARGET_IAE, TARGET_MS, best_iae
from agent.core.reasons import Reason
from agent.core.request import Choices
from agent.core.results import Result
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from agent.simulation.plant_file import simulated
from agent.trends.trend import Trend
from hil_sim.virtual_time import run_on_virtual_time

_SCRIPTS = {
    "setpoint": (recordings.setpoint_steps, 1),
    "setpoint-back": (recordings.setpoint_steps, 2),
    "output": (recordings.output_steps, 1),
    "output-back": (recordings.output_steps, 2),
    "relay": (recordings.relay_cycles, 0),
    "relay-running": (recordings.running_relay, 0),
    "first-row": (recordings.step_in_the_first_row, 1),
    "pulse": (recordings.pulse_at_the_start, 0),
    "start-up": (recordings.start_up, 1),
    "start-up-back": (recordings.start_up, 2),
    "to-auto": (recordings.switch_to_auto, 0),
    "slow-master": (recordings.slow_master, 0),
    "history": (recordings.steps_far_apart, 5),
    "measured-load": (recordings.steps_under_a_measured_load, 2),
}
# Each spoils a setpoint step there and back, given the process's period.
_EXPORTS: dict[str, Callable[[Trend, float, random.Random], Trend]] = {
    "late-output": lambda trend, period_s, draw: exports.with_a_late_output(
        trend, period_s * draw.uniform(0.03, 0.3)
    ),
    "mixed-columns": lambda trend, _, draw: exports.with_mixed_columns(trend, draw),
    "interpolated": lambda trend, period_s, draw: exports.interpolated(
        trend, period_s * draw.uniform(0.1, 1.0)
    ),
    "compressed": lambda trend, _, draw: exports.compressed(trend, draw.uniform(0.3, 1.0)),
}
_IN_MANUAL = ("output", "output-back", "first-row", "pulse", "to-auto")
_ROWS_IN_A_PERIOD_BETWEEN_ROWS = 16
_MAX_MS, _TOLERANCE = 2.0, 0.1
# A law that lacks its integral is infinitely far off, and JSON has no infinity.
_MAX_ERROR = 100.0


@dataclass(frozen=True)
class AnalysisScore:
    """Scores one recording. Ms is infinite for unstable settings, and a missing figure is NaN."""

    name: str
    result: Result
    ms: float
    iae_ratio: float
    settings_error: float
    """The relative error of the implied settings; after `auto`, of the proposal from the test's."""
    has_wrong_action: bool

    @property
    def blames_the_valve(self) -> bool:
        found = self.result.recording
        assert found
        sticks = bool(found.oscillation and found.oscillation.looks_like_stiction)
        return sticks or bool(found.valve) or self.result.reason is Reason.VALVE_FAULT


def run_bench(
    kinds: list[str], cases: list[Case], every: int, pool: BenchPool
) -> dict[str, GroupReport]:
    """Returns the figures for each kind of recording, with one scan in `every` logged."""
    reports = {}
    for kind in kinds:
        jobs = [(case, kind, every) for case in cases if _suits(case, kind)]
        scores = list(pool.map(score, jobs, kind))
        reasons = count_reasons(each.result.reason for each in scores)
        reports[kind] = GroupReport(summarise(scores), reasons)
    return reports


def _suits(case: Case, kind: str) -> bool:
    """Returns False for output steps on an unstable plant, which nobody leaves in manual."""
    return kind not in _IN_MANUAL or np.roots(case.plant.plant.den).real.max(initial=0) <= 0


def score(job: tuple[Case, str, int]) -> AnalysisScore:
    case, kind, _ = job
    trend, reference = recorded(*job)
    result = Analysis(trend, case.name, Choices().request(), Target()).result()
    ms = iae_ratio = error = math.nan
    action = result.settings and result.recording and result.recording.action
    is_wrong = bool(action) and action != case.plant.action and kind != "unrelated"
    if result.settings and kind != "unrelated":
        truth = predict(true_model(case), result.settings, 0.0, case.plant.controller.scan_s)
        ms, iae_ratio = truth.ms or math.inf, (truth.iae or math.inf) / best_iae(case)
    if reference and (found := result.settings if kind == "auto" else result.old.settings):
        error = max(abs(found.kc / reference.kc - 1), abs(found.ti_s / reference.ti_s - 1))
    return AnalysisScore(case.name, result, ms, iae_ratio, error, is_wrong)


def recorded(case: Case, kind: str, every: int) -> tuple[Trend, Settings | None]:
    """Returns a recording, and the settings that its analysis should find, if there are any."""
    if kind == "auto":
        return run_on_virtual_time(_record_a_test(case))
    if kind == "unrelated":
        return exports.unrelated_signals(case.seed), None
    start = case.plant.controller
    if kind == "between-rows":
        every *= max(round(case.period_s / start.scan_s / _ROWS_IN_A_PERIOD_BETWEEN_ROWS), 2)
    recorder = recordings.Recorder(case.plant, case.seed, every)
    script, steps = _SCRIPTS.get(kind, _SCRIPTS["setpoint-back"])
    script(recorder, case.period_s, steps)
    trend = recorder.trend()
    if kind in _EXPORTS:
        trend = _EXPORTS[kind](trend, case.period_s, random.Random(f"export {case.seed}"))
    is_under_control = kind not in _IN_MANUAL and not kind.startswith("relay")
    return trend, Settings(start.kc, start.ti_s) if is_under_control else None


async def _record_a_test(case: Case) -> tuple[Trend, Settings | None]:
    with simulated(case.plant, case.seed) as (_, runner):
        result, samples = await runner.tune(), runner.status.trace.since(0.0)
    time_s = samples.time_s - samples.time_s[0]
    return Trend(time_s, samples.pv, samples.op, samples.sp), result.settings


def summarise(scores: list[AnalysisScore]) -> Figures:
    proposed = [each for each in scores if each.result.settings]
    plants = (each.result.recording and each.result.recording.plant for each in proposed)
    errors = [each.settings_error for each in scores if not math.isnan(each.settings_error)]
    errors = [min(each, _MAX_ERROR) for each in errors]
    stable = [each for each in proposed if math.isfinite(each.ms + each.iae_ratio)]
    return {
        "runs": len(scores),
        "proposed": len(proposed),
        "without_a_delay": sum(bool(plant and plant.delay_s is None) for plant in plants),
        "on_target": sum(s.ms <= TARGET_MS and s.iae_ratio <= TARGET_IAE for s in proposed),
        "ms_over_2": sum(each.ms > _MAX_MS for each in proposed),
        "unstable": sum(math.isinf(each.ms) for each in proposed),
        "wrong_action": sum(each.has_wrong_action for each in scores),
        "valve_blamed": sum(each.blames_the_valve for each in scores),
        "worst_ms": percentile((each.ms for each in stable), 100),
        "median_iae_ratio": percentile((each.iae_ratio for each in stable), 50),
        "iae_ratio_95th_percentile": percentile((each.iae_ratio for each in stable), 95),
        "settings_compared": len(errors),
        "settings_within_10_percent": sum(each <= _TOLERANCE for each in errors),
        "median_settings_error": percentile(errors, 50),
    }
