"""Names the parts that tags play, whatever the vendor calls them.

Values go by their tag's name in the site file, after scale and offset. Two are the same on every
block: `mode` is one of the numbers below, and `manual_op` is the output that manual would give.
"""

import math
import operator

import numpy as np

from agent.core.samples import Values

BUMP = 0.005
"""The share of the output's range by which no change of settings or mode may move it."""

MANUAL, AUTO, CASCADE = 0.0, 1.0, -1.0
SETTING_TAGS = (
    "gain",
    "integral",
    "derivative",
    "setpoint_weight",
    "derivative_filter",
    "dead_time",
    "integral_hold",
    "derivative_enable",
)
AUTO_TAGS = ("sp", *SETTING_TAGS, "bias")
MANUAL_TAGS = ("manual_op", "mode")
WRITTEN_TAGS = (*AUTO_TAGS, *MANUAL_TAGS)
TRANSFER_TAGS = ("sp", "bias", *MANUAL_TAGS, "op")
"""The tags that a stay in manual may change, beside the settings that it is made for."""

_MODE_NAMES = {MANUAL: "manual", AUTO: "auto", CASCADE: "cascade"}
_IN_AUTO = (*AUTO_TAGS, "mode")
# A 32-bit float keeps about seven digits.
_FLOAT32_TOLERANCE = 1e-6


def settings_in(values: Values) -> dict[str, float]:
    return {tag: values[tag] for tag in SETTING_TAGS if tag in values}


def was_moved(before: Values, after: Values) -> bool:
    """Returns whether anyone has changed the loop. In auto, manual_op may follow the output."""
    tags = WRITTEN_TAGS if after["mode"] == MANUAL else _IN_AUTO
    return any(map(operator.ne, map(before.get, tags), map(after.get, tags)))


def same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_FLOAT32_TOLERANCE, abs_tol=1e-12)


def spoken(tag: str, value: float) -> str:
    """Returns a mode by its name, since its number is not the vendor's, or else seven digits."""
    return _MODE_NAMES.get(value, "another mode") if tag == "mode" else f"{value:.7g}"


def exact_text(tag: str, value: float) -> str:
    """Returns the same with every digit that it takes to enter the same 32-bit float again."""
    if tag == "mode" or not 1e-30 < abs(value) < 1e30:
        return spoken(tag, value)
    if value % 1 == 0:  # An integer tag may hold more digits than a float.
        return f"{value:.0f}"
    return np.format_float_positional(np.float32(value), trim="-")


def listing(values: Values) -> str:
    return ", ".join(f"{tag} = {exact_text(tag, value)}" for tag, value in values.items())
