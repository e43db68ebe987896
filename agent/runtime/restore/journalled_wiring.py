"""Keeps the wiring that a journal entry was written through, as the site file may change.

The journal holds values after scale, offset and word order. Through any other wiring they would
arrive as other numbers, or in other tags.
"""

from collections.abc import Iterable

from agent.controller.block import Block
from agent.controller.tags import settings_in
from agent.core.samples import Sample
from agent.site.loop_setup import setup_in, setup_text
from agent.site.wiring import RegisterTag, ScaledTag
from agent.store.journal import Change


def wiring_text(block: Block) -> str:
    """Returns the loop's keys, with the connection's word order written into each tag."""
    ordered = {
        tag: at.model_copy(update={"word_order": at.word_order or block.word_order})
        for tag, at in block.profile.tags.items()
        if isinstance(at, RegisterTag) and at.on_the_wire().words > 1
    }
    tags = block.loop.tags.model_copy(update=ordered)
    return setup_text(block.loop.model_copy(update={"tags": tags}))


def as_journalled(block: Block, wiring: str | None) -> Block | None:
    """Returns the block as that wiring had it, or None if it is not on record."""
    setup = setup_in(wiring)
    return block.with_keys(setup.loop) if setup else None


def recoded_tags(then: Block, now: Block, tags: Iterable[str]) -> list[str]:
    """Lists the tags whose numbers mean something else now, wherever they are."""
    return [tag for tag in tags if _coding(then, tag) != _coding(now, tag)]


def _coding(block: Block, tag: str) -> object:
    at = block.profile.tags.get(tag)
    scaling = (at.scale, at.offset) if isinstance(at, ScaledTag) else (1.0, 0.0)
    if not isinstance(at, RegisterTag):
        return at is not None, scaling
    register = at.on_the_wire()
    return register.type, register.words > 1 and (register.order or block.word_order), scaling


def unknown_settings(change: Change, block: Block, sample: Sample) -> dict[str, float]:
    """Returns the settings that read as nothing which the journal has found, written or seen."""

    def is_known(tag: str) -> bool:
        writes = [write for write in change.writes if write.tag == tag]
        seen = [write.read_back for write in writes if write.read_back is not None]
        known = [
            change.originals[tag],
            change.operator_values.get(tag, change.originals[tag]),
            *seen,
        ]
        known += [write.value for write in writes]
        return any(block.is_rounding_of(tag, value, sample[tag]) for value in known)

    readings = settings_in(sample.values)
    return {tag: readings[tag] for tag in readings if tag in change.originals and not is_known(tag)}
