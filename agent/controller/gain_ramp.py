"""Changes the gain without a bump: in steps that each move the output too little to matter."""

import math

from agent.controller.block import Sample
from agent.controller.profile import GenericIdeal

# Of the output's range. The promise is 0.5 %, and the error at the next scan is only a forecast.
_OUTPUT_MOVE_PER_STEP = 0.0038
_NOISE_SIGMAS = 4.0
# The ratio between the rungs of a ramp back. It is odd, so that no one would type a rung.
_LOG_RUNG = 0.00170713


def next_gain(
    profile: GenericIdeal,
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
    change = target - present
    error_now = latest["sp"] - latest["pv"]
    error_next = error_now - (latest["pv"] - earlier["pv"])
    error = max(abs(error_now), abs(error_next)) + _NOISE_SIGMAS * noise_sd
    if not profile.in_auto(latest.values) or not math.isfinite(error):
        return target
    steps = min(math.ceil(profile.output_move(change, error) / _OUTPUT_MOVE_PER_STEP), steps_left)
    return target if steps <= 1 else present + change / steps


def on_a_rung(gain: float, present: float, home: float) -> float:
    """The same step, moved a little to a value that `is_a_rung` knows without any record."""
    rung, start = (math.log(value / home) / _LOG_RUNG for value in (gain, present))
    cautious = math.ceil(rung) if start > 0 else math.floor(rung)
    if abs(cautious) > abs(start) - 0.5:
        cautious = math.trunc(rung)
    return home * math.exp(cautious * _LOG_RUNG)


def is_a_rung(gain: float, home: float) -> bool:
    if min(gain, home) <= 0:
        return False
    rung = math.log(gain / home) / _LOG_RUNG
    return abs(rung - round(rung)) < 1e-4
