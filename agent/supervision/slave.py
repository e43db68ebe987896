"""Checks that a slave passes its master's moves on: output to setpoint, and setpoint to PV.

Neither the scale between output and setpoint nor the slave's process is known, and a slow slave is
no faulty one. So a run stops only for a signal that stands still against a demand, and a slave gets
as long for its PV as its own settings imply. A weaker sign only explains a run that has failed.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agent.controller.block import Block
from agent.controller.tags import AUTO, CASCADE, SETTING_TAGS
from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.core.samples import Sample
from agent.lti.settings import Settings, differ
from agent.presentation.numbers import duration
from agent.presentation.settings import in_ideal_form
from agent.signals.following import move_together, sustained_move, worst_plateau
from agent.supervision.frozen import FrozenWatch
from agent.supervision.output import MIN_DEMAND_OF_SPAN
from agent.supervision.readiness import bad_quality

_NEEDED_TAGS = ("pv", "sp", "op", "mode", *SETTING_TAGS)
# A block may be set to ignore an error of this share of PV's range.
_MAX_DEAD_BAND_OF_SPAN = 0.005
# A setpoint is taken to cover at least this share of PV's range, over the master's whole output.
_MIN_SETPOINT_SCALE = 0.1
# The resolution of a ten-bit signal between the two blocks.
_MIN_OP_MOVE_OF_SPAN = 0.001
# In this many time constants, a slave with a tenth of the usual process gain covers a quarter of
# its error. A tenth of the error is asked for.
_TIME_CONSTANTS, _MIN_PROGRESS = 3, 0.1
# Of the output's range: well beyond the dead band of any valve that can be tuned.
_MIN_VALVE_DEMAND_OF_SPAN = 0.1
# A setpoint that falls short by the second factor lowers a model's gain so far that Ms rises from
# 1.6 to about 1.8. The first is beyond rounding.
_MIN_SHORTFALL, _MAX_SHORTFALL = 1.02, 1.2
# One fine move proves nothing: a setpoint that is rounded may have begun between two steps.
_MOVES_FOR_A_RESOLUTION = 10
_READINGS_KEPT = 2000
# From here on, a correlation of a half is significant.
_MIN_READINGS_FOR_A_CAUSE = 100
_PARTS, _MIN_READINGS_IN_A_PART = 3, 5
_CHECK_THE_VALVE = "Check its valve and its transmitter, and then its profile in the site file."


def of_the_slave(slave: Block, stop: Stop) -> Stop:
    """Returns a stop that one of the slave's own checks has raised, with the slave's name."""
    return Stop(stop.reason, f"at its slave {slave.name}, {stop.seen}", stop.remedy)


def slave_quality_problems(slave: Block, sample: Sample) -> Iterator[Stop]:
    bad = (tag for tag in _NEEDED_TAGS if tag in sample.faults)
    return (of_the_slave(slave, bad_quality(slave, tag, sample)) for tag in bad)


def has_a_cascade_mode(block: Block) -> bool:
    return "cascade" in block.loop.profile.modes


def slave_mode_problems(slave: Block, sample: Sample) -> Iterator[Stop]:
    mode = slave.profile.mode_name(sample.values)
    wanted = CASCADE if has_a_cascade_mode(slave) else AUTO
    # A master in another system sets the setpoint in a mode such as "remote cascade".
    if sample["mode"] != wanted and not mode.endswith("cascade"):
        yield Stop(
            Reason.SLAVE_NOT_FOLLOWING,
            f"its slave {slave.name} is in {mode}, and does not follow {slave.loop.master}.",
            f"Put {slave.name} in {slave.profile.modes.name_of(wanted)}, and let it settle.",
        )


def slave_pv_problems(slave: Block, sample: Sample) -> Iterator[Stop]:
    low, high = slave.loop.limits.pv
    if not low <= sample["pv"] <= high:
        yield Stop(
            Reason.PV_LIMIT,
            f"the PV of its slave {slave.name} is {sample['pv']:.5g}, outside that loop's limits "
            f"of [{low:g}, {high:g}].",
            "Correct those limits, or keep the slave inside them with a smaller max_op_move for "
            f"{slave.loop.master}.",
        )


def slave_problems(slave: Block, sample: Sample) -> Iterator[Stop]:
    """Yields every reason that one reading of a slave gives not to test its master."""
    if flaws := list(slave_quality_problems(slave, sample)):
        yield from flaws
        return
    yield from slave_mode_problems(slave, sample)
    yield from slave_pv_problems(slave, sample)
    if _is_at_a_limit(slave, sample["op"]):
        low, high = slave.loop.limits.op
        yield Stop(
            Reason.SLAVE_SATURATED,
            f"its slave {slave.name} is saturated: its output is {sample['op']:.4g}, and its "
            f"limits are [{low:g}, {high:g}].",
            f"Try at an operating point where {slave.name} has headroom both ways.",
        )


def _is_at_a_limit(slave: Block, op: float) -> bool:
    """Tells whether the output is at its limits, or all but at an end of its range."""
    loop, margin = slave.loop, MIN_DEMAND_OF_SPAN * slave.loop.op_span
    low = max(loop.limits.op[0], loop.op_range[0] + margin)
    high = min(loop.limits.op[1], loop.op_range[1] - margin)
    return not low < op < high


class _SlaveReading(NamedTuple):
    time_s: float
    master_op: float
    sp: float
    pv: float
    op: float
    demand: float
    """Where P and I action alone would have taken the output, from an arbitrary zero."""


class SlaveWatch:
    """Stops a master's run when its slave saturates, is retuned, or ceases to follow it."""

    def __init__(self, slave: Block, master: Block, first: Sample) -> None:
        self.slave, self.master = slave, master
        self.settings = slave.profile.from_native(first.values)
        self._frozen = FrozenWatch(slave.loop, first)
        self._readings: deque[_SlaveReading] = deque(maxlen=_READINGS_KEPT)
        self._at_a_limit: deque[tuple[float, bool]] = deque()
        self._start: _SlaveReading | None = None
        self._op_move = self._sp_move = 0.0
        """The furthest that the master's output and the setpoint have been from the start."""
        self._integral = 0.0
        self._sp_moved_s = -math.inf
        self._finest_sp_moves = [math.inf] * _MOVES_FOR_A_RESOLUTION
        self._next_search_s = -math.inf
        self._op_for_the_sp = math.nan
        """The master's output that the present setpoint stands for."""
        self._demand_at_the_last_move = 0.0
        self._since_s: dict[str, float] = {}
        self._off_setpoint: list[_SlaveReading] = []

    def problems(self, sample: Sample, master_op: float) -> Iterator[Stop]:
        """Takes a valid reading of the slave, and the latest output of its master."""
        yield from slave_mode_problems(self.slave, sample)
        yield from self._retuned(sample)
        yield from (of_the_slave(self.slave, each) for each in self._frozen.problems(sample))
        now = self._reading(sample, master_op)
        before = self._readings[-1] if self._readings else None
        self._readings.append(now)
        self._start = start = self._start or now
        self._op_move = max(self._op_move, abs(now.master_op - start.master_op))
        self._sp_move = max(self._sp_move, abs(now.sp - start.sp))
        yield from self._setpoint_stands_still(before, now)
        if before and now.sp == before.sp and now.time_s >= self._next_search_s:
            self._next_search_s = now.time_s + self.slave.max_scan_s
            yield from self._setpoint_is_limited(_MAX_SHORTFALL)
        yield from self._output_is_at_a_limit(now)
        yield from self._output_stands_still(before, now)
        yield from self._pv_stays_away(now)

    def likely_cause(self) -> Stop | None:
        """Returns what the whole run shows against the slave. It is too weak to stop a run for."""
        if len(self._readings) < _MIN_READINGS_FOR_A_CAUSE:
            return None
        if limited := next(self._setpoint_is_limited(_MIN_SHORTFALL), None):
            return limited
        _, op, sp, pv, _, _ = np.array(self._readings).T
        op_move, sp_move, pv_move = (sustained_move(each) for each in (op, sp, pv))
        if op_move < self._clear_op_move:
            return None
        if not move_together(op, sp):
            return self._not_following(
                f"its setpoint did not move with the output of {self.master.name}.",
                self._check_the_wiring,
            )
        if pv_move < _MIN_PROGRESS * sp_move:
            seen = f"its setpoint moved by {sp_move:.3g}, and its PV by only {pv_move:.2g}."
            return self._not_following(seen, f"{_CHECK_THE_VALVE} If it is only slow, tune it.")
        return None

    def _reading(self, sample: Sample, master_op: float) -> _SlaveReading:
        sp, pv, settings = sample["sp"], sample["pv"], self.settings
        if self._readings and settings.ti_s:
            self._integral += (
                (sp - pv) * (sample.time_s - self._readings[-1].time_s) / settings.ti_s
            )
        demand = self.slave.loop.action_sign * settings.kc * (settings.b * sp - pv + self._integral)
        return _SlaveReading(sample.time_s, master_op, sp, pv, sample["op"], demand)

    def _retuned(self, sample: Sample) -> Iterator[Stop]:
        if differ(self.settings, now := self.slave.profile.from_native(sample.values)):
            yield Stop(
                Reason.TAKEOVER,
                f"someone else changed its slave {self.slave.name} from "
                f"{in_ideal_form(self.settings)} to {in_ideal_form(now)}.",
                "The slave is part of the process, so try again once it is left alone.",
            )

    def _setpoint_stands_still(
        self, before: _SlaveReading | None, now: _SlaveReading
    ) -> Iterator[Stop]:
        if before and now.sp != before.sp:
            self._sp_moved_s = now.time_s
            self._finest_sp_moves = sorted([*self._finest_sp_moves, abs(now.sp - before.sp)])[:-1]
        # The two loops are read apart, so a move may show in the setpoint first.
        if before is None or now.time_s - self._sp_moved_s <= self.master.max_scan_s:
            self._op_for_the_sp = now.master_op
        is_owed = abs(now.master_op - self._op_for_the_sp) >= self._min_op_move
        if self._has_lasted("sp", is_owed, self.master.max_scan_s + self.slave.max_scan_s):
            yield self._not_following(
                f"its setpoint stayed at {now.sp:.5g} while the output of {self.master.name} went "
                f"from {self._op_for_the_sp:.4g} to {now.master_op:.4g}.",
                f"{self._check_the_wiring} {self._mind_the_limit}",
            )

    def _setpoint_is_limited(self, max_shortfall: float) -> Iterator[Stop]:
        """Finds a limit that the output passes in one step, after which both stand still."""
        op = np.array([each.master_op for each in self._readings])
        sp = np.array([each.sp for each in self._readings])
        period_s = max(self.master.loop.sample_time_s, self.slave.loop.sample_time_s)
        readings = math.ceil((self.master.max_scan_s + self.slave.max_scan_s) / period_s)
        resolution = min(self._finest_sp_moves[-1], MIN_DEMAND_OF_SPAN * self.slave.loop.pv_span)
        plateau = worst_plateau(op, sp, self._clear_op_move, resolution, readings)
        if plateau and plateau.shortfall > max_shortfall:
            yield self._not_following(
                f"its setpoint went no further than {plateau.value:.5g}, though the output of "
                f"{self.master.name} went on to {plateau.leader:.4g}.",
                self._mind_the_limit,
            )

    def _output_is_at_a_limit(self, now: _SlaveReading) -> Iterator[Stop]:
        """Goes by most of the recent readings: a kick is soon over, and noise leaves a limit."""
        recent, window_s = self._at_a_limit, 2 * self.slave.max_scan_s
        recent.append((now.time_s, is_at_one := _is_at_a_limit(self.slave, now.op)))
        while len(recent) > _MIN_READINGS_IN_A_PART and now.time_s - recent[1][0] >= window_s:
            recent.popleft()
        is_full = now.time_s - recent[0][0] >= window_s and len(recent) >= _MIN_READINGS_IN_A_PART
        if is_at_one and is_full and 2 * sum(each for _, each in recent) > len(recent):
            low, high = self.slave.loop.limits.op
            seen = f"its output is {now.op:.4g}, and its limits are [{low:g}, {high:g}]."
            yield self._saturated(seen, "")

    def _output_stands_still(
        self, before: _SlaveReading | None, now: _SlaveReading
    ) -> Iterator[Stop]:
        if before is None or now.op != before.op:
            self._demand_at_the_last_move = now.demand
        min_demand = max(
            MIN_DEMAND_OF_SPAN * self.slave.loop.op_span, 2 * self.slave.profile.grid("op").step
        )
        is_owed = abs(now.demand - self._demand_at_the_last_move) >= min_demand
        if self._has_lasted("op", is_owed and self._is_off_setpoint(now), self.slave.max_scan_s):
            yield self._clamped(now)

    def _pv_stays_away(self, now: _SlaveReading) -> Iterator[Stop]:
        """Judges each long enough stretch that PV spends on one side of its setpoint."""
        stretch = self._off_setpoint
        if not self._is_off_setpoint(now) or math.isinf(patience_s := self._patience_s):
            stretch.clear()
            return
        if stretch and (stretch[0].sp > stretch[0].pv) != (now.sp > now.pv):
            stretch.clear()
        stretch.append(now)
        lasted_s, demand = now.time_s - stretch[0].time_s, now.demand - stretch[0].demand
        if (
            lasted_s < patience_s
            or len(stretch) < _PARTS * _MIN_READINGS_IN_A_PART
            or abs(demand) < _MIN_VALVE_DEMAND_OF_SPAN * self.slave.loop.op_span
        ):
            return
        first, middle, last = (
            _SlaveReading(*part.mean(axis=0)) for part in np.array_split(np.array(stretch), _PARTS)
        )
        stretch.clear()
        # A load may first have pushed PV away, and the setpoint may have run ahead of it.
        progress = max((last.pv - each.pv) / (each.sp - each.pv) for each in (first, middle))
        if progress >= _MIN_PROGRESS:
            return
        if abs(last.op - first.op) < _MIN_PROGRESS * abs(last.demand - first.demand):
            yield self._clamped(now)
        else:
            yield self._not_following(
                f"its PV is {now.pv:.5g} with a setpoint of {now.sp:.5g}, and has come no nearer "
                f"in {duration(lasted_s, 2)}, though its output has moved to {now.op:.4g}.",
                _CHECK_THE_VALVE,
            )

    @property
    def _patience_s(self) -> float:
        """Returns some time constants of the closed loop, on a fast process of 1 % per %."""
        return max(
            _TIME_CONSTANTS * _closed_loop_time_s(self.slave, self.settings),
            2 * self.slave.max_scan_s,
        )

    @property
    def _min_op_move(self) -> float:
        """Returns the move of the master's output that must show in the slave's setpoint.

        It is smaller once the setpoint has shown a fine resolution, and larger for an integer tag.
        """
        smallest_span = _MIN_SETPOINT_SCALE * self.slave.loop.pv_span
        seen = min(self._finest_sp_moves[-1] / smallest_span, MIN_DEMAND_OF_SPAN)
        share = max(seen, self.slave.profile.grid("sp").step / smallest_span, _MIN_OP_MOVE_OF_SPAN)
        return share * self.master.loop.op_span

    @property
    def _clear_op_move(self) -> float:
        return max(self._min_op_move, MIN_DEMAND_OF_SPAN * self.master.loop.op_span)

    def _is_off_setpoint(self, now: _SlaveReading) -> bool:
        """Tells whether the error is beyond a dead band, or a large share of the test's move."""
        dead_band = _MAX_DEAD_BAND_OF_SPAN * self.slave.loop.pv_span
        if self._op_move >= self._clear_op_move and self._sp_move:
            dead_band = min(dead_band, (_MAX_SHORTFALL - 1) * self._sp_move)
        return abs(now.sp - now.pv) > dead_band + self.slave.profile.grid("pv").step

    def _has_lasted(self, symptom: str, is_there: bool, time_s: float) -> bool:
        if not is_there:
            self._since_s.pop(symptom, None)
            return False
        now_s = self._readings[-1].time_s
        return now_s - self._since_s.setdefault(symptom, now_s) >= time_s

    @property
    def _check_the_wiring(self) -> str:
        return (
            f"Check that {self.slave.name} takes its setpoint from {self.master.name}, and that "
            "its sp tag shows the setpoint in use."
        )

    @property
    def _mind_the_limit(self) -> str:
        return f"If the setpoint has a limit there, set limits.op of {self.master.name} inside it."

    def _not_following(self, seen: str, remedy: str) -> Stop:
        seen = f"its slave {self.slave.name} is not following: {seen}"
        return Stop(Reason.SLAVE_NOT_FOLLOWING, seen, remedy)

    def _clamped(self, now: _SlaveReading) -> Stop:
        return self._saturated(
            f"its output stays at {now.op:.4g}, with PV at {now.pv:.5g} and a setpoint of "
            f"{now.sp:.5g}.",
            f"Look for an output limit, an override or an interlock on {self.slave.name}. ",
        )

    def _saturated(self, seen: str, first_remedy: str) -> Stop:
        remedy = f"{first_remedy}Try where {self.slave.name} has more headroom"
        if (move := self._op_move) >= self._clear_op_move:
            remedy += f", or with {SiteKey('max_op_move', move / 2):.2g} for {self.master.name}"
        seen = f"its slave {self.slave.name} is saturated: {seen}"
        return Stop(Reason.SLAVE_SATURATED, seen, f"{remedy}.")


def _closed_loop_time_s(slave: Block, settings: Settings) -> float:
    gain_in_percent = settings.kc * slave.loop.pv_span / slave.loop.op_span
    return settings.ti_s * (1 + 1 / gain_in_percent) if gain_in_percent > 0 else math.inf
