"""The parts that tags play, whatever the vendor calls them."""

import math
import operator

from agent.core.samples import Values

"""By their name in the site file, after scale and offset. Two are the same on every block: `mode`
is one of the numbers below, and `manual_op` is the output that manual would give."""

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
PASSAGE_TAGS = ("sp", "bias", *MANUAL_TAGS, "op")
"""What a way through manual may change, beside the settings that it is made for."""

_MODE_NAMES = {MANUAL: "manual", AUTO: "auto", CASCADE: "cascade"}
_IN_AUTO = (*AUTO_TAGS, "mode")
# A 32-bit float keeps about seven digits.
_FLOAT32_TOLERANCE = 1e-6


def settings_in(values: Values) -> dict[str, float]:
    return {tag: values[tag] for tag in SETTING_TAGS if tag in values}


def was_moved(before: Values, after: Values) -> bool:
    """Whether anyone has changed the loop. In auto, manual_op may just follow the output."""
    tags = WRITTEN_TAGS if after["mode"] == MANUAL else _IN_AUTO
    return any(map(operator.ne, map(before.get, tags), map(after.get, tags)))


def same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_FLOAT32_TOLERANCE, abs_tol=1e-12)


def spoken(tag: str, value: float) -> str:
    """A mode's number here is not the vendor's code."""
    return _MODE_NAMES.get(value, "another mode") if tag == "mode" else f"{value:.7g}"


def listing(values: Values) -> str:
    return ", ".join(f"{tag} = {spoken(tag, value)}" for tag, value in values.items())
