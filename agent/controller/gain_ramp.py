"""Changes the gain without a bump: in steps that each move the output too little to matter."""

import math
from collections.abc import Iterator

from agent.controller.profile import Profile
from agent.core.samples import Sample, Values

# Of the output's range. The promise is 0.5 %, and the error at the next scan is only a forecast.
_OUTPUT_MOVE_PER_STEP = 0.0038
_NOISE_SIGMAS = 4.0
# The ratio between the rungs of a ramp back. It is odd, so that no one would type a rung.
_LOG_RUNG = 0.00170713
_SWITCHES_OFF = (("integral_hold", 1.0), ("derivative_enable", 0.0))


def next_gain(
    profile: Profile,
    samples: tuple[Sample, Sample],
    present: float,
    target: float,
    noise_sd: float,
    steps_left: int,
) -> float:
    """The next value for the gain tag, from the last two samples.

    The steps grow beyond the promise only if `steps_left` would not get there otherwise.
    """
    earlier, latest = samples
    kc, change = profile.units.kc(present), profile.units.kc(target) - profile.units.kc(present)
    error_now = latest["sp"] - latest["pv"]
    error_next = error_now - (latest["pv"] - earlier["pv"])
    error = max(abs(error_now), abs(error_next)) + _NOISE_SIGMAS * noise_sd
    is_at_stake = profile.gain_moves_the_output and profile.is_in_control(latest.values)
    if not (is_at_stake and math.isfinite(error)):
        return target
    move = abs(change * error) / profile.loop.op_span
    steps = min(math.ceil(move / _OUTPUT_MOVE_PER_STEP), steps_left)
    if steps <= 1:
        return target
    return _short_of(profile, profile.units.gain(kc + change / steps), present, target)


def can_ramp(profile: Profile, kc: float, error: float) -> bool:
    """Whether one count of the gain's register is a small enough step at this gain."""
    gain, step = profile.units.gain(kc), profile.grid("gain").step
    change = profile.units.kc(gain + math.copysign(step, gain)) - kc
    return is_no_bump(profile.loop.op_span, abs(change * error))


def is_no_bump(op_span: float, move: float) -> bool:
    return move <= _OUTPUT_MOVE_PER_STEP * op_span


def ladder(profile: Profile, present: float, target: float, output: float) -> Iterator[float]:
    """The gains on the way, for a block in manual whose output is the gain times a second tag.

    A scan may fall between the two writes of a rung, and then has the output off by that rung.
    """
    if profile.scales_manual_op and present * target > 0 and output:
        most = math.log1p(_OUTPUT_MOVE_PER_STEP * profile.loop.op_span / abs(output))
        rungs = math.ceil(abs(math.log(target / present)) / most)
        gains = (present * (target / present) ** (rung / rungs) for rung in range(1, rungs))
        yield from map(profile.grid("gain").nearest, gains)
    yield target


def order_of(profile: Profile, present: Values, wanted: Values) -> tuple[list[str], list[str]]:
    """The tags to write before the gain and after it, so that no mix is wilder than both ends."""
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
    """On a coarse register, the largest step that is no larger, and at least one count."""
    grid = profile.grid("gain")
    if not grid.step:
        return gain
    counts = max(math.floor(abs(gain - present) / grid.step + 1e-6), 1)
    return grid.nearest(present + math.copysign(counts * grid.step, target - present))


def on_a_rung(profile: Profile, gain: float, present: float, home: float) -> float:
    """The same step, moved a little to a value that `is_a_rung` knows without any record."""
    if profile.grid("gain").step:
        return gain
    rung, start = (math.log(value / home) / _LOG_RUNG for value in (gain, present))
    cautious = math.ceil(rung) if start > 0 else math.floor(rung)
    if abs(cautious) > abs(start) - 0.5:
        cautious = math.trunc(rung)
    return home * math.exp(cautious * _LOG_RUNG)


def is_a_rung(gain: float, home: float) -> bool:
    if gain * home <= 0:
        return False
    rung = math.log(gain / home) / _LOG_RUNG
    return abs(rung - round(rung)) < 1e-4
