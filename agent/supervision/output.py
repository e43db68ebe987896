"""Checks that the output is still the PID block's own: not clamped, and not set by someone else."""

import math
from collections import deque
from collections.abc import Iterator

from agent.controller import mismatch
from agent.controller.block import Block
from agent.controller.tags import same, was_moved
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample

# Of the output's range. An output that is reported in whole percent rests within the first.
_CLEAR_PUSH = 0.015
_CLEAR_JUMP = 0.02
# The P term may be off by this factor before a move counts as not its own.
_P_TERM_ALLOWANCE = 3.0
_SCANS_TO_ANSWER = 3
_SAMPLES_KEPT = 200


class OutputWatch:
    def __init__(self, block: Block, first: Sample, *, watches_manual_op: bool = True) -> None:
        self._block = block
        self._watches_manual_op = watches_manual_op
        self._span = block.loop.op_span
        self._recent = deque([first], maxlen=_SAMPLES_KEPT)
        self._moved = first
        self._pushed_s: float | None = None
        self._scan_s = math.inf
        """The shortest time between two moves of the output. The block's scan is no longer."""
        self._has_moved = False

    @property
    def _time_to_answer_s(self) -> float:
        scan_s = max(self._scan_s, self._block.loop.sample_time_s)
        return min(_SCANS_TO_ANSWER * scan_s, self._block.longest_scan_s)

    def problems(self, sample: Sample) -> Iterator[Stop]:
        before = self._recent[-1]
        self._remember(sample)
        if sample["mode"] != before["mode"]:
            self._moved, self._pushed_s = sample, None
        if self._block.profile.in_manual(sample.values):
            yield from self._not_passed_on(before, sample)
            return
        if self._watches_manual_op:
            yield from self._manual_output_set(before, sample)
        if sample["op"] == before["op"]:
            yield from self._saturation(sample)
            return
        if self._has_moved:
            self._scan_s = min(self._scan_s, sample.time_s - self._moved.time_s)
        self._moved, self._pushed_s, self._has_moved = sample, None, True
        yield from self._jump_without_cause(before, sample)

    def _remember(self, sample: Sample) -> None:
        """No more than can still be a cause: with many loops, old samples slow the collector."""
        recent, since_s = self._recent, self._recent[-1].time_s - self._time_to_answer_s
        while len(recent) > 2 and recent[0].time_s < since_s:
            recent.popleft()
        recent.append(sample)

    def _has_long_resisted(self, push: float, sample: Sample) -> bool:
        if abs(push) < _CLEAR_PUSH * self._span:
            self._pushed_s = None
        elif self._pushed_s is None:
            self._pushed_s = sample.time_s
        return self._pushed_s is not None and (
            sample.time_s - self._pushed_s >= self._time_to_answer_s
        )

    def _not_passed_on(self, before: Sample, sample: Sample) -> Iterator[Stop]:
        """An output that is still on its way, as under a rate limit, is not held."""
        wanted, is_still = (
            sample.values.get("manual_op", sample["op"]),
            sample["op"] == before["op"],
        )
        if self._has_long_resisted((wanted - sample["op"]) * is_still, sample):
            yield Stop(
                Reason.SATURATED,
                f"the output stays at {sample['op']:.4g}, though manual_op is {wanted:.4g}.",
                "If the block has a limit there, set limits.op inside it. If not, look for an "
                "override or an interlock, and check the manual_op tag.",
            )

    def _saturation(self, sample: Sample) -> Iterator[Stop]:
        profile = self._block.profile
        push = profile.p_term(sample.values) - profile.p_term(self._moved.values)
        if abs(push) >= _CLEAR_PUSH * self._span:
            push = self._less_the_integral(push, sample)
        if self._has_long_resisted(push, sample):
            yield Stop(
                Reason.SATURATED,
                f"the output stays at {sample['op']:.4g}, though its P term moved by {push:+.3g}.",
                "If the block has a limit there, set limits.op inside it. If not, look for an "
                "override or an interlock, and check the profile: that P acts on the error (or "
                'else set p_on = "pv"), and the gain\'s units.',
            )

    def _less_the_integral(self, push: float, sample: Sample) -> float:
        """While PV comes up to its setpoint, the two terms can cancel for a while."""
        settings, moved = self._block.profile.from_native(sample.values), self._moved
        error = sum(each["sp"] - each["pv"] for each in (moved, sample)) / 2
        rate = self._block.loop.action_sign * settings.kc * error / (settings.ti_s or math.inf)
        share = 1 + rate * (sample.time_s - moved.time_s) / push
        return push * min(max(share, 0.0), 1.0)

    def _jump_without_cause(self, before: Sample, sample: Sample) -> Iterator[Stop]:
        """Only under P-only control does the output have no memory of its own to explain a move."""
        jump, profile = sample["op"] - before["op"], self._block.profile
        if abs(jump) < _CLEAR_JUMP * self._span:
            return
        settings = profile.from_native(sample.values)
        # After a gap in the samples, this includes the last one before it.
        causes = self._recent
        is_settled = not any(was_moved(each.values, sample.values) for each in causes)
        if math.isfinite(settings.ti_s) or settings.td_s or not is_settled:
            return
        p_terms = [profile.p_term(each.values) for each in causes]
        explained = _P_TERM_ALLOWANCE * (max(p_terms) - min(p_terms))
        if abs(jump) > _CLEAR_JUMP * self._span + explained:
            stop = takeover(f"moved the output from {before['op']:.4g} to {sample['op']:.4g}")
            yield mismatch.or_the_integral(stop)

    def _manual_output_set(self, before: Sample, sample: Sample) -> Iterator[Stop]:
        """In auto, many blocks let the manual value follow the output. That is no one's act."""
        was, now = (each.values.get("manual_op", 0.0) for each in (before, sample))
        if same(was, now) or len(self._recent) < 3 or not same(self._recent[-3]["manual_op"], was):
            return
        outputs = [self._recent[index]["op"] for index in (-3, -2, -1)]
        margin = _CLEAR_PUSH * self._span + max(outputs) - min(outputs)
        if not min(outputs) - margin <= now <= max(outputs) + margin:
            yield takeover(f"changed manual_op from {was:.4g} to {now:.4g}")


def takeover(change: str) -> Stop:
    return Stop(Reason.TAKEOVER, f"someone else {change}.", "Try again when the loop is free.")
