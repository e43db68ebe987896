"""Finds the open restores that concern a loop. They belong to its address as much as to its name.

Otherwise a loop that was renamed after a crash, or is reached with another state_dir, would have
its test values taken for its originals.
"""

from collections.abc import Iterable

from agent.controller.block import Block
from agent.controller.tags import MANUAL, SETTING_TAGS, same
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action
from agent.core.samples import Sample
from agent.runtime.messages import keep
from agent.runtime.tag_values import listed
from agent.store.host_folder import address_of
from agent.store.journal import OpenRun
from agent.store.markers import Marker


def addresses_of(block: Block) -> set[str]:
    """Returns where its gain may have been, even if the site file has swapped tags since."""
    return {address_of(block.location_at(tag)) for tag in ("gain", "integral", "derivative")}


class Owners:
    """Tells which of a site's loops an open entry concerns."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        by_name = {block.name: block for block in blocks}
        self._names = set(by_name)
        self._by_address = {at: name for name in by_name for at in addresses_of(by_name[name])}

    def loop_of(self, entry: OpenRun) -> str | None:
        """Returns the loop at the entry's address, or else the one that has its name."""
        by_name = entry.loop if entry.loop in self._names else None
        return self._by_address.get(address_of(entry.location), by_name)

    def by_loop(self, entries: Iterable[OpenRun]) -> dict[str | None, list[OpenRun]]:
        """Groups entries by their loop. None has those of loops that the site file lacks."""
        found: dict[str | None, list[OpenRun]] = {}
        for entry in entries:
            found.setdefault(self.loop_of(entry), []).append(entry)
        return found


def left_behind(marker: Marker, block: Block, sample: Sample) -> Stop | None:
    """Returns a refusal while the loop may hold anything that the marked run wrote.

    A block may have limited a setting to any value. Operators move the other tags every day.
    """
    originals = marker.originals
    follows = sample["mode"] != MANUAL and sample.values.get("manual_op") == sample["op"]
    changed = {tag for tag, now in sample.values.items() if not same(now, originals.get(tag, now))}
    tags = {
        tag
        for tag, value in marker.writes
        if tag in originals and tag in changed - ({"manual_op"} if follows else set())
        if tag in SETTING_TAGS
        or tag in sample.faults
        or block.is_rounding_of(tag, value, sample[tag])
    }
    if not tags:
        return None
    found = {tag: originals[tag] for tag in originals if tag in tags}
    return Stop(
        Reason.BUSY,
        f"the loop may still hold values of run {marker.run}, which has not finished. Its journal "
        f"is in {marker.state_dir}, under the name {marker.loop}.",
        f"If no process is running it, run {Action('recover')} with the site file of that run. If "
        f"that journal is lost, put back by hand: {listed(found, block.loop)}. Or accept the loop "
        f"as it is, with {keep(block.name)}.",
    )
