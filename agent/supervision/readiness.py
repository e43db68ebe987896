"""Checks from a single reading whether a loop is ready for a test, an apply or a rollback."""

from collections.abc import Iterator

from agent.controller.block import Block
from agent.controller.setting_ranges import setting_range_problems
from agent.controller.tags import CASCADE, SETTING_TAGS
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option, SiteKey
from agent.core.request import Method
from agent.core.samples import Sample
from agent.site.schema import Loop
from agent.supervision.plausibility import implausible_problems, requirement_problems


def readiness_problems(
    block: Block, sample: Sample, method: Method = Method.AUTO
) -> Iterator[Stop]:
    """Yields every reason that one reading gives not to start a test."""
    implausible = list(implausible_problems(block.profile, sample))
    yield from implausible
    yield from quality_problems(block, sample)
    if implausible or sample.faults:
        return
    yield from requirement_problems(block.loop, sample)
    yield from watchdog_problems(sample)
    in_manual = block.profile.in_manual(sample.values)
    if sample["mode"] == CASCADE:
        yield from cascade_problems(block, sample)
    elif not (block.profile.in_auto(sample.values) or (in_manual and method.drives_the_output)):
        yield Stop(
            Reason.NOT_IN_AUTO,
            f"the loop is in {block.profile.mode_name(sample.values)}.",
            "Put it in auto and let it settle."
            + f" Only {Option('method', 'step')}, relay and kappa test a loop in manual."
            * in_manual,
        )
    yield from permissive_problems(sample)
    yield from headroom_problems(
        block.loop, sample, with_sp=not in_manual or method is Method.KAPPA
    )
    yield from setting_range_problems(block.profile, {"gain": sample["gain"]})


def cascade_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    if sample["mode"] == CASCADE and not block.loop.leave_cascade:
        can_leave = CASCADE in block.profile.modes.requests
        yield Stop(
            Reason.NOT_IN_AUTO,
            "the loop is in cascade, where another loop sets its setpoint.",
            "Put it in auto"
            + f", or let Bumpless do so and put it back: {SiteKey('leave_cascade', True)}"
            * can_leave
            + ".",
        )


def settings_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    """Yields only what blocks a rollback, which neither a bad PV nor a limit may hold up."""
    needed = (*SETTING_TAGS, *block.transfer.side_effect_tags)
    yield from (bad_quality(block, tag, sample) for tag in needed if tag in sample.faults)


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


def headroom_problems(loop: Loop, sample: Sample, *, with_sp: bool = True) -> Iterator[Stop]:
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


def quality_problems(block: Block, sample: Sample) -> Iterator[Stop]:
    return (bad_quality(block, tag, sample) for tag in sample.faults)


def bad_quality(block: Block, tag: str, sample: Sample) -> Stop:
    return Stop(
        Reason.BAD_QUALITY,
        f"the {tag} tag, {block.addresses[tag]}, {sample.faults[tag]}.",
        "Check the signal, and the tag's address in the site file.",
    )
