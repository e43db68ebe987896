"""Checks that the output is still the PID block's own: not clamped, and not set by someone else."""

import math
from collections import deque
from collections.abc import Iterator

from agent.controller import mismatch
from agent.controller.block import Block
from agent.controller.tags import same, was_moved
from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.core.samples import Sample

# An output that is reported in whole percent can hide less than the first.
MIN_DEMAND_OF_SPAN = 0.015
_MIN_JUMP_OF_SPAN = 0.02
# The P term may be off by this factor before a move counts as not its own.
_P_TERM_ERROR_FACTOR = 3.0
_RESPONSE_SCANS = 3
_SAMPLES_KEPT = 200


class OutputWatch:
    """Stops a run when the output fails to follow the block, or moves without a cause."""

    def __init__(self, block: Block, first: Sample, *, watches_manual_op: bool = True) -> None:
        self._block = block
        self._watches_manual_op = watches_manual_op
        self._span = block.loop.op_span
        self._recent = deque([first], maxlen=_SAMPLES_KEPT)
        self._moved = first
        self._demanded_s: float | None = None
        self._scan_s = math.inf
        """The shortest time between two moves of the output. The block's scan is no longer."""
        self._has_moved = False

    @property
    def _response_time_s(self) -> float:
        scan_s = max(self._scan_s, self._block.loop.sample_time_s)
        return min(_RESPONSE_SCANS * scan_s, self._block.max_scan_s)

    def problems(self, sample: Sample) -> Iterator[Stop]:
        before = self._recent[-1]
        self._remember(sample)
        if sample["mode"] != before["mode"]:
            self._moved, self._demanded_s = sample, None
        if self._block.profile.in_manual(sample.values):
            yield from self._manual_op_not_followed(before, sample)
            return
        if self._watches_manual_op:
            yield from self._manual_output_set(before, sample)
        if sample["op"] == before["op"]:
            yield from self._saturation(sample)
            return
        if self._has_moved:
            self._scan_s = min(self._scan_s, sample.time_s - self._moved.time_s)
        self._moved, self._demanded_s, self._has_moved = sample, None, True
        yield from self._jump_without_cause(before, sample)

    def _remember(self, sample: Sample) -> None:
        """Keeps only what may yet be a cause: with many loops, old samples slow the collector."""
        recent, since_s = self._recent, self._recent[-1].time_s - self._response_time_s
        while len(recent) > 2 and recent[0].time_s < since_s:
            recent.popleft()
        recent.append(sample)

    def _is_overdue(self, demand: float, sample: Sample) -> bool:
        if abs(demand) < MIN_DEMAND_OF_SPAN * self._span:
            self._demanded_s = None
        elif self._demanded_s is None:
            self._demanded_s = sample.time_s
        return self._demanded_s is not None and (
            sample.time_s - self._demanded_s >= self._response_time_s
        )

    def _manual_op_not_followed(self, before: Sample, sample: Sample) -> Iterator[Stop]:
        """Checks that the output follows manual_op. It may take its time, as under a rate limit."""
        wanted, is_still = (
            sample.values.get("manual_op", sample["op"]),
            sample["op"] == before["op"],
        )
        if self._is_overdue((wanted - sample["op"]) * is_still, sample):
            yield Stop(
                Reason.SATURATED,
                f"the output stays at {sample['op']:.4g}, though manual_op is {wanted:.4g}.",
                "If the block has a limit there, set limits.op inside it. If not, look for an "
                "override or an interlock, and check the manual_op tag.",
            )

    def _saturation(self, sample: Sample) -> Iterator[Stop]:
        profile = self._block.profile
        demand = profile.p_term(sample.values) - profile.p_term(self._moved.values)
        if abs(demand) >= MIN_DEMAND_OF_SPAN * self._span:
            demand = self._less_the_integral(demand, sample)
        if self._is_overdue(demand, sample):
            yield Stop(
                Reason.SATURATED,
                f"the output stays at {sample['op']:.4g}, but its P term moved by {demand:+.3g}.",
                "If the block has a limit there, set limits.op inside it. If not, look for an "
                "override or an interlock, and check the profile: that P acts on the error (or "
                f"else set {SiteKey('p_on', 'pv')}), and the gain's units.",
            )

    def _less_the_integral(self, demand: float, sample: Sample) -> float:
        """Returns the P term's move less what the integral cancels as PV nears its setpoint."""
        settings, moved = self._block.profile.from_native(sample.values), self._moved
        error = sum(each["sp"] - each["pv"] for each in (moved, sample)) / 2
        rate = self._block.loop.action_sign * settings.kc * error / (settings.ti_s or math.inf)
        share = 1 + rate * (sample.time_s - moved.time_s) / demand
        return demand * min(max(share, 0.0), 1.0)

    def _jump_without_cause(self, before: Sample, sample: Sample) -> Iterator[Stop]:
        """Checks a jump against the P term, under P-only control: no other term can explain it."""
        jump, profile = sample["op"] - before["op"], self._block.profile
        if abs(jump) < _MIN_JUMP_OF_SPAN * self._span:
            return
        settings = profile.from_native(sample.values)
        # After a gap in the samples, this includes the last one before it.
        causes = self._recent
        is_settled = not any(was_moved(each.values, sample.values) for each in causes)
        if math.isfinite(settings.ti_s) or settings.td_s or not is_settled:
            return
        p_terms = [profile.p_term(each.values) for each in causes]
        explained = _P_TERM_ERROR_FACTOR * (max(p_terms) - min(p_terms))
        if abs(jump) > _MIN_JUMP_OF_SPAN * self._span + explained:
            stop = takeover(f"moved the output from {before['op']:.4g} to {sample['op']:.4g}")
            yield mismatch.or_the_integral(stop)

    def _manual_output_set(self, before: Sample, sample: Sample) -> Iterator[Stop]:
        """Checks for a write to manual_op in auto, where many blocks let it track the output."""
        was, now = (each.values.get("manual_op", 0.0) for each in (before, sample))
        if same(was, now) or len(self._recent) < 3 or not same(self._recent[-3]["manual_op"], was):
            return
        outputs = [self._recent[index]["op"] for index in (-3, -2, -1)]
        margin = MIN_DEMAND_OF_SPAN * self._span + max(outputs) - min(outputs)
        margin += self._unshown_move(before, sample)
        if not min(outputs) - margin <= now <= max(outputs) + margin:
            yield takeover(f"changed manual_op from {was:.4g} to {now:.4g}")

    def _unshown_move(self, before: Sample, sample: Sample) -> float:
        """Returns the most that the block has made of this reading, if its output's tag is late."""
        settings = self._block.profile.from_native(sample.values)
        change = sum(abs(sample[tag] - before[tag]) for tag in ("sp", "pv"))
        return settings.kc * change * (1 + settings.n * bool(settings.td_s))


def takeover(change: str) -> Stop:
    """Returns the stop for a `change` that someone else has made to the loop."""
    return Stop(Reason.TAKEOVER, f"someone else {change}.", "Try again when the loop is free.")
