"""Changes the gain without a bump: in steps that each move the output too little to matter."""

import math

from agent.controller.block import Sample
from agent.controller.profile import GenericIdeal

# Of the output's range. The promise is 0.5 %; the rest is for the error moving before the scan.
_OUTPUT_MOVE_PER_STEP = 0.0035


def next_gain(
    profile: GenericIdeal, sample: Sample, target: float, noise_sd: float, steps_left: int
) -> float:
    """The next value for the gain tag. The steps grow only if `steps_left` would not get there."""
    change = target - sample["gain"]
    error = abs(sample["sp"] - sample["pv"]) + 2 * noise_sd
    if not profile.in_auto(sample.values) or not math.isfinite(error):
        return target
    steps = min(math.ceil(profile.output_move(change, error) / _OUTPUT_MOVE_PER_STEP), steps_left)
    return target if steps <= 1 else sample["gain"] + change / steps
