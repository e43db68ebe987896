"""What a single reading can hold against a test or an apply."""

from collections.abc import Iterator

from agent.controller.block import Block, Sample
from agent.controller.profile import SETTING_TAGS, Values
from agent.reasons import Reason, Stop
from agent.site.schema import Loop


def readiness_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    """All that one reading can hold against starting a test."""
    if odd := _implausible(block.loop, sample):
        yield Stop(
            Reason.BAD_SETTINGS,
            f"the block seems to hold {', '.join(odd)}, which no block would.",
            "Check the tags' addresses, word_order, the ranges and the profile.",
        )
    yield from quality_problems(block, sample)
    if odd or sample.faults:
        return
    yield from watchdog_problems(sample)
    if not block.profile.in_auto(sample.values):
        mode = block.profile.mode_name(sample.values)
        yield Stop(
            Reason.NOT_IN_AUTO, f"the loop is in {mode}.", "Put it in auto and let it settle."
        )
    yield from permissive_problems(sample)
    yield from room_problems(block.loop, sample)
    yield from setting_range_problems(block, {"gain": sample["gain"]})


def setting_range_problems(block: Block, native: Values) -> Iterator[Stop]:
    for tag, value in native.items():
        low, high = block.profile.native_range(tag)
        if value and not low * (1 - 1e-6) <= value <= high * (1 + 1e-6):
            yield Stop(
                Reason.BAD_SETTINGS,
                f"{tag} = {value:.4g} is outside its stated range of [{low:g}, {high:g}].",
                f"Correct limits.{tag} in the site file, and tune again.",
            )


def settings_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    """For a rollback, which neither a bad PV nor a limit may hold up."""
    yield from (bad_quality(block, tag, sample) for tag in SETTING_TAGS if tag in sample.faults)


def watchdog_problems(sample: Sample) -> Iterator[Stop]:
    if sample.values.get("arm"):
        yield Stop(
            Reason.BUSY,
            "the PLC's watchdog is armed, so another Bumpless is or was at work on this loop.",
            "Wait until the arm tag reads 0.",
        )


def permissive_problems(sample: Sample) -> Iterator[Stop]:
    if sample.values.get("permissive") == 0:
        yield Stop(
            Reason.NO_PERMISSIVE,
            "the permissive tag is false.",
            "Find out what holds it off, and start again when it is true.",
        )


def room_problems(loop: Loop, sample: Sample) -> Iterator[Stop]:
    limits = loop.limits
    for tag, name, (low, high) in (
        ("pv", "PV", limits.pv),
        ("sp", "the setpoint", limits.pv),
        ("op", "the output", limits.op),
    ):
        if not low < sample[tag] < high:
            yield Stop(
                Reason.NO_ROOM,
                f"{name} is {sample[tag]:.5g}, not inside its limits of [{low:g}, {high:g}].",
                "Correct the limits, or try at another operating point.",
            )


def _implausible(loop: Loop, sample: Sample) -> list[str]:
    """A float with its words swapped is nearly always huge, negative or next to nothing."""
    (pv_low, pv_high), (op_low, op_high) = loop.pv_range, loop.op_range
    ranges = {
        "sp": (pv_low - loop.pv_span, pv_high + loop.pv_span),
        "op": (op_low - loop.op_span, op_high + loop.op_span),
        "gain": (1e-9, 1e9),
        "integral": (0.0, 1e12),
        "derivative": (0.0, 1e12),
    }
    odd = [tag for tag, (low, high) in ranges.items() if sample[tag] < low or sample[tag] > high]
    return [f"{tag} = {sample[tag]:.4g}" for tag in odd]


def quality_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    return (bad_quality(block, tag, sample) for tag in sample.faults)


def bad_quality(block: Block, tag: str, sample: Sample) -> Stop:
    return Stop(
        Reason.BAD_QUALITY,
        f"the {tag} tag, {block.addresses[tag]}, {sample.faults[tag]}.",
        "Check the signal, and the tag's address in the site file.",
    )
