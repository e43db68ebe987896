"""Tells a block's rounding of a written value from someone else's change of it.

Up to 2 % of a setting, or 0.05 % of the PV's or the output's range, is always rounding. A larger
miss counts only if it is exactly the nearest decimal.
"""

from agent.controller.profile import Profile
from agent.controller.tags import same

ROUND_UNITS = (1.0, 0.1, 0.01, 0.001)


def is_rounding_of(profile: Profile, tag: str, wanted: float, found: float) -> bool:
    """Returns whether a block that was sent `wanted` could be holding it as `found`."""
    loop, miss = profile.loop, abs(found - wanted)
    if tag == "sp":
        fine, coarse = 0.0005 * loop.pv_span, 0.1 * loop.limits.max_step
    elif tag in ("manual_op", "bias"):
        fine, coarse = 0.0005 * loop.op_span, 0.005 * loop.op_span
    else:
        fine, coarse = 0.02 * abs(wanted), 0.2 * abs(wanted)
    if profile.grid(tag).step:
        fine = 1e-6 * abs(wanted)  # It was rounded to its register before it was sent.
    units = ROUND_UNITS[1:] if tag == "gain" else ROUND_UNITS
    return miss <= fine or (miss <= coarse and is_nearest_round(wanted, found, units))


def is_nearest_round(wanted: float, found: float, units: tuple[float, ...]) -> bool:
    """Returns whether `found` is the multiple of one of the units that is nearest to `wanted`."""
    return any(
        abs(found - wanted) <= 0.5001 * unit and same(found, round(found / unit) * unit)
        for unit in units
    )
