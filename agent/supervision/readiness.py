"""What a single reading can hold against a test or an apply."""

from collections.abc import Iterator

from agent.controller.block import Block, Sample
from agent.controller.profile import SETTING_TAGS, Values
from agent.reasons import Reason, Stop
from agent.site.schema import Loop
from agent.tuning.request import Method


def readiness_problems(
    block: Block, sample: Sample, method: Method = Method.AUTO
) -> Iterator[Stop]:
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
    in_manual = block.profile.in_manual(sample.values)
    if not (block.profile.in_auto(sample.values) or (in_manual and method.drives_the_output)):
        yield Stop(
            Reason.NOT_IN_AUTO,
            f"the loop is in {block.profile.mode_name(sample.values)}.",
            "Put it in auto and let it settle."
            + " Only --method step, relay and kappa test a loop in manual." * in_manual,
        )
    yield from permissive_problems(sample)
    yield from room_problems(block.loop, sample, with_sp=not in_manual or method is Method.KAPPA)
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


def room_problems(loop: Loop, sample: Sample, *, with_sp: bool = True) -> Iterator[Stop]:
    limits = loop.limits
    for tag, name, (low, high) in (
        ("pv", "PV", limits.pv),
        ("sp", "the setpoint", limits.pv),
        ("op", "the output", limits.op),
    ):
        if not low < sample[tag] < high and (with_sp or tag != "sp"):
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
        "setpoint_weight": (0.0, 2.0),
        "derivative_filter": (0.01, 1e6),
        "dead_time": (0.0, 1e12),
    }
    return [
        f"{tag} = {value:.4g}"
        for tag, value in sample.values.items()
        if tag in ranges and (value < ranges[tag][0] or value > ranges[tag][1])
    ]


def quality_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    return (bad_quality(block, tag, sample) for tag in sample.faults)


def bad_quality(block: Block, tag: str, sample: Sample) -> Stop:
    return Stop(
        Reason.BAD_QUALITY,
        f"the {tag} tag, {block.addresses[tag]}, {sample.faults[tag]}.",
        "Check the signal, and the tag's address in the site file.",
    )
