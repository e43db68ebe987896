"""Builds a loop that exists only to convert settings: it has a profile and ranges, and no PLC."""

from collections.abc import Iterable, Mapping

from agent.controller.profile import Profile
from agent.lti.settings import Settings
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop, Tags


def loop_on_paper(spec: ProfileSpec, keys: Mapping[str, object], more: Iterable[str] = ()) -> Loop:
    """Returns a loop with the ranges, action and sample time in `keys`, and `more` tags."""
    usual = [tag for tag, field in Tags.model_fields.items() if field.is_required()]
    tags = {*usual, *spec.needed_tags, *more} - spec.registers.keys()
    limits = {"pv": keys["pv_range"], "op": keys["op_range"], "max_step": 1, "max_duration_s": 60}
    return Loop.model_validate(
        {"connection": "", "profile": spec, "limits": limits, **keys}
        | {"tags": {tag: tag for tag in tags}}
    )


def blank_values(profile: Profile) -> dict[str, float]:
    """Returns values that stand in for what the block holds, where nothing tells."""
    return dict.fromkeys(profile.tags, 1.0) | {"integral_hold": 0.0}


def assumed_values(profile: Profile, implied: Settings | None) -> dict[str, float]:
    """Returns the settings tags of a block that was not read, from what a recording implies."""
    return profile.to_native(implied or Settings(1.0, 1.0), blank_values(profile))
