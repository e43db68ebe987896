"""Checks a profile's conversion against its worked example, from the vendor's formula."""

import math
from dataclasses import replace

from agent.controller.on_paper import blank_values, loop_on_paper
from agent.controller.profile import Profile
from agent.lti.settings import Settings
from agent.site.profile_schema import ProfileSpec

# An example is worked to about five digits.
_TOLERANCE = 1e-4


def misses(spec: ProfileSpec) -> dict[str, float]:
    """Returns the values that the profile gives, where they differ from its example."""
    if (example := spec.example) is None:
        return {}
    keys = example.model_dump(include={"pv_range", "op_range", "action"})
    profile = Profile(loop_on_paper(spec, keys | {"sample_time_s": 1}, example.native))
    present = blank_values(profile)
    settings = replace(Settings(1.0, 1.0, n=spec.filter_n), **example.settings)
    native = profile.to_native(settings, present)
    return {
        tag: native.get(tag, math.nan)
        for tag, value in example.native.items()
        if not math.isclose(native.get(tag, math.nan), value, rel_tol=_TOLERANCE)
    }
