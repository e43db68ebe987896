"""Keeps the live values of a connection's loops fresh while no job reads them."""

import asyncio
import itertools

import structlog

from agent.controller.block import Block
from agent.core.reasons import Stop
from agent.runtime.messages import as_stop
from drivers.base import LinkError

_MAX_RETRY_S = 5.0

_log = structlog.get_logger()


class Poller:
    """Reads one loop at a time, so that a test on the connection waits for one read at most."""

    def __init__(self, connection: str, poll_s: float) -> None:
        self.connection = connection
        self.blocks: list[Block] = []
        self.problem: Stop | None = None
        self._poll_s = poll_s

    @property
    def is_online(self) -> bool:
        return any(block.latest for block in self.blocks)

    def add(self, block: Block) -> None:
        self.blocks.append(block)

    async def run(self) -> None:
        clock, retry_s = asyncio.get_running_loop().time, 0.0
        for block in itertools.cycle(self.blocks):
            sample = block.latest
            if sample is None or clock() - sample.time_s > self._poll_s / 2:
                await self._read(block)
            elif self.problem:
                self._note_an_answer()
            retry_s = min(2 * retry_s or 0.5, _MAX_RETRY_S) if self.problem else 0.0
            await asyncio.sleep(retry_s or self._poll_s / len(self.blocks))

    async def _read(self, block: Block) -> None:
        try:
            await block.read()
        except Exception as error:
            if self.problem is None and isinstance(error, LinkError):
                _log.warning("No link", connection=self.connection, cause=str(error))
            self.problem = as_stop(error)
            for each in self.blocks:
                each.note_link_lost()
        else:
            if self.problem:
                self._note_an_answer()

    def _note_an_answer(self) -> None:
        self.problem = None
        _log.info("The link is back", connection=self.connection)
