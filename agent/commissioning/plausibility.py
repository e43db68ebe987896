"""Judges whether a loop's values are plausible, to tell right addresses from wrong ones."""

import math

from agent.controller.profile import Profile
from agent.core.samples import Sample

# Half of a float in the wrong place nearly always gives a size outside these.
_MIN_MAGNITUDE, _MAX_MAGNITUDE = 1e-6, 1e9
_GAINS = (1e-4, 1e4)
_OVER_RANGE = 0.25
_TYPED_TAGS = ("sp", "gain", "integral", "derivative")
_TYPED_DIGITS = 4


def is_everyday_number(value: float) -> bool:
    """Returns whether a value has a magnitude that a process value or a setting could have."""
    return value == 0 or _MIN_MAGNITUDE < abs(value) < _MAX_MAGNITUDE


def implausible_tags(profile: Profile, sample: Sample) -> set[str]:
    """Returns the tags that hold what no loop would. A reported sensor fault is plausible."""
    tags = {tag for tag, value in sample.values.items() if not _is_plausible(profile, tag, value)}
    if profile.mode_name(sample.values) not in profile.spec.modes:
        tags.add("mode")
    return tags - {"pv"} if _reports_a_sensor_fault(profile, sample) else tags


def unusual_tags(profile: Profile, sample: Sample) -> set[str]:
    """Returns the tags whose values a working loop could hold, but seldom does."""
    limits, values = profile.loop.limits, sample.values
    usual = {"pv": limits.pv, "sp": limits.pv, "op": limits.op}
    tags = {tag for tag, (low, high) in usual.items() if not low < values[tag] < high}
    tags |= {tag for tag in _TYPED_TAGS if not _looks_typed(values[tag])}
    return tags | ({"integral"} if profile.integral_is_off(values) else set())


def _is_plausible(profile: Profile, tag: str, value: float) -> bool:
    loop = profile.loop
    scales = {"pv": loop.pv_range, "sp": loop.pv_range, "op": loop.op_range}
    if tag == "integral" and profile.off_value and value >= profile.off_value / 2:
        return value <= 1.001 * profile.off_value
    if not is_everyday_number(value):
        return False
    if tag in scales:
        low, high = scales[tag]
        return low - _OVER_RANGE * (high - low) <= value <= high + _OVER_RANGE * (high - low)
    if tag == "gain":  # Its sign is a matter for the profile.
        return _GAINS[0] <= abs(value) <= _GAINS[1]
    return value >= 0 or tag not in ("integral", "derivative")


def _reports_a_sensor_fault(profile: Profile, sample: Sample) -> bool:
    codes, raw = {int(code, 0) & 0xFFFF for code in profile.spec.pv_error_codes}, sample.raw["pv"]
    is_a_code = math.isfinite(raw) and int(raw) & 0xFFFF in codes
    return is_a_code or sample.values.get("pv_fault", 0) > 0


def _looks_typed(value: float) -> bool:
    """Returns whether a number is short, as typed ones are and a float with a wrong word is not."""
    return math.isclose(value, float(f"{value:.{_TYPED_DIGITS}g}"), rel_tol=2e-7)
