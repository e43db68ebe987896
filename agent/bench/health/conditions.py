"""Gives a healthy loop one fault, and checks by the simulation's physics that it shows.

Each function makes one attempt. It returns None if the fault is not really in the recording,
as when a sticking valve never slips, or a loop cycles too fast for its historian.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from agent.bench.health import healthy
from agent.bench.health.healthy import between, one_of, spells, steps
from agent.bench.health.scanning import ScannedLoop, scan_through
from agent.bench.health.scenario import Logging, LoopScenario
from agent.lti.arrays import Array
from agent.lti.settings import Settings
from agent.monitoring.findings import FindingKind
from agent.site.schema import LoopType

MIN_CYCLES, MIN_ROWS_PER_CYCLE = 8, 6
_MIN_SIGNAL_TO_NOISE = 1.5
_MAX_LOAD = 12.0
_MAX_SHARE_SATURATED = 0.01
_MIN_SHARE_IN_THE_CYCLE = 0.4


@dataclass(frozen=True)
class Specimen:
    """Holds a simulated loop and any slave, with words and figures on what was done to it."""

    loops: list[ScannedLoop]
    variant: str
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def loop(self) -> ScannedLoop:
        return self.loops[0]


Attempt = Callable[[Generator, LoopScenario], Specimen | None]


def strongest_period_s(loop: ScannedLoop) -> float:
    """Returns the period around which the true error has the most power."""
    frequencies, shares = _power_shares(loop, loop.true_error)
    power = np.abs(np.fft.rfft(loop.true_error - loop.true_error.mean()))[1:] ** 2
    near = np.abs(np.log(frequencies / frequencies[shares.argmax()])) < math.log(1.3)
    return float(1 / np.average(frequencies[near], weights=power[near]))


def cycles_at(loop: ScannedLoop, period_s: float) -> bool:
    """Returns True if much of the measured error is a cycle that the historian can show."""
    frequencies, shares = _power_shares(loop, loop.error)
    share = np.interp(1 / period_s, frequencies, shares)
    return bool(share >= _MIN_SHARE_IN_THE_CYCLE) and _fits(loop.scenario.logging, period_s)


def _power_shares(loop: ScannedLoop, signal: Array) -> tuple[Array, Array]:
    """Returns frequencies in Hz, and the share of the power within a factor 1.3 of each."""
    frequencies = np.fft.rfftfreq(len(signal), loop.scenario.logging.row_s)[1:]
    total = np.append(0.0, np.cumsum(np.abs(np.fft.rfft(signal - signal.mean()))[1:] ** 2))
    low, high = (np.searchsorted(frequencies, frequencies * each) for each in (1 / 1.3, 1.3))
    return np.asarray(frequencies, dtype=np.float64), (total[high] - total[low]) / (total[-1] or 1)


def _fits(logging: Logging, period_s: float) -> bool:
    return MIN_ROWS_PER_CYCLE * logging.row_s <= period_s <= logging.duration_s / MIN_CYCLES


def _stands_out(loop: ScannedLoop) -> bool:
    return bool(loop.true_error.std() >= _MIN_SIGNAL_TO_NOISE * loop.noise_sd)


def _is_in_range(loops: list[ScannedLoop]) -> bool:
    return all(
        each.share_saturated <= _MAX_SHARE_SATURATED and np.abs(each.true_pv - 50).max() < 50
        for each in loops
    )


def _iae_ratio(loop: ScannedLoop, without_the_fault: ScannedLoop) -> float:
    return float(np.abs(loop.true_error).sum() / np.abs(without_the_fault.true_error).sum())


def _alone(loop: LoopScenario) -> ScannedLoop:
    return scan_through(loop)[0]


def _in_good_health(draw: Generator, loop: LoopScenario) -> Specimen | None:
    if draw.random() < 0.02:
        loop = replace(loop, is_bad=spells(draw, loop.logging, 0.002, 2))
    run = _alone(loop)
    traits = {
        "coarse sensor": loop.sensor.quantum > 0,
        "setpoint changes": np.ptp(loop.sp) > 0,
        "spell in manual": np.isfinite(loop.manual_move).any(),
    }
    variant = ", ".join(name for name, has_it in traits.items() if has_it) or "plain"
    return Specimen([run], variant) if _is_in_range([run]) else None


def _with_bad_data(draw: Generator, loop: LoopScenario) -> Specimen | None:
    logging, variant = loop.logging, one_of(draw, ("outages", "dropouts", "spikes"))
    if variant == "spikes":
        strikes = np.repeat(draw.random(logging.scans) < 0.01, logging.scans_per_row)
        spikes = np.where(strikes[: logging.scans], one_of(draw, (-100.0, 100.0)), 0.0)
        run = _alone(replace(loop, spikes=spikes))
        share = float(np.mean(run.logged(spikes) != 0))
    else:
        count = int(draw.integers(1, 4) if variant == "outages" else draw.integers(20, 100))
        run = _alone(replace(loop, is_bad=spells(draw, logging, draw.uniform(0.12, 0.5), count)))
        share = float(np.isnan(run.logged(run.pv)).mean())
    return Specimen([run], variant, {"share": share}) if share * logging.rows >= 10 else None


def _frozen(draw: Generator, loop: LoopScenario) -> Specimen | None:
    logging, share = loop.logging, draw.uniform(0.2, 0.7)
    to_the_end = draw.random() < 0.6
    from_then_on = logging.time_s > (1 - share) * logging.duration_s
    is_frozen = from_then_on if to_the_end else spells(draw, logging, share, 1)
    run = _alone(replace(loop, is_frozen=is_frozen))
    unseen = run.logged(run.true_pv - run.pv)[run.logged(is_frozen.astype(np.float64)) > 0]
    if np.ptp(unseen) < 6 * run.noise_sd:
        return None
    return Specimen([run], "to the end" if to_the_end else "for a spell", {"share": share})


def _in_manual(draw: Generator, loop: LoopScenario) -> Specimen | None:
    logging, share = loop.logging, min(draw.uniform(0.25, 1.25), 1.0)
    in_manual = spells(draw, logging, share, int(draw.integers(1, 4)))
    moves = steps(draw, logging, int(draw.integers(1, 9)), draw.uniform(1, 4))
    moves *= draw.random() < 0.7
    if loop.process.lag_s is None:
        # An operator can hold a level by hand only while its flows are nearly steady.
        drift = abs(loop.process.gain) * np.abs(np.cumsum((loop.load + moves) * in_manual)).max()
        scale = min(1.0, 25 / (drift * logging.scan_s))
        loop, moves = replace(loop, load=scale * loop.load), scale * moves
    run = _alone(replace(loop, manual_move=np.where(in_manual, moves, np.nan)))
    variant = "throughout" if share == 1 else "in spells"
    return Specimen([run], variant, {"share": share}) if _is_in_range([run]) else None


def _saturated(draw: Generator, loop: LoopScenario) -> Specimen | None:
    logging, side = loop.logging, one_of(draw, (1, 1, -1))
    limits = one_of(draw, ((0.0, 100.0), (0.0, 100.0), (10.0, 90.0), (5.0, 80.0)))
    headroom = draw.uniform(2, 10)
    demand = spells(draw, logging, draw.uniform(0.2, 0.7), int(draw.integers(1, 4)))
    excess = draw.uniform(2, 8)
    if loop.process.lag_s is None:
        excess = min(excess, 40 / (abs(loop.process.gain) * demand.sum() * logging.scan_s))
    run = _alone(
        replace(
            loop,
            op_limits=limits,
            steady_op=limits[side > 0] - side * headroom,
            valve=loop.valve.model_copy(update={"rangeability": None}),
            load=loop.load - side * (headroom + excess) * demand,
        )
    )
    if run.share_saturated < 0.15 or np.abs(run.true_pv - 50).max() >= 50:
        return None
    return Specimen([run], f"at {limits[side > 0]:g} %", {"share": run.share_saturated})


def with_a_sticking_valve(draw: Generator, loop: LoopScenario) -> tuple[LoopScenario, Specimen]:
    """Returns the loop with the valve, and the valve's description."""
    band = between(draw, 0.7, 6.0)
    jump = band * min(draw.uniform(0.2, 1.2), 1.0)
    figures = {"band": band, "jump": jump}
    if draw.random() < 0.5:
        return replace(loop, slip_jump=(band, jump)), Specimen([], "sliding valve", figures)
    valve = loop.valve.model_copy(update={"stiction": jump, "backlash": band - jump})
    return replace(loop, valve=valve), Specimen([], "jumping valve", figures)


def sticks_and_slips(loop: ScannedLoop) -> bool:
    """Returns True if the valve mostly stood while the output moved, and often slipped back."""
    logging = loop.scenario.logging
    moves, op_moves = (np.diff(each[logging.first_scan :]) for each in (loop.position, loop.op))
    reversals = np.count_nonzero(np.diff(np.sign(moves[moves != 0])))
    if not reversals or not _fits(logging, 2 * logging.duration_s / reversals):
        return False
    return bool(np.mean(moves[op_moves != 0] == 0) >= 0.5) and _stands_out(loop)


def _sticking(draw: Generator, loop: LoopScenario) -> Specimen | None:
    sticking, specimen = with_a_sticking_valve(draw, loop)
    run = _alone(sticking)
    if not (sticks_and_slips(run) and _is_in_range([run])):
        return None
    ratio = _iae_ratio(run, _alone(loop))
    # Under a load far larger than its band, a valve's stiction leaves no mark.
    return (
        Specimen([run], specimen.variant, specimen.figures | {"iae_ratio": ratio})
        if ratio > 1.3
        else None
    )


def _aggressive(draw: Generator, loop: LoopScenario) -> Specimen | None:
    is_unstable = draw.random() < 0.25
    margin = draw.uniform(0.85, 0.98) if is_unstable else draw.uniform(1.04, 1.3)
    settings = replace(loop.settings, kc=loop.settings.kc * loop.gain_margin / margin)
    loop = replace(loop, settings=settings)
    if not _fits(loop.logging, 4 * loop.dead_time_s) or not (is_unstable or loop.ms > 4):
        return None
    loops = scan_through(loop)
    period_s = strongest_period_s(loops[0])
    shows = cycles_at(loops[0], period_s) and _stands_out(loops[0])
    if not shows or not (is_unstable or _is_in_range(loops)):
        return None
    variant = "limit cycle" if is_unstable else "ringing"
    return Specimen(loops, variant, {"gain_margin": margin, "period_s": period_s})


def _with_too_much_reset(draw: Generator, loop: LoopScenario) -> Specimen | None:
    kc, gain = min(loop.settings.kc, between(draw, 0.3, 2.0)), abs(loop.process.gain)
    damping = between(draw, 0.06, 0.25)
    ti_s = 4 * damping**2 / (kc * gain)
    period_s = math.tau * math.sqrt(ti_s / (kc * gain))
    if ti_s < 2 * loop.dead_time_s or not _fits(loop.logging, period_s):
        return None
    loops = scan_through(replace(loop, settings=Settings(kc, ti_s)))
    shows = cycles_at(loops[0], period_s) and _stands_out(loops[0]) and _is_in_range(loops)
    figures = {"damping": damping, "period_s": period_s}
    return Specimen(loops, "slow cycle", figures) if shows else None


def _sluggish(draw: Generator, loop: LoopScenario) -> Specimen | None:
    logging, factor = loop.logging, between(draw, 4, 12)
    sound = healthy.lambda_tuning(loop, healthy.slowest_sound_lambda_s(loop))
    in_the_gain = factor ** draw.uniform(0.2, 1.0)
    settings = Settings(sound.kc / in_the_gain, sound.ti_s * factor / in_the_gain)
    recovery_s = settings.ti_s * (1 + 1 / (settings.kc * abs(loop.process.gain)))
    count = min(int(draw.integers(3, 10)), int(logging.duration_s / (4 * recovery_s)))
    if count < 3:
        return None
    variant, size = one_of(draw, ("load steps", "setpoint steps")), draw.uniform(3, 8)
    loop, moves = replace(loop, settings=settings), steps(draw, logging, count, size)
    if size * abs(loop.process.gain) < 4 * _alone(loop).error.std():
        return None  # The steps would be lost among the other loads.
    run = _alone(
        replace(loop, load=loop.load + moves)
        if variant == "load steps"
        else replace(loop, sp=loop.sp + moves * abs(loop.process.gain))
    )
    ratio = _iae_ratio(run, _alone(replace(run.scenario, settings=sound)))
    figures = {"factor": factor, "iae_ratio": ratio, "recovery_s": recovery_s}
    return Specimen([run], variant, figures) if ratio >= 2 and _is_in_range([run]) else None


def with_a_periodic_load(
    draw: Generator, loop: LoopScenario, period_s: float, shape: str, min_pv: float = 0.0
) -> LoopScenario:
    """Adds a sine, a square wave, or a wave whose cycles differ in length and size."""
    turns = loop.logging.time_s / period_s + draw.random()
    size = 1.0 + np.zeros_like(turns)
    if shape == "irregular":
        count = math.ceil(np.ptp(turns) * 1.3) + 2
        starts = turns[0] + np.append(0.0, np.cumsum(draw.uniform(0.8, 1.2, count)))
        size = np.interp(turns, starts, draw.uniform(0.6, 1.4, count + 1))
        turns = np.interp(turns, starts, np.arange(count + 1))
    wave = np.sin(math.tau * turns)
    if shape == "square":
        wave = np.sign(wave)
    amplitude = max(between(draw, 0.5, 4.0), min_pv) / loop.pv_per_load(period_s)
    return replace(loop, load=loop.load + min(max(amplitude, 1.0), _MAX_LOAD) * size * wave)


def _under_a_periodic_load(draw: Generator, loop: LoopScenario) -> Specimen | None:
    # From faster than the loop can follow to so slow that it rejects most of the load.
    pace = between(draw, 0.4, 15)
    period_s = math.tau * loop.response_s * pace
    if not _fits(loop.logging, period_s):
        return None
    shape, quiet_sd = one_of(draw, ("sine", "square", "irregular")), _alone(loop).error.std()
    run = _alone(with_a_periodic_load(draw, loop, period_s, shape, 2.8 * quiet_sd))
    if not _is_in_range([run]) or run.error.std() < 2 * quiet_sd:
        return None
    variant = f"{'slow' if pace > 2.5 else 'fast'} {shape}"
    return Specimen([run], variant, {"period_s": period_s, "pace": pace})


def _wearing_its_valve(draw: Generator, loop: LoopScenario) -> Specimen | None:
    sensor = loop.sensor.model_copy(update={"filter_s": 0.0, "noise_lag_s": 0.0, "quantum": 0.0})
    loop = replace(loop, sensor=sensor)
    noise = between(draw, 0.8, 3.0) / healthy.op_per_noise(loop)
    if noise > 2.5 or loop.ms > healthy.MAX_HEALTHY_MS:
        return None
    noisy, quiet = (
        _alone(replace(loop, sensor=sensor.model_copy(update={"noise": each})))
        for each in (noise, 0.0)
    )
    travel, needed = (
        float(np.abs(np.diff(each.logged(each.op))).mean()) for each in (noisy, quiet)
    )
    if travel < 5 * needed or not _is_in_range([noisy]):
        return None
    variant = "derivative" if loop.settings.td_s else "gain"
    return Specimen([noisy], variant, {"travel_per_row": travel})


@dataclass(frozen=True)
class Condition:
    """Says how often a state of health is drawn, on which types of loop, and how it is made."""

    per_hundred: int
    types: tuple[LoopType, ...]
    attempt: Attempt


_TIGHT: tuple[LoopType, ...] = (*healthy.SELF_REGULATING, "level", "level")
CONDITIONS: dict[FindingKind | None, Condition] = {
    None: Condition(35, healthy.ANY_TYPE, _in_good_health),
    FindingKind.BAD_DATA: Condition(4, healthy.ANY_TYPE, _with_bad_data),
    FindingKind.FROZEN: Condition(4, healthy.ANY_TYPE, _frozen),
    FindingKind.MANUAL: Condition(5, healthy.ANY_TYPE, _in_manual),
    FindingKind.SATURATED: Condition(4, healthy.ANY_TYPE, _saturated),
    FindingKind.STICTION: Condition(12, (*_TIGHT, "flow", "surge-level"), _sticking),
    FindingKind.AGGRESSIVE: Condition(7, _TIGHT, _aggressive),
    FindingKind.TOO_MUCH_RESET: Condition(6, healthy.LEVELS, _with_too_much_reset),
    FindingKind.SLUGGISH: Condition(6, healthy.SELF_REGULATING, _sluggish),
    FindingKind.EXTERNAL_OSCILLATION: Condition(12, healthy.ANY_TYPE, _under_a_periodic_load),
    FindingKind.VALVE_TRAVEL: Condition(5, (*_TIGHT, "level"), _wearing_its_valve),
}
"""None stands for good health."""
