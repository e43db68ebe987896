"""Notices a block that does not track its manual output, and follows what it would jump to.

Most blocks reset their integral in manual, so that auto goes on from the manual output. In some,
manual only selects another output while the PID runs on behind it. No tag shows that until the
loop is back in auto.
"""

import itertools
import math
from collections import deque
from dataclasses import replace

from agent.controller.block import Block
from agent.controller.tags import BUMP, MANUAL
from agent.core.samples import Sample

# Scans that no reading shows may lie on either side of a switch, each with its own noise.
_PV_MOVES_KEPT, _UNSEEN_PV_MOVES = 8, 4


class OutputTracking:
    """Estimates the windup of a block that does not track, and checks each return to auto."""

    def __init__(self, block: Block) -> None:
        self._jump: float | None = None
        self._has_jumped = self._is_awaited = False
        self._block = block
        self._hidden_op = math.nan
        """What such a block would give in auto. NaN if the loop was first seen in manual."""
        self._last: Sample | None = None
        self._pvs: deque[float] = deque(maxlen=_PV_MOVES_KEPT + 1)

    @property
    def jump(self) -> float | None:
        """Returns the first jump that the output was seen to make on a return to auto."""
        return self._jump

    @property
    def has_jumped(self) -> bool:
        """Returns whether the output jumped on the latest return."""
        return self._has_jumped

    @property
    def is_awaited(self) -> bool:
        """Returns True from a watched return to auto until the block's first scan there."""
        return self._is_awaited

    @property
    def needs_unwinding(self) -> bool:
        """Returns whether the block would jump, as the site file says or a return has shown."""
        return self._jump is not None or not self._block.loop.tracks_in_manual

    @property
    def windup(self) -> float:
        """Returns how far such a block would jump from its manual output, or NaN if unknown."""
        values = self._last.values if self._last else {}
        return self._hidden_op - values.get("manual_op", math.nan)

    def expect_a_return(self) -> None:
        """Watches the next return to auto, unless no block could jump in it."""
        self._is_awaited = not abs(self.windup) <= BUMP * self._block.loop.op_span
        self._has_jumped = False

    def note(self, sample: Sample) -> None:
        last = self._last
        if sample.faults:
            if last and last["mode"] == sample["mode"] == MANUAL:  # The output may still be moved.
                outputs = {"op", "manual_op"} & (sample.values.keys() - sample.faults.keys())
                moved = {tag: sample[tag] for tag in outputs}
                self._last = replace(last, values={**last.values, **moved})
            return
        if not self._pvs or sample["pv"] != self._pvs[-1]:
            self._pvs.append(sample["pv"])
        if sample["mode"] == MANUAL:
            self._hidden_op += self._control_move(last, sample) if last else math.nan
        elif last and last["mode"] == MANUAL and sample["op"] == last["op"]:
            return  # The mode shows before the block has scanned in it.
        else:
            if self._is_awaited and last and last["mode"] == MANUAL:
                self._check_the_return(last, sample)
            self._hidden_op = sample["op"]
        self._last = sample

    def _control_move(self, last: Sample, sample: Sample) -> float:
        """Returns what P and I add to the output between two readings."""
        profile, loop = self._block.profile, self._block.loop
        settings, error = profile.from_native(sample.values), sample["sp"] - sample["pv"]
        weighted = settings.b * (sample["sp"] - last["sp"]) - (sample["pv"] - last["pv"])
        regained = (settings.kc - profile.units.kc(last["gain"])) * (last["sp"] - last["pv"])
        p_move = loop.action_sign * (settings.kc * weighted + regained)
        rate = loop.action_sign * settings.kc * error / (settings.ti_s or math.inf)
        # The integral stops at the output's limits.
        down, up = (limit - self._hidden_op - p_move for limit in loop.op_range)
        return p_move + min(max(rate * (sample.time_s - last.time_s), min(down, 0)), max(up, 0))

    def _check_the_return(self, manual: Sample, auto: Sample) -> None:
        self._is_awaited = False
        outputs = manual["op"], manual.values.get("manual_op", manual["op"])
        move = min((auto["op"] - op for op in outputs), key=abs)
        is_the_wrong_way = move * self.windup < 0
        if abs(move) > self._max_bumpless_move(manual, auto) and not is_the_wrong_way:
            self._has_jumped, self._jump = True, self._jump or move

    def _max_bumpless_move(self, manual: Sample, auto: Sample) -> float:
        """Returns the most that a block which tracks would move its output between the two."""
        loop, settings = self._block.loop, self._block.profile.from_native(auto.values)
        pv_move = max((abs(b - a) for a, b in itertools.pairwise(self._pvs)), default=0.0)
        error_move = _UNSEEN_PV_MOVES * pv_move + abs(auto["sp"] - manual["sp"])
        kick = 1 + min(settings.td_s / loop.sample_time_s, settings.n)
        between_s = auto.time_s - manual.time_s + 2 * loop.sample_time_s
        integrated = abs(auto["sp"] - auto["pv"]) * between_s / (settings.ti_s or math.inf)
        return BUMP * loop.op_span + abs(settings.kc) * (kick * error_move + integrated)
