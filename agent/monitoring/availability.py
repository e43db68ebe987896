"""Sorts a loop's time into bad data, frozen, out of its normal mode, saturated and in control.

Each sample has the first of those that applies. So a frozen PV that winds the output up to its
limit is one fault, and not two.
"""

from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.bad_values import dead_line, spikes
from agent.monitoring.even_samples import EvenSamples, Mask, runs_of
from agent.monitoring.holds import held_output, held_samples
from agent.monitoring.recording import LoopFacts
from agent.signals.saturation import saturated_samples

MAX_BAD = 0.03
"""The share of the time for which data may be bad."""
# Each spike kicks the valve, so a few matter more than their time.
_MAX_SPIKED, _MIN_SPIKES = 0.003, 3
# Blocks drive a valve a little past its ends, to close it tight.
_USUAL_LIMITS, _MAX_OVERDRIVE = (0.0, 100.0), 10.0
# No transmitter gives one value for this long, whatever the output does.
_FLAT_SAMPLES, _FLAT_S = 300, 3600.0
# Nor while the output moves this often.
_MIN_OP_MOVES = 100


@dataclass(frozen=True)
class Availability:
    """Marks the samples in each state. `pv`, `op` and `sp` have their bad values filled in."""

    pv: Array
    op: Array
    sp: Array | None
    missing: Mask
    spiked: Mask
    dead: Mask
    frozen: Mask
    manual: Mask
    saturated: Mask
    idle: Mask
    """In auto by the mode's tag, but with the output held, as by an override or a gap."""

    @property
    def bad(self) -> Mask:
        return self.missing | self.spiked | self.dead

    def is_unreliable(self, rows: slice) -> bool:
        """Tells whether too many of the samples are bad."""
        spiked = self.spiked[rows]
        is_spiky = spiked.mean() > _MAX_SPIKED and len(runs_of(spiked)) >= _MIN_SPIKES
        return bool(is_spiky or self.bad[rows].mean() > MAX_BAD)

    @property
    def in_auto(self) -> Mask:
        return ~(self.bad | self.frozen | self.manual)


def availability_of(samples: EvenSamples, facts: LoopFacts) -> Availability:
    """Sorts the samples. Without a mode, an output that is held within its range means manual."""
    sp = samples.sp if samples.sp is not None and np.isfinite(samples.sp).any() else None
    missing = ~np.isfinite(samples.pv + samples.op + (0.0 if sp is None else sp))
    pv, op = _held_over(samples.pv, ~missing), _held_over(samples.op, ~missing)
    sp = None if sp is None else _held_over(sp, ~missing)
    good = np.flatnonzero(~missing)
    spiked, dead, frozen, held, at_a_limit = np.zeros((5, len(pv)), dtype=np.bool_)
    if len(good) > 2:
        spiked[good] = spikes(pv[good])
        if sp is not None and facts.type in ("flow", "other"):
            dead[good] = dead_line(pv[good], op[good], sp[good])
        spiked &= ~dead
        good = good[~(spiked | dead)[good]]
    if len(good) > 2:
        frozen[good] = _frozen(pv[good], op[good], samples.step_s)
        held[good] = held_output(op[good], pv[good])
        at_a_limit[good] = _at_a_limit(op[good], pv[good], held[good], facts)
    is_valid = ~(missing | spiked | dead | frozen)
    manual = held & ~at_a_limit if samples.in_normal_mode is None else ~samples.in_normal_mode
    in_auto = is_valid & ~manual
    return Availability(
        _bridged(pv, ~(missing | spiked)),
        _bridged(op, ~missing),
        sp,
        missing,
        spiked,
        dead,
        frozen,
        manual & is_valid,
        at_a_limit & in_auto,
        held & ~at_a_limit & in_auto,
    )


def _held_over(values: Array, is_good: Mask) -> Array:
    if not is_good.any():
        return np.zeros(len(values))
    return values[
        np.maximum.accumulate(np.where(is_good, np.arange(len(values)), is_good.argmax()))
    ]


def _bridged(values: Array, is_good: Mask) -> Array:
    if is_good.all() or not is_good.any():
        return values
    return np.interp(np.arange(len(values)), np.flatnonzero(is_good), values[is_good])


def _frozen(pv: Array, op: Array, step_s: float) -> Mask:
    is_long = len(pv) >= max(_FLAT_SAMPLES, _FLAT_S / step_s)
    is_flat = not np.ptp(pv) and (is_long or np.count_nonzero(np.diff(op)) >= _MIN_OP_MOVES)
    # Behind a closed valve a flow rightly stays at zero.
    is_shut_off = (pv == 0) & (op <= _USUAL_LIMITS[0])
    return np.asarray((held_samples(pv) | is_flat) & ~is_shut_off)


def _at_a_limit(op: Array, pv: Array, held: Mask, facts: LoopFacts) -> Mask:
    """Marks the output at the ends of its range, or at a limit that only the record shows."""
    low, high = facts.op_limits or _USUAL_LIMITS
    # Noise lifts the output off its limit for a moment, by the proportional action.
    near = min(2 * float(np.quantile(np.abs(np.diff(op)), 0.9)), 0.01 * (high - low))
    overdrive = _MAX_OVERDRIVE * (high - low) / 100
    found = np.zeros(len(op), dtype=np.bool_)
    for beyond in (low - op, op - high):
        furthest = float(beyond.max())
        # An output in other units passes through 0 or 100, and does not stay there.
        if 0 <= furthest <= overdrive and np.count_nonzero(beyond == furthest) > 2:
            found |= beyond >= -near
    operator_moves = np.flatnonzero(held[1:] & held[:-1] & (np.diff(op) != 0)) + 1
    for extreme in (op.min(), op.max()):
        # An operator would hardly stop the output at the same furthest value twice.
        if len(runs_of(op == extreme)) > 1 and len(np.unique(op)) > _MIN_OP_MOVES:
            found |= held & (op == extreme)
    return found | saturated_samples(op, pv, manual_moves=set(operator_moves.tolist()))
