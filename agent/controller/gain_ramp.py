"""Changes the gain without a bump: in steps that each move the output too little to matter."""

import math

from agent.controller.block import Sample
from agent.controller.profile import GenericIdeal

# Of the output's range. The promise is 0.5 %, and the error at the next scan is only a forecast.
_OUTPUT_MOVE_PER_STEP = 0.0038
_NOISE_SIGMAS = 4.0


def next_gain(
    profile: GenericIdeal,
    samples: tuple[Sample, Sample],
    target: float,
    noise_sd: float,
    steps_left: int,
) -> float:
    """The next value for the gain tag, from the last two samples.

    The steps grow beyond the promise only if `steps_left` would not get there otherwise.
    """
    earlier, latest = samples
    change = target - latest["gain"]
    error_now = latest["sp"] - latest["pv"]
    error_next = error_now - (latest["pv"] - earlier["pv"])
    error = max(abs(error_now), abs(error_next)) + _NOISE_SIGMAS * noise_sd
    if not profile.in_auto(latest.values) or not math.isfinite(error):
        return target
    steps = min(math.ceil(profile.output_move(change, error) / _OUTPUT_MOVE_PER_STEP), steps_left)
    return target if steps <= 1 else latest["gain"] + change / steps
