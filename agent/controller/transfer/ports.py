"""Declares what a transfer strategy needs of the runtime, which lies in a higher layer."""

from collections.abc import Mapping, Sequence, Set
from typing import Protocol

from agent.core.samples import Sample


class WriteRecord(Protocol):
    """Describes one write as the journal has it."""

    @property
    def tag(self) -> str: ...

    @property
    def previous(self) -> float: ...

    @property
    def value(self) -> float: ...

    @property
    def read_back(self) -> float | None: ...

    @property
    def settled(self) -> bool: ...


class ChangeRecord(Protocol):
    """Describes a journal entry: the original values, and every write since, oldest first."""

    @property
    def originals(self) -> Mapping[str, float]: ...

    @property
    def writes(self) -> Sequence[WriteRecord]: ...


class TagState(Protocol):
    """Tells what each tag holds, and whose value that is. `TagOwnership` documents each member."""

    @property
    def held(self) -> Mapping[str, float]: ...

    @property
    def touched(self) -> Set[str]: ...

    @property
    def unscanned_tags(self) -> Set[str]: ...

    @property
    def tracked_in_manual(self) -> Sequence[str]: ...

    @property
    def manual_op_follows(self) -> bool: ...

    def target(self, tag: str) -> float: ...

    def is_operator_owned(self, tag: str) -> bool: ...


class TagPort(Protocol):
    """Gives a strategy samples and the one write path, at the pace of a test or of a restore."""

    @property
    def tags(self) -> TagState: ...

    @property
    def is_restoring(self) -> bool: ...

    @property
    def max_scan_s(self) -> float:
        """Returns how long the block may take to act on a write."""

    @property
    def manual_op_is_the_output(self) -> bool:
        """Returns whether one tag is both the output and its manual value."""

    async def next_sample(self) -> Sample: ...

    async def write(self, tag: str, value: float, output: float | None = None) -> None:
        """Writes and confirms a value. `output` is the manual output that a new gain is to keep."""

    def adopt(self, tag: str) -> None:
        """Journals the tag's present value as ours, without writing it."""

    def watch_the_return(self) -> None:
        """Has the next return to auto checked for a jump of the output."""
