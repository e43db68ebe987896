"""Checks that a block can hold the settings that are meant for it."""

from collections.abc import Iterator

from agent.controller.profile import Profile
from agent.controller.tags import same
from agent.core.reasons import Reason, Stop
from agent.core.samples import Values


def setting_range_problems(
    profile: Profile, native: Values, present: Values | None = None
) -> Iterator[Stop]:
    """Yields a stop for each value out of range, unless the block holds it at `present`."""
    for tag, value in native.items():
        if not (profile.can_hold(tag, value) or (present and same(present[tag], value))):
            low, high = profile.native_range(tag)
            is_the_sites = getattr(profile.loop.limits, tag, None) is not None
            yield Stop(
                Reason.BAD_SETTINGS,
                f"{tag} = {value:.4g} is outside its stated range of [{low:g}, {high:g}].",
                f"Correct limits.{tag} in the site file, and tune again."
                if is_the_sites
                else f"Check the profile, and the type and scale of the {tag} tag.",
            )
