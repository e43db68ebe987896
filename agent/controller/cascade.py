"""Holds the other blocks of a loop's cascade. A job reads them, and never writes to them."""

from collections.abc import Mapping
from dataclasses import dataclass

from agent.controller.block import Block
from agent.site.cascades import CascadeTree


@dataclass(frozen=True)
class Cascade:
    """Holds the blocks above and below one loop. It is empty for a loop that stands alone."""

    outermost: str | None = None
    """The name of the top master, which all the loops of one cascade share."""
    masters: tuple[Block, ...] = ()
    """The loop's own master first."""
    slaves: tuple[Block, ...] = ()
    """At every level, each after its own master."""

    @classmethod
    def around(cls, loop: str, tree: CascadeTree, blocks: Mapping[str, Block]) -> "Cascade":
        """Returns a loop's cascade. `blocks` must have all its masters and slaves."""
        masters, slaves = tree.masters_of(loop), tree.slaves_of(loop)
        return cls(
            masters[-1] if masters else loop if slaves else None,
            tuple(blocks[name] for name in masters),
            tuple(blocks[name] for name in slaves),
        )

    @property
    def groups(self) -> tuple[str, ...]:
        """Returns the group that keeps its loops from being tested or applied together."""
        return (f"'cascade of {self.outermost}'",) if self.outermost else ()


NO_CASCADE = Cascade()
