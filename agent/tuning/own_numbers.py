"""Turns the numbers that an engineer gives, in the block's units, into the values of its tags."""

import math
from collections.abc import Mapping

from agent.controller.profile import Profile
from agent.controller.tags import settings_in
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.samples import Values
from agent.presentation.numbers import figure, listed
from agent.presentation.settings import block_name

_SWITCHES = ("integral_hold", "derivative_enable")


def with_own_numbers(profile: Profile, base: Values, own: Mapping[str, float]) -> dict[str, float]:
    """Returns `base` with the numbers in place. Raises Stop for one that the block cannot hold.

    A setting goes by its tag's name or by the block's own, in any letter case.
    """
    native = settings_in(base)
    tags = [tag for tag in native if tag not in _SWITCHES]
    by_name = {block_name(tag, profile.spec).casefold(): tag for tag in tags}
    by_name |= {tag: tag for tag in tags}
    given: dict[str, float] = {}
    for name, value in own.items():
        if (tag := by_name.get(name.casefold())) is None:
            raise _bad(f"this block has no setting {name!r}.", f"Use {listed(tags)}.")
        if tag in given:
            raise _bad(f"{tag} is given twice.", "Give each setting once.")
        given[tag] = value
    for tag, value in given.items():
        native |= _with_its_switch(profile, tag, value, native)
    _check(profile, native, given)
    return native


def _with_its_switch(profile: Profile, tag: str, value: float, base: Values) -> dict[str, float]:
    """Returns the tag's value. A time of 0 switches its term off, however the block does that."""
    value = profile.grid(tag).nearest(value) or value
    if tag == "integral" and "integral_hold" in base:
        return {"integral_hold": 1.0} if value == 0 else {tag: value, "integral_hold": 0.0}
    if tag == "derivative" and "derivative_enable" in base:
        return {"derivative_enable": 0.0} if value == 0 else {tag: value, "derivative_enable": 1.0}
    return {tag: profile.off_value if tag == "integral" and value == 0 else value}


def _check(profile: Profile, native: Values, given: Mapping[str, float]) -> None:
    for tag in given:
        value = native[tag]
        is_zero = (
            value == 0 and tag in ("gain", "derivative_filter") and not _is_a_time(profile, tag)
        )
        if is_zero or not math.isfinite(value) or not profile.can_hold(tag, value):
            low, high = profile.native_range(tag)
            raise _bad(
                f"{block_name(tag, profile.spec)} cannot be {given[tag]:g}.",
                f"The block and the site file allow {figure(low)} to {figure(high)}"
                f"{', but not 0' * (is_zero and low <= 0 <= high)}.",
            )


def _is_a_time(profile: Profile, tag: str) -> bool:
    return tag == "derivative_filter" and profile.spec.derivative.filter != "n"


def _bad(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, f"in {Option('set')}, {seen}", remedy)
