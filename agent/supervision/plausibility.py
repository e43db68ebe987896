"""Checks a single reading against the loop's profile."""

from collections.abc import Iterator

from agent.controller.profile import Profile
from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.core.samples import Sample
from agent.site.schema import Loop

_PLAUSIBLE_RANGES = {
    "gain": (1e-9, 1e9),
    "integral": (0.0, 1e12),
    "derivative": (0.0, 1e12),
    "setpoint_weight": (0.0, 2.0),
    "derivative_filter": (0.0, 1e12),
    "dead_time": (0.0, 1e12),
}
_FILTER_N_RANGE = (0.01, 1e6)
_USUAL_GAIN_RANGE = (1e-4, 1e4)
# With more for each count of PV, the block would be an on/off controller.
_MAX_MOVE_PER_COUNT_OF_SPAN = 0.25


def implausible_problems(profile: Profile, sample: Sample) -> Iterator[Stop]:
    """Yields a stop for values that no block would hold.

    A float with its words swapped is nearly always huge, negative or next to nothing.
    """
    implausible, gain = _implausible_tags(profile, sample), sample["gain"]
    if (
        implausible == ["gain"]
        and _USUAL_GAIN_RANGE[0] < -profile.units.gain_sign * gain < _USUAL_GAIN_RANGE[1]
    ):
        yield _wrong_sign(profile.loop, gain)
    elif implausible:
        held = ", ".join(f"{tag} = {sample[tag]:.4g}" for tag in implausible)
        is_on_off = "gain" in implausible and gain == 0 and profile.spec.gain.kind == "band"
        yield Stop(
            Reason.BAD_SETTINGS,
            f"the block seems to hold {held}, which no block would.",
            "Check the tags' addresses, word_order, the ranges and the profile."
            + " A band of 0 means on/off control, which has nothing to tune." * is_on_off,
        )
    elif (move := profile.units.kc(gain) * profile.grid("pv").step) > (
        _MAX_MOVE_PER_COUNT_OF_SPAN * profile.loop.op_span
    ):
        yield Stop(
            Reason.WRONG_PROFILE,
            f"by the profile {profile.spec.name}, gain = {gain:.4g} would move the output by "
            f"{move:.3g} for each count of PV.",
            "Check that it does not take a band for a gain, and the tags' scales.",
        )


def _implausible_tags(profile: Profile, sample: Sample) -> list[str]:
    loop, values = profile.loop, {**sample.values, "gain": profile.units.gain_sign * sample["gain"]}
    (pv_low, pv_high), (op_low, op_high) = loop.pv_range, loop.op_range
    ranges = {
        "sp": (pv_low - loop.pv_span, pv_high + loop.pv_span),
        "op": (op_low - loop.op_span, op_high + loop.op_span),
        **_PLAUSIBLE_RANGES,
    }
    if profile.spec.derivative.filter == "n":
        ranges["derivative_filter"] = _FILTER_N_RANGE
    if not profile.can_hold("integral", 0.0):
        ranges["integral"] = (1e-9, ranges["integral"][1])
    return [
        tag
        for tag, value in values.items()
        if tag in ranges and (value < ranges[tag][0] or value > ranges[tag][1])
    ]


def _wrong_sign(loop: Loop, gain: float) -> Stop:
    has_a_sign = loop.profile.gain.sign != "positive"
    other = "direct" if loop.action == "reverse" else "reverse"
    return Stop(
        Reason.WRONG_PROFILE,
        f"the gain is {gain:.4g}, which is the wrong sign for the profile {loop.profile.name}"
        + f' with action = "{loop.action}"' * has_a_sign
        + ".",
        f"Check the profile, or set {SiteKey('action', other)}."
        if has_a_sign
        else "Check word_order, and the profile: iec-61131, for one, has a gain with a sign.",
    )


def requirement_problems(loop: Loop, sample: Sample) -> Iterator[Stop]:
    """Yields a stop for each option of the block that is not as the profile requires."""
    for tag, need in loop.profile.requires.items():
        wanted = need.value.get(loop.action) if isinstance(need.value, dict) else need.value
        if tag in sample.values and tag not in sample.faults and wanted not in (None, sample[tag]):
            yield Stop(
                Reason.WRONG_PROFILE,
                f"the {tag} tag reads {sample[tag]:g}, and the profile {loop.profile.name} needs "
                f"{wanted:g}.",
                need.remedy,
            )
