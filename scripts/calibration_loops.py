"""Simulates the loops on which the diagnosis is calibrated, a batch at a time.

They share no code with hil_sim, on which `bench health` judges the result. Time is in scans, and
the process has a gain of 1. Each source of movement is scaled to the error that it would cause, so
that faults come both plain and nearly hidden. Loops between sound and faulty are left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.signal
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.monitoring.diagnosis import Cause
from agent.site.schema import LoopType

_Mask = NDArray[np.bool_]
_SHARES = {
    Cause.NONE: 0.28,
    Cause.STICTION: 0.34,
    Cause.EXTERNAL: 0.13,
    Cause.AGGRESSIVE: 0.09,
    Cause.SLUGGISH: 0.115,
    Cause.RESET: 0.045,
}
_ANGLES = np.geomspace(2e-5, np.pi, 220)
_WIDTHS = np.gradient(_ANGLES) / np.pi
_DELAY = np.exp(-1j * _ANGLES)


@dataclass(frozen=True)
class CalibrationLoop:
    """Holds a loop as a historian logged it, and its true fault."""

    cause: Cause
    pv: Array
    op: Array
    sp: Array | None
    type: LoopType


@dataclass(frozen=True)
class LoopMix:
    """Holds what differs between kinds of plant and of log. Pairs are the ends of a range."""

    scans_per_row: tuple[int, ...] = (1, 2, 1, 4, 2, 5, 8, 3)
    rows: tuple[int, int] = 205, 4500
    flows_lags_levels: tuple[float, float, float] = 0.4, 0.3, 0.3
    flow_lag_rows: tuple[float, float] = 0.15, 15
    slow_if_sticking: float = 0.35
    setpoint_steps: tuple[float, float] = 0.25, 15
    """Against the error that the valve's band or the main load causes, as is the next."""
    loads_if_sticking: tuple[float, float] = 0.02, 1
    slaves: float = 0.15
    coarse_logs: float = 1.0


BROAD = LoopMix()
QUIET = LoopMix(
    scans_per_row=(4, 8, 5, 10),
    rows=(300, 1500),
    flows_lags_levels=(0.6, 0.15, 0.25),
    flow_lag_rows=(0.05, 4),
    slow_if_sticking=0.55,
    setpoint_steps=(0.15, 2),
    loads_if_sticking=(0.02, 0.4),
    slaves=0.25,
    coarse_logs=1.6,
)
"""A few hours of a continuous plant, whose flows are tuned slowly and logged coarsely."""


class _Draw:
    def __init__(self, seed: int, mix: LoopMix) -> None:
        self.random, self.mix = np.random.default_rng(seed), mix

    def between(self, low: float, high: float) -> float:
        """Draws evenly on a logarithmic scale."""
        return float(low * (high / low) ** self.random.random())

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def noise(self, count: int, *time_constants: float) -> Array:
        """Returns filtered noise of unit variance."""
        skip = min(int(3 * max(time_constants, default=0)), 2 * count)
        values = self.random.standard_normal(count + skip)
        for time_constant in time_constants:
            values = _lagged(values, time_constant)
        values = values[skip:] - values[skip]
        return np.asarray(values / (values.std() + 1e-12))

    def steps(self, count: int, how_many: float) -> Array:
        """Returns a signal with steps of about 1, at random times or at even ones."""
        number = max(round(how_many), 1)
        times = self.random.integers(count // 20, count, number)
        sizes = self.random.choice((-1, 1), number) * self.random.uniform(0.4, 1.4, number)
        if number > 1 and self.chance(0.4):
            sizes = np.diff(self.random.normal(0, 0.8, number + 1))
            times = np.sort(times)
        changes = np.zeros(count)
        np.add.at(changes, times, sizes)
        return np.cumsum(changes)

    def wave(self, count: int, period: float) -> Array:
        """Returns a periodic load of unit variance, as a machine or another loop would make it."""
        kind = self.random.choice(
            ("sine", "square", "triangle", "saw", "resonance"), p=(0.48, 0.26, 0.1, 0.04, 0.12)
        )
        if kind == "resonance":
            pole = np.exp((2j - 2 * self.between(0.02, 0.2)) * np.pi / period)
            noise = self.random.standard_normal(2 * count)
            values = scipy.signal.lfilter([1], [1, -pole], noise).real[count:]
            return np.asarray(values / values.std())
        pace = 1 + self.chance(0.5) * self.between(0.01, 0.2) * self.noise(count, 2 * period)
        angle = 2 * np.pi * (np.cumsum(pace) / period + self.random.random())
        if kind == "square":
            duty = 0.5 if self.chance(0.7) else self.random.uniform(0.2, 0.5)
            values = scipy.signal.square(angle, duty)
        elif kind == "sine":
            values = np.sin(angle)
        else:
            values = scipy.signal.sawtooth(angle, 0.5 if kind == "triangle" else 0.9)
        if self.chance(0.4):
            values = _lagged(values, period * self.between(0.01, 0.2))
        if self.chance(0.35):
            values = values * (1 + self.between(0.05, 0.35) * self.noise(count, period, 2 * period))
        return np.asarray((values - values.mean()) / values.std())


def _lagged(values: Array, time_constant: float) -> Array:
    kept = time_constant / (1 + time_constant)
    return np.asarray(scipy.signal.lfilter([1 - kept], [1, -kept], values))


def _lag_response(time_constant: float) -> NDArray[np.complex128]:
    return np.asarray(1 / (1 + time_constant * (1 - _DELAY)))


class _Loop:
    """Draws one loop's process and settings, and then its inputs and its valve."""

    def __init__(self, draw: _Draw, cause: Cause, every: int, scans: int) -> None:
        self.draw, self.cause, self.every, self.scans = draw, cause, every, scans
        kinds = {Cause.RESET: (0, 0, 1), Cause.SLUGGISH: (0.55, 0.45, 0)}
        self.kind = draw.random.choice(
            ("flow", "lag", "level"), p=kinds.get(cause, draw.mix.flows_lags_levels)
        )
        self.leak = float(self.kind != "level")
        while not (self._draw_process() and self._draw_settings()):
            pass

    def _draw_process(self) -> bool:
        draw, every = self.draw, self.every
        if self.kind == "flow":
            self.lag = every * draw.between(*draw.mix.flow_lag_rows)
            delay = self.lag * draw.between(0.05, 1.5)
        elif self.kind == "lag":
            self.lag = every * draw.between(3, 200)
            delay = self.lag * draw.between(0.03, 1.5)
        else:
            self.lag = 100.0 * every
            delay = every * draw.between(0.2, 15)
        self.delay = max(round(delay), 1)
        self.second_lag = min(self.lag, 3 * delay) * draw.between(0.05, 1) * draw.chance(0.6)
        self.filter = min(every * draw.between(0.2, 4), self.lag) * draw.chance(0.35)
        self.dead_time = self.delay + self.second_lag / 2 + self.filter / 2
        self.residence = self.lag + self.delay + self.second_lag + self.filter
        return self.dead_time < self.scans / 60

    def _draw_settings(self) -> bool:
        """Draws settings around SIMC's, and tells whether they suit the loop's cause."""
        draw, cause = self.draw, self.cause
        slowest = 6 * self.residence if self.leak else 150 * self.dead_time
        closed = self.dead_time * 1.7 + draw.between(0.05 * self.dead_time, slowest)
        if cause is Cause.AGGRESSIVE:
            closed = self.dead_time * draw.between(0.4, 1.3)
        elif cause is Cause.SLUGGISH or (
            cause is Cause.STICTION and self.leak and draw.chance(draw.mix.slow_if_sticking)
        ):
            closed = self.residence * draw.between(1.5, 30)
        self.ti = min(self.lag + self.second_lag / 2, 4 * closed) if self.leak else 4 * closed
        self.kc = (self.lag + self.second_lag / 2) / closed
        stretch = draw.between(0.4, 2.5)
        if self.leak and closed > 1.5 * self.residence:
            self.kc, self.ti = self.kc * stretch**2, self.ti * stretch**2
        elif cause is Cause.RESET or (
            cause is Cause.STICTION and not self.leak and draw.chance(0.3)
        ):
            self.ti *= draw.between(0.006, 0.15 if cause is Cause.RESET else 0.5)
        elif not self.leak and draw.chance(0.08):
            self.ti = 1e9
        else:
            self.ti *= stretch * (draw.between(0.3, 1) if cause is Cause.AGGRESSIVE else 1)
        self.td = (
            self.dead_time * draw.between(0.1, 0.6) * (self.kind == "lag" and draw.chance(0.3))
        )
        return self._suits_the_cause()

    def _suits_the_cause(self) -> bool:
        change = 1 - _DELAY
        self.process = (
            _DELAY**self.delay * _lag_response(self.second_lag) / (self.leak + self.lag * change)
        )
        derivative = self.td * change * _lag_response(self.td / 8)
        loop = self.kc * (1 + 1 / (self.ti * change) + derivative) * self.process
        loop = loop * _lag_response(self.filter)
        self.sensitivity = 1 / (1 + loop)
        crossing = int(np.argmax(np.abs(loop) < 1))
        self.pace = 1 / _ANGLES[max(crossing, 1)]
        margin = np.unwrap(np.angle(loop * 1j))[crossing] + np.pi / 2
        ms = float(np.abs(self.sensitivity).max())
        self.is_stable = bool(crossing > 0 and margin > 0 and abs(loop[-1]) < 1)
        is_reset = not self.leak and self.kc * self.ti / self.lag < 0.6
        # The time constant of the tail after a load, against the process's own time.
        slowness = self.leak * (self.ti * (1 + 1 / self.kc) - self.every) / self.residence
        is_damped = (
            self.is_stable and ms < 2.1 and (self.leak or self.kc * self.ti / self.lag > 1.6)
        )
        cycles = self.scans / (2 * np.pi * self.pace)
        match self.cause:
            case Cause.AGGRESSIVE:
                is_near = ms > (3.3 if self.is_stable else 2.5) and crossing > 0 and margin > -0.5
                return bool(is_near and not is_reset and cycles > 6)
            case Cause.RESET:
                return bool(
                    is_reset and margin > -0.05 and cycles > 4 and self.pace > 3 * self.dead_time
                )
            case Cause.SLUGGISH:
                return bool(is_damped and slowness > 4.3 and self.ti / self.kc < self.scans / 4)
            case Cause.STICTION:
                return bool(self.is_stable and ms < 2.8 and cycles > 1.5)
            case _:
                return bool(is_damped and slowness < 3.2 and cycles > 0.7)

    def _error_from(self, values: Array, response: NDArray[np.complex128]) -> float:
        """Returns the standard deviation of the error that a signal causes through a response."""
        group = max(int(min(self.pace, self.dead_time * 4) / 4), 1)
        means = values[: len(values) // group * group].reshape(-1, group).mean(axis=1)
        changes = np.abs(np.fft.rfft(np.diff(means))[1:]) ** 2
        angles = np.arange(1, len(changes) + 1) * 2 * np.pi / (len(means) - 1)
        gains = np.interp(angles / group, _ANGLES, np.abs(response)) / (2 * np.sin(angles / 2))
        return float(np.sqrt(2 * changes @ gains**2)) / len(means) + 1e-12

    def draw_inputs(self) -> tuple[Array, Array, Array]:
        """Returns the load at the process's input, what is added to PV, and the setpoint."""
        draw, scans, pace = self.draw, self.scans, self.pace
        through = self.sensitivity * self.process
        load, added = np.zeros(scans), np.zeros(scans)
        # The noise is 1. The valve's band, or the main load, causes an error of about `size`.
        self.size = size = draw.between(1, 30) if draw.chance(0.85) else draw.between(30, 3000)
        self.band = size / float(np.interp(1 / pace, _ANGLES, np.abs(self.process)))
        if self.cause is Cause.STICTION:
            self.band *= 1.5
        others = {Cause.STICTION: draw.mix.loads_if_sticking, Cause.EXTERNAL: (0.02, 0.6)}.get(
            self.cause, (0.03, 1)
        )
        sources = []
        if draw.chance(0.8):
            slow = min(pace * draw.between(0.3, 200), scans)
            sources.append(
                draw.noise(scans, slow, *[slow * draw.between(0.02, 1)] * draw.chance(0.5))
            )
        if draw.chance(0.35 + 0.45 * (self.cause is Cause.SLUGGISH)) or not sources:
            sources.append(draw.steps(scans, draw.between(1, max(min(scans / pace / 8, 40), 1.5))))
        if draw.chance(0.3):
            sources.append(draw.noise(scans, min(pace, self.residence) * draw.between(0.1, 3)))
        for source in sources:
            wanted = size * draw.between(*others)
            if self.leak and draw.chance(0.3):
                shaped = _lagged(source, self.lag * draw.between(0.1, 2))
                scale, target = wanted / self._error_from(shaped, self.sensitivity), added
            else:
                shaped, scale, target = source, wanted / self._error_from(source, through), load
            # A slow drift causes little error, but a plant's loads are not boundless.
            most = self.band * (4 if self.cause is Cause.STICTION else 15)
            target += shaped * min(scale, most / (shaped.std() + 1e-12))
        sp = self._draw_setpoint()
        if draw.chance(0.12):  # The log starts as the loop recovers, as after a spell in manual.
            sp[: scans // 9] += size * draw.random.normal(0, 4)
        if self.cause is Cause.EXTERNAL:
            self._add_a_periodic_load(load, added, sp)
        return load, added + self._draw_noise(), sp

    def _draw_setpoint(self) -> Array:
        draw, scans, pace, size = self.draw, self.scans, self.pace, self.size
        if draw.chance(0.5 - 0.15 * (self.cause is Cause.SLUGGISH)):
            return np.zeros(scans)
        if draw.chance(0.25):
            slow = min(pace * draw.between(1, 50), scans / 3)
            sp = draw.noise(scans, slow, slow * draw.between(0.02, 1))
            sp += (
                draw.chance(0.4)
                * draw.between(0.02, 0.5)
                * draw.noise(scans, draw.between(0.1, pace))
            )
            return size * draw.between(0.3, 5) * sp
        count = draw.between(1, max(min(scans / pace / 10, 25), 1.5))
        sp = draw.steps(scans, count)
        if count > 3 and draw.chance(0.2):
            sp = scipy.signal.square(np.pi * count * np.arange(scans) / scans + 1) / 2 - 0.5
        if draw.chance(0.15):
            sp = _lagged(sp, pace * draw.between(0.5, 5))
        return np.asarray(sp * size * draw.between(*draw.mix.setpoint_steps))

    def _add_a_periodic_load(self, load: Array, added: Array, sp: Array) -> None:
        draw = self.draw
        longest = min(self.scans / 4.5, 200 * self.pace)
        period = draw.between(min(max(3.5 * self.every, self.pace), longest / 2), longest)
        if draw.chance(0.15):  # Too fast for the log, as a pump's pulses are.
            period = max(self.every * draw.between(0.5, 5), 2.2)
        wave, size = draw.wave(self.scans, period), 0.3 + 0.7 * self.size
        if draw.chance(0.12):
            smooth = _lagged(_lagged(wave, period / 12), period / 12)
            sp += size * draw.between(1, 3) * smooth / smooth.std()
        elif self.leak and draw.chance(0.3):
            added += wave * min(size / self._error_from(wave, self.sensitivity), 6 * size)
        else:
            load += wave * size / self._error_from(wave, self.sensitivity * self.process)

    def _draw_noise(self) -> Array:
        draw, scans = self.draw, self.scans
        noise = draw.random.standard_normal(scans)
        if draw.chance(0.4):
            coloured = draw.noise(scans, self.every * draw.between(0.3, 5))
            noise = draw.between(0.05, 1) * noise + coloured - coloured.mean()
        if draw.chance(0.15):
            ripple = np.sin(np.arange(scans) * 2 * np.pi / self.every / draw.between(2.1, 15))
            most = 0.7 if self.cause in (Cause.NONE, Cause.SLUGGISH) else 0.7 + 0.05 * self.size
            noise += min(draw.between(0.3, 3), most) * ripple
        return noise

    def draw_devices(self) -> dict[str, float]:
        """Returns the numbers that `_simulate` needs."""
        draw, sticks = self.draw, self.cause is Cause.STICTION
        band = self.band * (1.0 if sticks else draw.chance(0.25) * draw.between(0.003, 0.05))
        jump = draw.random.choice((0, 1, draw.random.uniform(0.05, 1.1)), p=(0.1, 0.25, 0.65))
        is_limited = not self.is_stable or draw.chance(0.07)
        has_master = self.kind == "flow" and self.is_stable and draw.chance(draw.mix.slaves)
        master = has_master * draw.between(0.04, 0.4 if sticks else 0.2) / self.pace
        is_coarse = draw.chance(0.15)
        return {
            "leak": self.leak,
            "lag": self.lag,
            "second_lag": self.second_lag,
            "delay": self.delay,
            "filter": self.filter,
            "kc": self.kc,
            "ki": self.kc / self.ti,
            "td": self.td,
            "weight": float(draw.chance(0.75)),
            "static": band * (1 + jump) / 2,
            "dynamic": band * (1 - jump) / 2,
            "slides": float(draw.chance(0.4)),
            "scatter": draw.chance(0.5) * draw.between(0.03, 0.3),
            "curve": draw.chance(0.3) * draw.random.uniform(-0.3, 0.3) / (10 * self.band),
            "limit": self.band * (draw.between(4, 100) if is_limited else 1e4),
            "other_limit": draw.between(0.5, 2),
            "quantum": draw.between(1, max(self.size, 6)) if is_coarse else 1e-6,
            "master": master,
            "master_noise": draw.chance(0.4) * draw.between(0.1, 3),
            "master_reset": master * draw.between(0.05, 0.4),
        }

    def cure(self) -> dict[str, float]:
        """Returns the devices that a twin without the fault has instead."""
        if self.cause is Cause.SLUGGISH:
            closed = self.dead_time + self.residence
            return {"kc": self.lag / closed, "ki": 1 / closed, "td": 0.0}
        return {"static": 0.0, "dynamic": 0.0} if self.cause is Cause.STICTION else {}


def _simulate(devices: dict[str, Array], load: Array, added: Array, sp: Array) -> list[Array]:
    """Returns PV, the output and the setpoint, with a row for each scan."""
    scans, count = load.shape
    pv, op, stem = (np.zeros((scans, count)) for _ in range(3))
    random, d, loops = np.random.default_rng(count), devices, np.arange(count)
    first, second, shown, integral, rate, position, way, level, trim = np.zeros((9, count))
    static, delay = d["static"], d["delay"].astype(int)
    position += random.uniform(-1, 1, count) * d["dynamic"]
    high, low = d["limit"], -d["limit"] * d["other_limit"]
    for scan in range(scans):
        late = stem[np.maximum(scan - delay, 0), loops]
        flow = late * (1 + np.clip(d["curve"] * late, -0.3, 0.3)) + load[scan]
        second += (flow - second) / (1 + d["second_lag"])
        first = (first * d["lag"] + second) / (d["leak"] + d["lag"])
        change = (first + added[scan] - shown) / (1 + d["filter"])
        shown += change
        rate += (change - rate) / (1 + d["td"] / 8)
        pv[scan] = measured = np.round(shown / d["quantum"]) * d["quantum"]
        # A master holds a vessel that this loop's flow fills, and the drawn setpoint empties.
        level += d["master"] * (first - sp[scan])
        trim += d["master_reset"] * level
        jitter = d["master_noise"] * random.standard_normal()
        sp[scan] = np.where(d["master"] > 0, jitter - level - trim, sp[scan])
        action = d["kc"] * (d["weight"] * sp[scan] - measured - d["td"] * rate)
        integral += d["ki"] * (sp[scan] - measured)
        op[scan] = demand = np.clip(action + integral, low, high)
        integral = demand - action
        pull = demand - position
        slips = (np.abs(pull) > static) | (pull * way > np.abs(d["dynamic"]))
        direction = np.sign(pull)
        stem[scan] = position = np.where(slips, demand - direction * d["dynamic"], position)
        way = slips * direction * d["slides"]
        fresh = d["static"] * (1 + d["scatter"] * random.uniform(-1.5, 1.5, count))
        static = np.where(slips, np.maximum(fresh, d["dynamic"]), static)
    return [pv, op, sp]


def _logged(draw: _Draw, signals: Array, every: int) -> Array:
    """Returns the rows PV, output and setpoint as a historian might have kept them."""
    if draw.chance(0.2):
        rows = signals.reshape(3, -1, every).mean(axis=2)
    else:
        rows = signals[:, ::every].copy()
        if draw.chance(0.25):
            rows[1] = np.roll(signals[1], int(draw.random.integers(-every, every + 1)))[::every]
    rows = rows[:, 2:-2]
    for row, probability in ((0, 0.12), (1, 0.25)):
        if draw.chance(probability * draw.mix.coarse_logs) and (
            step := rows[row].std() * draw.between(0.01, 0.4)
        ):
            rows[row] = np.round(rows[row] / step) * step
    if draw.chance(0.08 * draw.mix.coarse_logs):
        count = rows.shape[1]
        for row in (0, 1):
            kept = np.flatnonzero(draw.random.random(count) < draw.between(0.25, 0.8))
            held = rows[row, kept][
                np.maximum(np.searchsorted(kept, np.arange(count), "right") - 1, 0)
            ]
            rows[row] = (
                held if draw.chance(0.4) else np.interp(np.arange(count), kept, rows[row, kept])
            )
    return np.asarray(rows)


def _cure_matters(signals: Array, twin: Array, loop: _Loop) -> bool:
    """Tells whether PV differs enough from its twin's, at the loop's pace, and the output moved."""
    difference, error = (
        float(np.sqrt(np.mean(_lagged(each, loop.pace) ** 2)))
        for each in (signals[0] - twin[0], twin[2] - twin[0])
    )
    if loop.cause is Cause.SLUGGISH:
        own, cured = (np.abs(each[2] - each[0]).mean() for each in (signals, twin))
        return bool(own > 1.25 * cured)
    has_moved = np.ptp(signals[1]) > 0.6 * loop.band
    return bool(difference > min(0.8 * error, max(2.0, 0.4 * error)) and has_moved)


def draw_batch(seed: int, count: int, mix: LoopMix) -> Iterator[CalibrationLoop]:
    """Yields up to `count` loops, which share a length and a sample time."""
    draw = _Draw(seed, mix)
    every = mix.scans_per_row[seed % len(mix.scans_per_row)]
    fewest, most = mix.rows
    rows = int(
        max(draw.between(fewest, min(most, 14000 / every)) for _ in range(1 + seed % 3 // 2))
    )
    settling = rows // 8
    scans = (rows + settling) * every
    causes = draw.random.choice(len(_SHARES), count, p=list(_SHARES.values()))
    loops = [_Loop(draw, list(_SHARES)[cause], every, scans) for cause in causes]
    inputs = np.array([loop.draw_inputs() for loop in loops]).transpose(1, 2, 0)
    drawn = [loop.draw_devices() for loop in loops]
    # A fault counts only if its cure would change PV, so these loops have a twin that is cured.
    twinned = [index for index, loop in enumerate(loops) if loop.cure()]
    everyone = [*range(count), *twinned]
    drawn += [drawn[index] | loops[index].cure() for index in twinned]
    devices = {key: np.array([each[key] for each in drawn]) for key in drawn[0]}
    results = np.array(_simulate(devices, *np.ascontiguousarray(inputs[:, :, everyone])))
    results = results[:, settling * every :].transpose(2, 0, 1)
    twins = dict(zip(twinned, results[count:], strict=True))
    for index, loop in enumerate(loops):
        signals = np.ascontiguousarray(results[index])
        if index in twins and not _cure_matters(signals, twins[index], loop):
            continue
        pv, op, sp = _logged(draw, signals, every)
        if not (np.ptp(pv) and np.ptp(op)):
            continue
        types: dict[str, LoopType] = {"flow": "flow", "level": "level", "lag": "pressure"}
        named = loop.kind if draw.chance(0.9) else draw.random.choice(("flow", "lag", "level"))
        loop_type = types[named] if draw.chance(0.55) else "other"
        op = op if draw.chance(0.5) else -op
        yield CalibrationLoop(loop.cause, pv, op, sp if draw.chance(0.65) else None, loop_type)
