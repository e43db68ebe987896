"""Keeps the nodes in step with the service, and raises an event for each change of state."""

import asyncio
import math
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua
from asyncua.server.event_generator import EventGenerator

from agent.presentation.wording import without_controls
from agent.runtime.lifecycle import State
from agent.server.opcua.address_space import (
    BUSY,
    EVENT_TYPE,
    NOT_RESTORED,
    loop_node,
    node_id,
    standard,
)
from agent.server.opcua.variables import COUNT, NUMBER, TEXT, Group, groups_of
from agent.server.opcua.wording import for_the_hmi
from agent.service.managed_loop import LoopView, ManagedLoop
from agent.service.service import Service, every

_REFRESH_S, _MIN_REFRESH_PER_LOOP_S = 0.5, 0.01
# RestoreFailed is raised again this often, for an HMI that connects later.
_REMINDER_S = 60.0
_INFO, _WARNING, _ALARM = 100, 500, 1000
_UNSET = object()
_OF_A_PROPOSAL = ("Proposed.", "Predicted.", "LastRun.")


class _Value(ua.DataValue):
    """Skips asyncua's copy for each subscriber, since these values never change."""

    def __deepcopy__(self, memo: object) -> "_Value":
        return self


class _Node:
    """Writes one node, and only when its value changes."""

    def __init__(self, server: Server, node: ua.NodeId, kind: ua.VariantType) -> None:
        self._server, self._node, self._kind = server, node, kind
        self._shown: object = _UNSET

    async def show(self, value: Any, when_missing: int = ua.StatusCodes.BadNoData) -> None:
        if isinstance(value, float) and math.isnan(value):
            value, when_missing = None, ua.StatusCodes.BadDeviceFailure
        if (value, when_missing) == self._shown:
            return
        self._shown, now = (value, when_missing), ua.DateTime.now(UTC)
        if value is None:
            variant, status = ua.Variant(), when_missing
        else:
            variant, status = ua.Variant(self._converted(value), self._kind), ua.StatusCodes.Good
        code = ua.StatusCode(ua.UInt32(status))
        data = _Value(variant, StatusCode=code, SourceTimestamp=now, ServerTimestamp=now)
        await self._server.write_attribute_value(self._node, data)

    def _converted(self, value: Any) -> Any:
        if self._kind is TEXT:
            return without_controls(for_the_hmi(str(value)))
        return float(value) if self._kind is NUMBER else value


class _ShownGroup:
    def __init__(self, server: Server, managed_loop: ManagedLoop, group: Group[Any]) -> None:
        self._managed_loop, self._group = managed_loop, group
        self._source: object = _UNSET
        self._nodes = [
            _Node(server, loop_node(managed_loop.name, variable.name), variable.type)
            for variable in group.variables
        ]

    async def refresh(self) -> None:
        before, self._source = self._source, self._group.source(self._managed_loop)
        if self._source is not before and self._source != before:
            for node, variable in zip(self._nodes, self._group.variables, strict=True):
                await node.show(variable.value(self._source), self._group.when_missing)


class Publisher:
    """Writes the service's values to their nodes, with all text worded for an operator."""

    def __init__(self, server: Server, service: Service, events: EventGenerator) -> None:
        self._server, self._service, self._events = server, service, events
        self._groups = {
            name: [
                _ShownGroup(server, managed_loop, group) for group in groups_of(managed_loop.block)
            ]
            for name, managed_loop in service.managed_loops.items()
        }
        self._states = {
            name: _Node(server, loop_node(name, "State"), TEXT) for name in self._groups
        }
        self._loop_of_a_proposal_node = {
            loop_node(name, variable.name): name
            for name, managed_loop in service.managed_loops.items()
            for group in groups_of(managed_loop.block)
            for variable in group.variables
            if variable.name.startswith(_OF_A_PROPOSAL)
        }
        self._not_restored = _Node(server, node_id(NOT_RESTORED), COUNT)
        self._busy = _Node(server, node_id(BUSY), COUNT)
        self._changes: deque[tuple[str, State, LoopView, datetime]] = deque()
        self._has_changes = asyncio.Event()
        self._lock = asyncio.Lock()

    @classmethod
    async def of(cls, server: Server, service: Service) -> "Publisher":
        publisher = cls(server, service, await server.get_event_generator(node_id(EVENT_TYPE)))
        service.shared.on_change.append(publisher._note_change)
        for name, managed_loop in service.managed_loops.items():
            await publisher._refresh(name)
            await publisher._states[name].show(managed_loop.state)
        await publisher.catch_up()
        return publisher

    async def run(self) -> None:
        await asyncio.gather(
            every(0, self._publish_changes),
            every(0, self._refresh_all),
            every(_REMINDER_S, self._remind),
        )

    async def catch_up(self) -> None:
        """Publishes the pending changes. State goes last, so the rest is then up to date."""
        async with self._lock:
            while self._changes:
                loop, before, view, at = self._changes.popleft()
                await self._refresh(loop)
                await self._states[loop].show(view.state)
                await self._raise_event(loop, before, view, at)
            managed_loops = self._service.managed_loops.values()
            await self._not_restored.show(len(self._service.not_restored))
            await self._busy.show(sum(managed_loop.is_busy for managed_loop in managed_loops))

    def proposals_in(self, nodes: Iterable[ua.NodeId]) -> Iterator[tuple[str, str]]:
        """Yields the loop and the run that these nodes show now, which may lag the service."""
        for loop in filter(None, set(map(self._loop_of_a_proposal_node.get, nodes))):
            # The id is published after the values, so they are never older than it.
            shown = self._server.read_attribute_value(loop_node(loop, "LastRun.Id")).Value
            yield loop, shown.Value if shown else ""

    async def show_text(self, loop: str, name: str, text: str) -> None:
        await _Node(self._server, loop_node(loop, name), TEXT).show(text)

    def _note_change(self, managed_loop: ManagedLoop, before: State) -> None:
        self._changes.append((managed_loop.name, before, managed_loop.view, datetime.now(UTC)))
        self._has_changes.set()

    async def _publish_changes(self) -> None:
        await self._has_changes.wait()
        self._has_changes.clear()
        await self.catch_up()

    async def _refresh_all(self) -> None:
        """Refreshes every loop, spread out in time so that no sample waits for all of them."""
        for loop in self._groups:
            await asyncio.sleep(max(_REFRESH_S / len(self._groups), _MIN_REFRESH_PER_LOOP_S))
            async with self._lock:
                await self._refresh(loop)
        await self.catch_up()

    async def _refresh(self, loop: str) -> None:
        for group in self._groups[loop]:
            await group.refresh()

    async def _remind(self) -> None:
        for managed_loop in self._service.managed_loops.values():
            if managed_loop.state is State.RESTORE_FAILED:
                self._note_change(managed_loop, managed_loop.state)

    async def _raise_event(self, loop: str, before: State, view: LoopView, at: datetime) -> None:
        event = self._events.event
        event.SourceNode, event.SourceName, event.Loop = loop_node(loop), loop, loop
        event.State, event.PreviousState = view.state.value, before.value
        event.Reason = view.reason.value if view.reason else ""
        has_failed = view.state is State.RESTORE_FAILED
        event.Severity = _ALARM if has_failed else _WARNING if view.reason else _INFO
        event.emitting_node = standard(ua.ObjectIds.Server)
        await self._events.trigger(at, f"{view.state}. {for_the_hmi(view.message)}")
        # asyncua does not pass an event from one notifier on to another.
        event.emitting_node = loop_node(loop)
        await self._server.iserver.subscription_service.trigger_event(event)
