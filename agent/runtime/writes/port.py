"""Connects a transfer strategy to the one write path."""

from collections.abc import Awaitable, Callable

from agent.core.samples import Sample
from agent.runtime.writes.ownership import TagOwnership
from agent.runtime.writes.writer import Writer


class WriterPort:
    """Implements `TagPort` on a writer, with the samples of a test or of a restore."""

    def __init__(
        self, writer: Writer, next_sample: Callable[[], Awaitable[Sample]], *, restoring: bool
    ) -> None:
        self._writer, self._next_sample = writer, next_sample
        self.tags: TagOwnership = writer.ownership
        self.is_restoring = restoring
        self.max_scan_s = writer.block.max_scan_s
        self.manual_op_is_the_output = writer.block.manual_op_is_the_output

    async def next_sample(self) -> Sample:
        return await self._next_sample()

    async def write(self, tag: str, value: float, output: float | None = None) -> None:
        await self._writer.write(tag, value, restoring=self.is_restoring, output=output)

    def adopt(self, tag: str) -> None:
        self._writer.adopt(tag, restoring=self.is_restoring)

    def watch_the_return(self) -> None:
        self._writer.output_tracking.expect_a_return()
