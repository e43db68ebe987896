"""Gives settings as a block would hold them in a proposal: in its units, to three digits."""

import math
from dataclasses import astuple

from agent.controller.grid import tidy
from agent.controller.profile import Profile
from agent.controller.tags import same
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.presentation.numbers import rounded_up

# No test knows a process better, and an engineer can retype so many.
_DIGITS = 3

Held = tuple[Settings, dict[str, float]]
"""The settings that a block would have, and the values of its tags."""


def as_proposed(profile: Profile, present: Values, settings: Settings) -> Held:
    """Returns the settings as rounded. A tag that stays as it is keeps all of its digits."""
    exact = profile.to_native(settings, present)
    native = {
        tag: value if same(value, present.get(tag, math.nan)) else _rounded(profile, tag, value)
        for tag, value in exact.items()
    }
    return Settings(*map(tidy, astuple(profile.from_native(native)))), native


def _rounded(profile: Profile, tag: str, value: float) -> float:
    """Rounds a value, but not out of its range or off its grid. Off and either limit stay."""
    is_off = not value or (tag == "integral" and value == profile.off_value)
    if is_off or any(
        same(value, limit) for limit in profile.native_range(tag) if math.isfinite(limit)
    ):
        return value
    choices = (
        float(f"{value:.{_DIGITS}g}"),
        rounded_up(value, _DIGITS),
        -rounded_up(-value, _DIGITS),
    )
    on_the_grid = map(profile.grid(tag).nearest, choices)
    return next((each for each in on_the_grid if profile.can_hold(tag, each)), value)
