"""Checks that the output follows the P term, while that should be all that moves it.

After every setpoint step the output must jump by the gain times the step, and then not creep.
Both show in the bias, which is the output less its P term. The output's tag may be older than PV's,
so a change of the bias counts only if it is there for every such skew.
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
from agent.signals.law_measurement import MAX_OP_STEP_OF_SPAN, MAX_SKEW_SCANS, Factor

# Of the jump that a step should make.
_MAX_ERROR_OF_JUMP, _MAX_CREEP_OF_JUMP, _NEGLIGIBLE_OF_JUMP = 0.2, 0.15, 0.06
# The jump must have come within the first, and its cause is named after the second.
_SCANS_TO_JUMP, _SCANS_TO_DIAGNOSE = 2, 5
_SCANS_OF_CREEP = 4
_RESIDUALS_KEPT = 20
# What the last step of a gain ramp may still add, if the block has not scanned it yet.
_UNSCANNED_OF_SPAN = 0.005
_MIN_CREEP_OF_SPAN = 0.002
_DROPPED_BIAS_OF_SPAN, _DROPPED_BIAS_SAMPLES = 0.1, 3


@dataclass(frozen=True)
class _Reading:
    sample: Sample
    biases: tuple[float, ...]
    """If the output answers the sample's own PV, the one before, and so on."""

    def bias_change(self, since: "_Reading") -> float:
        """Returns the smallest change that any skew gives."""
        return min((now - was for now, was in zip(self.biases, since.biases, strict=True)), key=abs)


@dataclass
class _WatchedStep:
    before: _Reading
    jump: float
    uncertainty: float
    shares: list[float] = field(default_factory=list)
    """Of the jump, in each scan since."""
    agreed: _Reading | None = None
    error_sum: float = 0.0
    creeping_scans: int = 0


class PTermWatch:
    """Stops a P-only test when the output shows that the profile or the gain is wrong."""

    def __init__(self, block: Block, first: Sample) -> None:
        self._block = block
        self._pvs = deque([first["pv"]] * (MAX_SKEW_SCANS + 1), maxlen=MAX_SKEW_SCANS + 1)
        self._last = self._read(first)
        self._step: _WatchedStep | None = None
        self._still_samples = 0
        self._p_only_samples = _DROPPED_BIAS_SAMPLES * block.profile.is_p_only(first.values)
        self._residuals: deque[float] = deque([0.0], maxlen=_RESIDUALS_KEPT)
        self._op_resolution = MAX_OP_STEP_OF_SPAN * block.loop.op_span
        self._agreed_kc: float | None = None

    def problems(self, sample: Sample) -> Iterator[Stop]:
        last, self._last = self._last, self._read(sample)
        before = last.sample
        self._op_resolution = min(self._op_resolution, abs(sample["op"] - before["op"]) or math.inf)
        if sample["mode"] != AUTO or not self._block.profile.is_p_only(sample.values):
            self._step, self._still_samples, self._p_only_samples = None, 0, 0
            return
        # The response to a step may come a sample after it, and is no dropped bias.
        self._p_only_samples += 1 + _DROPPED_BIAS_SAMPLES * (sample["sp"] != before["sp"])
        if self._p_only_samples <= _DROPPED_BIAS_SAMPLES:
            yield from self._dropped_bias(last, self._last)
        if was_moved(before.values, sample.values):
            self._step, self._still_samples = self._step_between(last, sample), 0
        else:
            self._still_samples += 1
            if self._step is None or self._step.agreed:
                self._residuals.append(abs(self._last.biases[0] - last.biases[0]))
        step = self._step
        if step and (stop := (self._creep if step.agreed else self._jump)(step, before, sample)):
            yield stop

    def _dropped_bias(self, last: _Reading, now: _Reading) -> Iterator[Stop]:
        """Checks for a bias lost with the integral, before a limit stops the run with no cause."""
        before, sample, jump = last.sample, now.sample, now.bias_change(last)
        is_alone = all(before[tag] == sample[tag] for tag in ("gain", "mode"))
        has_no_d = not before["derivative"] * before.values.get("derivative_enable", 1.0)
        if is_alone and has_no_d and abs(jump) > _DROPPED_BIAS_OF_SPAN * self._block.loop.op_span:
            yield mismatch.dropped_bias(jump)

    def _read(self, sample: Sample) -> _Reading:
        self._pvs.appendleft(sample["pv"])
        profile = self._block.profile
        bias = sample["op"] - profile.p_term(sample.values)
        gain = profile.loop.action_sign * self._kc(sample)
        return _Reading(sample, tuple(bias + gain * (pv - sample["pv"]) for pv in self._pvs))

    def _rounding(self, sample: Sample) -> float:
        profile = self._block.profile
        op_step = max(profile.grid("op").step, self._op_resolution)
        return op_step + profile.units.kc(sample["gain"]) * profile.grid("pv").step

    def _step_between(self, last: _Reading, sample: Sample) -> _WatchedStep | None:
        before = last.sample
        profile, stepped = self._block.profile, {**before.values, "sp": sample["sp"]}
        if was_moved(stepped, sample.values):
            return None
        jump = profile.p_term(stepped) - profile.p_term(before.values)
        uncertainty = 2 * max(self._residuals) + self._rounding(sample)
        uncertainty += _UNSCANNED_OF_SPAN * profile.loop.op_span * (self._still_samples < 3)
        return _WatchedStep(last, jump, uncertainty) if abs(jump) > 2 * uncertainty else None

    def _jump(self, step: _WatchedStep, before: Sample, sample: Sample) -> Stop | None:
        error = self._last.bias_change(step.before) / step.jump
        is_a_scan = sample["op"] != before["op"]
        if is_a_scan and (step.shares or abs(1 + error) > step.uncertainty / abs(step.jump) + 1e-3):
            step.shares.append(1 + error)
        agrees = abs(error) <= _MAX_ERROR_OF_JUMP + step.uncertainty / abs(step.jump)
        if agrees and len(step.shares) <= _SCANS_TO_JUMP:
            step.agreed, self._agreed_kc = self._last, self._kc(sample)
            return None
        is_overdue = sample.time_s - step.before.sample.time_s > self._block.max_scan_s
        if len(step.shares) < _SCANS_TO_DIAGNOSE and not is_overdue:
            return None
        stop = self._cause(step, sample, is_still=not is_a_scan and sample["pv"] != before["pv"])
        return stop if self._agreed_kc else mismatch.or_the_integral(stop)

    def _kc(self, sample: Sample) -> float:
        return self._block.profile.units.kc(sample["gain"])

    def _cause(self, step: _WatchedStep, sample: Sample, *, is_still: bool) -> Stop:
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
        kept_share = (self._agreed_kc or math.nan) / kc
        allowed = _MAX_ERROR_OF_JUMP * kept_share + step.uncertainty / abs(step.jump)
        if abs(first - kept_share) < allowed:
            return mismatch.gain_not_taken(first * kc, kc)
        if first > 1:
            return mismatch.wrong_gain(
                profile, profile.from_native(sample.values), Factor(first, 0.0)
            )
        creeps = last > 1.5 * first > 0
        if abs(first) < _NEGLIGIBLE_OF_JUMP and not creeps:
            return mismatch.p_on_pv()
        return mismatch.softened_setpoint(first, creeps=creeps)

    def _creep(self, step: _WatchedStep, before: Sample, sample: Sample) -> Stop | None:
        """Checks for an integral still at work, which drives the output with the summed error."""
        profile, agreed = self._block.profile, step.agreed
        assert agreed
        p_term = profile.p_term(sample.values)
        step.error_sum += p_term * (sample.time_s - before.time_s)
        if sample["op"] == before["op"]:
            return None
        drift = self._last.bias_change(agreed)
        gain_error = abs(agreed.bias_change(step.before) / step.jump)
        allowed = (
            max(_MAX_CREEP_OF_JUMP * abs(step.jump), _MIN_CREEP_OF_SPAN * profile.loop.op_span)
            + 2 * gain_error * abs(p_term - profile.p_term(agreed.sample.values))
            + 2 * max(self._residuals)
            + self._rounding(sample)
            + 2 * abs(step.error_sum) * self._slowest_rate_per_s
        )
        is_creeping = abs(drift) > allowed and drift * step.error_sum > 0
        step.creeping_scans = (step.creeping_scans + 1) * is_creeping
        if step.creeping_scans < _SCANS_OF_CREEP:
            return None
        return mismatch.integral_not_off(drift, sample.time_s - agreed.sample.time_s)

    @property
    def _slowest_rate_per_s(self) -> float:
        """Returns what is left of an integral that is switched off by its longest time."""
        profile = self._block.profile
        return 1 / profile.units.ti_s(profile.off_value, 1.0) if profile.off_value else 0.0
