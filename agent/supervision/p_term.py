"""Holds the output to the P term, while that should be all that moves it.

After every setpoint step the output must jump by the gain times the step, and then not creep.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from agent.controller import mismatch
from agent.controller.block import Block
from agent.controller.tags import AUTO, was_moved
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.signals.controller_estimation import Factor

# As shares of the jump that a step should make.
_MOST_MISS, _MOST_CREEP, _NO_JUMP = 0.2, 0.15, 0.06
# Scans: within these the jump must have come, and after these its cause is named.
_SCANS_TO_JUMP, _SCANS_TO_NAME = 2, 5
_SCANS_OF_CREEP = 4
_RECENT = 20
# Of the output's range: what a gain's last step may have left unscanned, and the least creep.
_UNSCANNED, _LEAST_CREEP = 0.005, 0.002
_COARSEST_OP = 0.01
_DROP, _SAMPLES_TO_DROP = 0.1, 3


@dataclass
class _Step:
    before: Sample
    jump: float
    doubt: float
    shares: list[float] = field(default_factory=list)
    """Of the jump, in each scan since."""
    agreed: Sample | None = None
    error_sum: float = 0.0
    creeping_scans: int = 0


class AnswerWatch:
    def __init__(self, block: Block, first: Sample) -> None:
        self._block = block
        self._last = first
        self._step: _Step | None = None
        self._still_samples = 0
        self._p_only_samples = _SAMPLES_TO_DROP * block.profile.is_p_only(first.values)
        self._unexplained: deque[float] = deque([0.0], maxlen=_RECENT)
        # An output may be reported in whole percent, whatever its tag's type.
        self._least_move = _COARSEST_OP * block.loop.op_span
        self._agreed_kc: float | None = None

    def problems(self, sample: Sample) -> Iterator[Stop]:
        before, self._last = self._last, sample
        self._least_move = min(self._least_move, abs(sample["op"] - before["op"]) or math.inf)
        if sample["mode"] != AUTO or not self._block.profile.is_p_only(sample.values):
            self._step, self._still_samples, self._p_only_samples = None, 0, 0
            return
        # The answer to a step may come a sample after it, and is no dropped bias.
        self._p_only_samples += 1 + _SAMPLES_TO_DROP * (sample["sp"] != before["sp"])
        if self._p_only_samples <= _SAMPLES_TO_DROP:
            yield from self._dropped_bias(before, sample)
        if was_moved(before.values, sample.values):
            self._step, self._still_samples = self._step_between(before, sample), 0
        else:
            self._still_samples += 1
            if self._step is None or self._step.agreed:
                self._unexplained.append(abs(self._bias(sample) - self._bias(before)))
        step = self._step
        if step and (stop := (self._creep if step.agreed else self._jump)(step, before, sample)):
            yield stop

    def _dropped_bias(self, before: Sample, sample: Sample) -> Iterator[Stop]:
        """The output may be at a limit at once, which alone would not name the cause."""
        jump = self._bias(sample) - self._bias(before)
        is_alone = all(before[tag] == sample[tag] for tag in ("gain", "mode"))
        has_no_d = not before["derivative"] * before.values.get("derivative_enable", 1.0)
        if is_alone and has_no_d and abs(jump) > _DROP * self._block.loop.op_span:
            yield mismatch.dropped_bias(jump)

    def _bias(self, sample: Sample) -> float:
        return sample["op"] - self._block.profile.p_term(sample.values)

    def _rounding(self, sample: Sample) -> float:
        profile = self._block.profile
        op_step = max(profile.grid("op").step, self._least_move)
        return op_step + profile.units.kc(sample["gain"]) * profile.grid("pv").step

    def _step_between(self, before: Sample, sample: Sample) -> _Step | None:
        profile, stepped = self._block.profile, {**before.values, "sp": sample["sp"]}
        if was_moved(stepped, sample.values):
            return None
        jump = profile.p_term(stepped) - profile.p_term(before.values)
        doubt = 2 * max(self._unexplained) + self._rounding(sample)
        doubt += _UNSCANNED * profile.loop.op_span * (self._still_samples < 3)
        return _Step(before, jump, doubt) if abs(jump) > 2 * doubt else None

    def _jump(self, step: _Step, before: Sample, sample: Sample) -> Stop | None:
        miss = (self._bias(sample) - self._bias(step.before)) / step.jump
        is_a_scan = sample["op"] != before["op"]
        if is_a_scan and (step.shares or abs(1 + miss) > step.doubt / abs(step.jump) + 1e-3):
            step.shares.append(1 + miss)
        agrees = abs(miss) <= _MOST_MISS + step.doubt / abs(step.jump)
        if agrees and len(step.shares) <= _SCANS_TO_JUMP:
            step.agreed, self._agreed_kc = sample, self._kc(sample)
            return None
        is_overdue = sample.time_s - step.before.time_s > self._block.longest_scan_s
        if len(step.shares) < _SCANS_TO_NAME and not is_overdue:
            return None
        stop = self._cause(step, sample, is_still=not is_a_scan and sample["pv"] != before["pv"])
        return stop if self._agreed_kc else mismatch.or_the_integral(stop)

    def _kc(self, sample: Sample) -> float:
        return self._block.profile.units.kc(sample["gain"])

    def _cause(self, step: _Step, sample: Sample, *, is_still: bool) -> Stop:
        profile, kc = self._block.profile, self._kc(sample)
        first, last = (step.shares[0], step.shares[-1]) if step.shares else (0.0, 0.0)
        if is_still and step.shares and 0 < first < 1:
            return Stop(
                Reason.SATURATED,
                f"the output stays at {sample['op']:.4g}, after {first:.0%} of its move.",
                "If the block has a limit there, set limits.op inside it.",
            )
        if first < -0.5:
            return mismatch.wrong_action(profile.loop)
        if self._agreed_kc and abs(first * kc - self._agreed_kc) < _MOST_MISS * self._agreed_kc:
            return mismatch.gain_not_taken(first * kc, kc)
        if first > 1:
            return mismatch.wrong_gain(
                profile, profile.from_native(sample.values), Factor(first, 0.0)
            )
        creeps = last > 1.5 * first > 0
        if abs(first) < _NO_JUMP and not creeps:
            return mismatch.p_on_pv()
        return mismatch.softened_setpoint(first, creeps=creeps)

    def _creep(self, step: _Step, before: Sample, sample: Sample) -> Stop | None:
        """An integral that is at work drives the output the way of the summed error."""
        profile, agreed = self._block.profile, step.agreed
        assert agreed
        p_term = profile.p_term(sample.values)
        step.error_sum += p_term * (sample.time_s - before.time_s)
        if sample["op"] == before["op"]:
            return None
        drift = self._bias(sample) - self._bias(agreed)
        gain_error = abs((self._bias(agreed) - self._bias(step.before)) / step.jump)
        allowed = (
            max(_MOST_CREEP * abs(step.jump), _LEAST_CREEP * profile.loop.op_span)
            + 2 * gain_error * abs(p_term - profile.p_term(agreed.values))
            + 2 * max(self._unexplained)
            + self._rounding(sample)
            + 2 * abs(step.error_sum) * self._slowest_rate_per_s
        )
        is_creeping = abs(drift) > allowed and drift * step.error_sum > 0
        step.creeping_scans = (step.creeping_scans + 1) * is_creeping
        if step.creeping_scans < _SCANS_OF_CREEP:
            return None
        return mismatch.integral_not_off(drift, sample.time_s - agreed.time_s)

    @property
    def _slowest_rate_per_s(self) -> float:
        """What is left of an integral that is switched off by its longest time."""
        profile = self._block.profile
        return 1 / profile.units.ti_s(profile.off_value, 1.0) if profile.off_value else 0.0
