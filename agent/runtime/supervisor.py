"""Judges every sample before an experiment sees it. It knows nothing of what is being tested."""

from collections.abc import Iterator

from agent.controller.block import Block, Sample
from agent.reasons import Reason, Stop
from agent.site.schema import Loop


def readiness_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    """All that one reading can hold against starting a test."""
    if sample.faults:
        yield from quality_problems(block, sample)
        return
    if odd := _implausible(block.loop, sample):
        yield Stop(
            Reason.BAD_SETTINGS,
            f"the block seems to hold {', '.join(odd)}, which no block would.",
            "Check the tags' addresses, word_order, the ranges and the profile.",
        )
        return
    if not block.profile.in_auto(sample.values):
        mode = block.profile.mode_name(sample.values)
        yield Stop(
            Reason.NOT_IN_AUTO, f"the loop is in {mode}.", "Put it in auto and let it settle."
        )
    limits = block.loop.limits
    for tag, name, (low, high) in (
        ("pv", "PV", limits.pv),
        ("sp", "the setpoint", limits.pv),
        ("op", "the output", limits.op),
    ):
        if not low < sample[tag] < high:
            yield Stop(
                Reason.NO_ROOM,
                f"{name} is {sample[tag]:.5g}, not inside its limits of [{low:g}, {high:g}].",
                "Correct the limits, or test at another operating point.",
            )


def _implausible(loop: Loop, sample: Sample) -> list[str]:
    """A float with its words swapped is nearly always huge, negative or next to nothing."""
    (pv_low, pv_high), (op_low, op_high) = loop.pv_range, loop.op_range
    pv_range = pv_low - loop.pv_span, pv_high + loop.pv_span
    ranges = {
        "pv": pv_range,
        "sp": pv_range,
        "op": (op_low - loop.op_span, op_high + loop.op_span),
        "gain": (1e-9, 1e9),
        "integral": (0.0, 1e12),
        "derivative": (0.0, 1e12),
    }
    odd = [tag for tag, (low, high) in ranges.items() if not low <= sample[tag] <= high]
    return [f"{tag} = {sample[tag]:.4g}" for tag in odd]


def quality_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    return (bad_quality(block, tag, sample) for tag in sample.faults)


def bad_quality(block: Block, tag: str, sample: Sample) -> Stop:
    return Stop(
        Reason.BAD_QUALITY,
        f"the {tag} tag, {block.addresses[tag]}, {sample.faults[tag]}.",
        "Check the signal, and the tag's address in the site file.",
    )


def range_problems(loop: Loop, sample: Sample) -> Iterator[Stop]:
    limits = loop.limits
    smaller_step = f"Try max_step = {limits.max_step / 2:.3g}, and a time when the load is quiet."
    low, high = limits.pv
    if not low <= sample["pv"] <= high:
        limit = high if sample["pv"] > high else low
        seen = f"PV {sample['pv']:.5g} passed its limit of {limit:g}."
        yield Stop(Reason.PV_LIMIT, seen, smaller_step)
    low, high = limits.op
    # Reaching counts: an output at the end of its range can never pass a limit that is set there.
    if not low < sample["op"] < high:
        limit = high if sample["op"] >= high else low
        seen = f"the output {sample['op']:.4g} reached its limit of {limit:g}."
        yield Stop(Reason.OP_LIMIT, seen, smaller_step)


def limit_problems(loop: Loop, sample: Sample, elapsed_s: float) -> Iterator[Stop]:
    yield from range_problems(loop, sample)
    limits = loop.limits
    if elapsed_s >= limits.max_duration_s:
        yield Stop(
            Reason.TIME_LIMIT,
            f"the test was not done within its limit of {limits.max_duration_s:g} s.",
            f"Try max_duration_s = {3 * limits.max_duration_s:g}.",
        )
