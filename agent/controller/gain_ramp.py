"""Changes the gain without a bump, in steps that each move the output too little to matter.

Under a control error e, a change of Kc moves a positional block's output by that change times e.
A test, an apply and a restore all use this one ramp, each at the pace of its own `GainMove`.
"""

import math
from typing import Protocol

from agent.controller.profile import Profile
from agent.controller.tags import same
from agent.core.samples import Sample, Values

# Of the output's range. The promise is 0.5 %, and the error at the next scan is only a forecast.
_OUTPUT_MOVE_PER_STEP = 0.0038
_NOISE_SIGMAS = 4.0
# The ratio between the rungs of a restore's ramp. It is odd, so that no one would type a rung.
_LOG_RUNG = 0.00170713
_SWITCHES_OFF = (("integral_hold", 1.0), ("derivative_enable", 0.0))


class GainMove(Protocol):
    """Describes one change of the gain tag, and sets the pace of its steps."""

    start: float
    noise_sd: float
    max_steps: int

    @property
    def target(self) -> float: ...

    async def next_samples(self, gain: float) -> tuple[Sample, Sample] | None:
        """Returns two samples once the block has scanned at `gain`, or None to end the ramp."""

    async def write_step(self, step: float, gain: float) -> float:
        """Writes the step that follows `gain`, and returns the value that it asked for."""


async def ramp_gain(profile: Profile, move: GainMove) -> None:
    """Brings the gain within one step of its target, which the caller then writes.

    It counts on from the values that it asked for, so that it gets there on a block that rounds.
    """
    gain, target = move.start, move.target
    for steps_left in range(move.max_steps, 0, -1):
        if (samples := await move.next_samples(gain)) is None:
            return
        step = _next_gain(profile, samples, gain, target, move.noise_sd, steps_left)
        if same(step, target):
            return
        gain = await move.write_step(step, gain)


def _next_gain(
    profile: Profile,
    samples: tuple[Sample, Sample],
    present: float,
    target: float,
    noise_sd: float,
    steps_left: int,
) -> float:
    """Returns the next value for the gain tag, from the last two samples.

    The steps grow beyond the promise only if `steps_left` would not get there otherwise.
    """
    earlier, latest = samples
    kc, change = profile.units.kc(present), profile.units.kc(target) - profile.units.kc(present)
    error_now = latest["sp"] - latest["pv"]
    error_next = error_now - (latest["pv"] - earlier["pv"])
    error = max(abs(error_now), abs(error_next)) + _NOISE_SIGMAS * noise_sd
    if not (profile.is_in_control(latest.values) and math.isfinite(error)):
        return target
    move = abs(change * error) / profile.loop.op_span
    steps = min(math.ceil(move / _OUTPUT_MOVE_PER_STEP), steps_left)
    if steps <= 1:
        return target
    return _short_of(profile, profile.units.gain(kc + change / steps), present, target)


def can_ramp(profile: Profile, kc: float, error: float) -> bool:
    """Returns whether one count of the gain's register is a small enough step at this gain."""
    gain, step = profile.units.gain(kc), profile.grid("gain").step
    change = profile.units.kc(gain + math.copysign(step, gain)) - kc
    return abs(change * error) <= max_output_move(profile.loop.op_span)


def max_output_move(op_span: float) -> float:
    """Returns how far one step may move the output."""
    return _OUTPUT_MOVE_PER_STEP * op_span


def write_order(profile: Profile, present: Values, wanted: Values) -> tuple[list[str], list[str]]:
    """Returns the tags to write before and after the gain, so no mix is tighter than both ends."""
    others = [tag for tag in wanted if tag != "gain"]
    # A predictor's short integral time is safe only beside its dead time.
    others = others[::-1] if wanted.get("dead_time") else others
    # A switch goes off before its term's time changes, and on after that.
    others.sort(key=lambda tag: (tag, wanted[tag]) not in _SWITCHES_OFF)
    if profile.spec.form == "parallel":
        before = [tag for tag in others if _weakens(profile, tag, present[tag], wanted[tag])]
        return before, [tag for tag in others if tag not in before]
    kc_now, kc_wanted = (
        profile.units.kc(each["gain"]) for each in (present, {**present, **wanted})
    )
    return ([], others) if kc_wanted < kc_now else (others, [])


def _weakens(profile: Profile, tag: str, present: float, wanted: float) -> bool:
    if tag == "integral" and not profile.units.integral_is_a_rate:
        return (wanted or math.inf) > (present or math.inf)
    return wanted > present if tag == "integral_hold" else wanted < present


def _short_of(profile: Profile, gain: float, present: float, target: float) -> float:
    """Returns the largest step on the register's grid that is no larger, and at least a count."""
    grid = profile.grid("gain")
    if not grid.step:
        return gain
    counts = max(math.floor(abs(gain - present) / grid.step + 1e-6), 1)
    return grid.nearest(present + math.copysign(counts * grid.step, target - present))


def on_a_rung(profile: Profile, gain: float, present: float, target: float) -> float:
    """Returns the step moved a little, to a value that `is_a_rung` knows without a journal."""
    if profile.grid("gain").step:
        return gain
    rung, start = (math.log(value / target) / _LOG_RUNG for value in (gain, present))
    cautious = math.ceil(rung) if start > 0 else math.floor(rung)
    if abs(cautious) > abs(start) - 0.5:
        cautious = math.trunc(rung)
    return target * math.exp(cautious * _LOG_RUNG)


def is_a_rung(gain: float, target: float) -> bool:
    """Returns whether a gain is one that a restore's ramp to `target` could have left."""
    if gain * target <= 0:
        return False
    rung = math.log(gain / target) / _LOG_RUNG
    return abs(rung - round(rung)) < 1e-4
