"""Acts as an HMI that keeps every loop under test, shows them all, and aborts one run in ten."""

import asyncio
import json
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from asyncua import Client, Node

from agent.bench.service.processes import RunningService, pin_to_core
from agent.core.results import Result
from agent.runtime.lifecycle import State
from agent.server.opcua.address_space import loop_node

_SHOWN = ("State", "Progress", "Message", "PV", "SP", "OP")
_PUBLISH_MS, _TIMEOUT_S, _START_UP_S = 250, 30, 120
_ABORT_EVERY = 10
_NOT_RUNNING = (State.IDLE, State.PROPOSED, State.RESTORE_FAILED)


@dataclass
class HmiTally:
    """Collects what the HMI saw of the runs."""

    results: list[Result] = field(default_factory=list)
    """Of the runs that were not aborted."""
    abort_s: list[float] = field(default_factory=list)
    max_testing: int = 0


class Hmi:
    """Starts, watches and aborts tests through the service's OPC UA server."""

    def __init__(self, service: RunningService, after_a_run: Callable[[int], None]) -> None:
        self.tally = HmiTally()
        self._service, self._after_a_run = service, after_a_run
        self._client = Client(service.site.site.server.endpoint, _TIMEOUT_S, _TIMEOUT_S)
        self._client.session_timeout = 600_000
        service.security.apply_to(self._client)
        self._changes = {name: asyncio.Queue[str]() for name in service.site.site.loops}
        self._testing: set[str] = set()
        self._started = self._ended = 0
        self._random = random.Random(0)

    async def run(self, runs: int) -> HmiTally:
        await self._connect()
        pin_to_core(self._service.pid, -1)  # Only now, so that its fits keep every core.
        try:
            subscription = await self._client.create_subscription(_PUBLISH_MS, self)
            await subscription.subscribe_events(self._client.nodes.server, queuesize=1000)
            for loop in self._changes:
                await subscription.subscribe_data_change([self._node(loop, n) for n in _SHOWN])
            await asyncio.gather(*(self._keep_busy(loop, runs) for loop in self._changes))
        finally:
            await self._client.disconnect()
        return self.tally

    def event_notification(self, event: Any) -> None:
        loop, state = event.SourceName, event.Message.Text.partition(".")[0]
        self._changes[loop].put_nowait(state)
        (self._testing.add if state == State.TESTING else self._testing.discard)(loop)
        self.tally.max_testing = max(self.tally.max_testing, len(self._testing))

    def datachange_notification(self, *_: object) -> None:
        """Ignores the values: only the service's work of sending them counts."""

    async def _connect(self) -> None:
        async with asyncio.timeout(_START_UP_S):
            while True:
                try:
                    return await self._client.connect()
                except OSError:
                    await asyncio.sleep(0.5)

    async def _keep_busy(self, loop: str, runs: int) -> None:
        while self._started < runs:
            self._started += 1
            is_to_abort = self._started % _ABORT_EVERY == 0
            await self._node(loop).call_method(loop_node(loop, "Start"), "")
            state = await self._until(loop, State.TESTING, *_NOT_RUNNING)
            if is_to_abort and state == State.TESTING:
                await self._abort_soon(loop)
            if state == State.TESTING:
                await self._until(loop, *_NOT_RUNNING)
            if not is_to_abort:
                text = await self._node(loop, "LastRun.Result").read_value()
                self.tally.results.append(Result.from_json(json.loads(text)))
            self._ended += 1
            self._after_a_run(self._ended)

    async def _abort_soon(self, loop: str) -> None:
        await asyncio.sleep(self._random.uniform(2.0, 8.0))
        if loop in self._testing:
            called_s = time.perf_counter()
            await self._node(loop).call_method(loop_node(loop, "Abort"))
            self.tally.abort_s.append(time.perf_counter() - called_s)

    async def _until(self, loop: str, *states: State) -> str:
        while (state := await self._changes[loop].get()) not in states:
            pass
        return state

    def _node(self, loop: str, *path: str) -> Node:
        return self._client.get_node(loop_node(loop, *path))
