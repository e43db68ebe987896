"""Scores the valve test on random loops, bands and troubles.

A case is a flow, a slow lag with dead time or a level, under the PI settings that suit it. Its
valve is good, or has backlash, stiction or both, each of 0.5 to 5 %. A result is on target if both
bands are within 20 % or 0.2 % of range, and its verdict names just the faults that there are. It is
wrong if it is off target and claims to be precise, or its verdict or a range contradicts the truth.
"""

import itertools
import random
from collections.abc import Sequence
from dataclasses import dataclass

from agent.bench.cases import bench_limits, log_uniform
from agent.bench.figures import Figures, percentile
from agent.bench.pool import BenchPool
from agent.core.results import Result
from agent.core.valve import ValveVerdict, tolerance_of
from agent.lti.margins import ultimate_point
from agent.lti.model import Model
from agent.simulation.plant_file import PlantFile, simulated
from hil_sim.virtual_time import run_on_virtual_time

PROCESSES = ("flow", "lag", "level")
FAULTS = ("good", "backlash", "stiction", "both")
TROUBLES = (
    "none",
    "noise",
    "coarse",
    "drift",
    "wander",
    "curved",
    "actuator",
    "near-limit",
    "block",
)
_CASES_PER_SEED = 10_800
_VENDOR_BLOCKS = (
    "siemens-fb41",
    "siemens-pid-compact",
    "emerson-deltav",
    "rockwell-pide-dependent",
)
_VERDICTS = {
    (False, False): ValveVerdict.GOOD,
    (True, False): ValveVerdict.BACKLASH,
    (False, True): ValveVerdict.STICTION,
    (True, True): ValveVerdict.BOTH,
}


@dataclass(frozen=True)
class ValveCase:
    """Holds one simulated loop with its valve, and the loop's ultimate period."""

    seed: int
    process: str
    trouble: str
    plant: PlantFile
    period_s: float

    def __str__(self) -> str:
        valve = self.plant.valve
        bands = f"backlash {valve.backlash:.2f}, stiction {valve.stiction:.2f}"
        return f"Case {self.seed} ({self.process}, {self.trouble}; {bands})"


@dataclass(frozen=True)
class ValveScore:
    """Holds a case's result, and judges it against the simulated valve."""

    case: ValveCase
    result: Result
    pv_move: float
    """The furthest that PV went in manual from where it began, over max_step."""

    @property
    def _truth(self) -> tuple[float, float]:
        return self.case.plant.valve.backlash, self.case.plant.valve.stiction

    @property
    def is_on_target(self) -> bool:
        if (valve := self.result.valve) is None:
            return False
        backlash, stiction = self._truth
        return valve.verdict is _VERDICTS[backlash > 0, stiction > 0] and all(
            size is not None and abs(size - true) <= tolerance_of(true)
            for size, true in zip((valve.backlash, valve.stiction), self._truth, strict=True)
        )

    @property
    def is_wrong(self) -> bool:
        if (valve := self.result.valve) is None or self.is_on_target:
            return False
        ranges = zip((valve.backlash_range, valve.stiction_range), self._truth, strict=True)
        is_outside = any(
            not low - tolerance_of(true) <= true <= high + tolerance_of(true) or (low and not true)
            for (low, high), true in ranges
        )
        blames_a_good_valve = valve.trouble is not None and not any(self._truth)
        return valve.is_precise or is_outside or blames_a_good_valve


@dataclass(frozen=True)
class ValveBenchReport:
    """Holds the figures of all cases and of each group, and a line for each case off target."""

    figures: dict[str, Figures]
    misses: list[str]


def valve_case(seed: int) -> ValveCase:
    """Draws a case. Any 108 seeds in a row have each process with each fault and each trouble."""
    draw = random.Random(f"valve {seed}")
    process, fault = PROCESSES[seed % 3], FAULTS[seed % 4]
    trouble = TROUBLES[seed // 12 % len(TROUBLES)]
    model, scan_s = _process(process, draw)
    ultimate = ultimate_point(model.sampled_every(scan_s))
    assert ultimate  # Every process has a dead time.
    ku, period_s = ultimate
    sign = draw.choice((1, -1))
    valve = {
        kind: log_uniform(draw, 0.5, 5) * (fault in (kind, "both"))
        for kind in ("backlash", "stiction")
    }
    ti_s = period_s * (draw.uniform(2, 4) if process == "level" else draw.uniform(0.6, 2))
    limits = bench_limits(max(period_s, 20 * scan_s)).model_dump() | {"pv": (30, 70)}
    tables: dict[str, dict[str, object]] = {
        "plant": {"num": [sign * model.num[0]], "den": model.den, "delay_s": model.delay_s},
        "controller": {"scan_s": scan_s, "kc": ku * draw.uniform(0.1, 0.3), "ti_s": ti_s},
        "sensor": {"noise": log_uniform(draw, 0.02, 0.1)},
        "valve": dict(valve),
        "limits": limits,
    }
    troubles: dict[str, tuple[str, dict[str, object]]] = {
        "noise": ("sensor", {"noise": draw.uniform(0.15, 0.3)}),
        "coarse": ("sensor", {"quantum": draw.choice((0.1, 0.25))}),
        "drift": ("sensor", {"drift_per_s": draw.choice((-0.05, 0.05)) / period_s}),
        "curved": ("valve", {"rangeability": 50.0}),
        "actuator": ("valve", {"lag_s": period_s * log_uniform(draw, 0.02, 0.1)}),
        "near-limit": ("limits", {"op": draw.choice(((0, 54), (46, 100))), "max_op_move": 15}),
        "block": ("controller", {"block": draw.choice(_VENDOR_BLOCKS)}),
    }
    if trouble in troubles:
        table, keys = troubles[trouble]
        tables[table] |= keys
    load = {
        "kind": "low-pass",
        "size": draw.uniform(0.1, 0.3),
        "time_s": period_s * draw.uniform(2, 10),
    }
    plant = PlantFile.model_validate(tables | {"wander": [load] * (trouble == "wander")})
    return ValveCase(seed, process, trouble, plant, period_s)


def _process(kind: str, draw: random.Random) -> tuple[Model, float]:
    """Returns a process in % per %, and its scan time."""
    gain = log_uniform(draw, 0.5, 2)
    if kind == "flow":
        lag_s = log_uniform(draw, 1, 8)
        return Model((gain,), (lag_s, 1.0), draw.uniform(0.3, 2)), draw.choice((0.25, 0.5))
    if kind == "lag":
        lag_s = log_uniform(draw, 30, 600)
        second_s, delay_s = (lag_s * log_uniform(draw, low, 0.5) for low in (0.02, 0.1))
        den = (lag_s * second_s, lag_s + second_s, 1.0)
        return Model((gain,), den, delay_s), (delay_s + second_s) / draw.uniform(6, 15)
    delay_s = log_uniform(draw, 2, 30)
    lag_s, rate = delay_s * log_uniform(draw, 0.1, 1), log_uniform(draw, 0.05, 0.3) / delay_s
    return Model((rate,), (lag_s, 1.0, 0.0), delay_s), delay_s / draw.uniform(4, 10)


def score_case(case: ValveCase) -> ValveScore:
    async def test() -> ValveScore:
        with simulated(case.plant, case.seed) as (_, runner):
            result, pv = await runner.valve_test(), runner.status.trace.pv
            moved = max((abs(each - pv[0]) for each in pv), default=0.0)
            return ValveScore(case, result, moved / case.plant.limits.max_step)

    return run_on_virtual_time(test())


def run_bench(count: int, seed: int, troubles: Sequence[str], pool: BenchPool) -> ValveBenchReport:
    """Scores so many cases of a seed: of these troubles, or of all if none is named."""
    drawn = map(valve_case, itertools.count(_CASES_PER_SEED * seed))
    cases = list(itertools.islice((x for x in drawn if x.trouble in (troubles or TROUBLES)), count))
    return report_of(list(pool.map(score_case, cases, "Testing valves")))


def report_of(scores: Sequence[ValveScore]) -> ValveBenchReport:
    groups = {"all": list(scores)} | {
        name: [each for each in scores if name in (each.case.process, each.case.trouble)]
        for name in (*PROCESSES, *TROUBLES)
    }
    figures = {name: _figures(group) for name, group in groups.items() if group}
    misses = [
        f"{each.case}{', WRONG' * each.is_wrong}: {each.result.message.partition(': ')[2]}"
        for each in scores
        if not each.is_on_target
    ]
    return ValveBenchReport(figures, misses)


def _figures(scores: Sequence[ValveScore]) -> Figures:
    stopped = sum(each.result.valve is None for each in scores)
    on_target, wrong = (sum(each.is_on_target for each in scores), sum(x.is_wrong for x in scores))
    periods = [each.result.test.elapsed_s / each.case.period_s for each in scores]
    return {
        "cases": len(scores),
        "on_target": on_target,
        "only_a_range": len(scores) - on_target - wrong - stopped,
        "stopped": stopped,
        "wrong": wrong,
        "median_periods": percentile(periods, 50),
        "median_pv_move_of_max_step": percentile((each.pv_move for each in scores), 50),
    }
