"""Gives the nodes their values, sends changes to subscribers, and raises the events.

A value is worked out when it is read, or while it has a subscriber. The others cost nothing.
"""

import asyncio
import functools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

from asyncua import Server, ua
from asyncua.server.event_generator import EventGenerator

from agent.presentation.wording import without_controls
from agent.runtime.lifecycle import State
from agent.server.opcua.address_space import (
    BUSY,
    COMMAND_RESULT,
    EVENT_TYPE,
    NOT_RESTORED,
    SITE_HEALTH,
    STATE,
    loop_node,
    node_id,
    standard,
)
from agent.server.opcua.health_variables import health_groups, site_health
from agent.server.opcua.loop_nodes import LoopAddressSpace, LoopPath
from agent.server.opcua.variables import (
    COUNT,
    NUMBER,
    TEXT,
    Group,
    LoopVariable,
    groups_with,
)
from agent.server.opcua.wording import for_the_hmi
from agent.service.managed_loop import ManagedLoop
from agent.service.monitor.plan import WatchAlert
from agent.service.service import Service, every

_REFRESH_S, _MIN_PAUSE_S = 0.5, 0.01
# These pauses keep subscribers to a small share of the event loop, however much they ask for.
_PAUSE_PER_CHECK_S, _PAUSE_PER_CHANGE_S = 0.0001, 0.002
# RestoreFailed is raised again this often, for an HMI that connects later.
_REMINDER_S = 60.0
_MAX_VALUES_KEPT_FOR_READERS = 10_000
_INFO, _WARNING, _ALARM = 100, 500, 1000
_UNSET = object()
_OF_A_PROPOSAL = ("Proposed.", "Predicted.", "LastRun.")


class _Value(ua.DataValue):
    """Skips asyncua's copy for each subscriber, since these values never change."""

    def __deepcopy__(self, memo: object) -> "_Value":
        return self


class _ShownValue:
    """Holds one variable's value, and makes another only when it has changed."""

    __slots__ = ("_data", "_get", "_shown", "_source", "_variable", "_when_missing", "sent")

    def __init__(
        self,
        source: Callable[[], object],
        variable: LoopVariable[Any],
        when_missing: int = ua.StatusCodes.BadNoData,
    ) -> None:
        self._get, self._variable, self._when_missing = source, variable, when_missing
        self._source: object = _UNSET
        self._shown: object = _UNSET
        self.sent: ua.DataValue | None = None

    def now(self) -> ua.DataValue:
        before, self._source = self._source, self._get()
        if self._source is not before and self._source != before:
            self._show(self._variable.value(self._source), self._when_missing)
        return self._data

    def _show(self, value: Any, when_missing: int) -> None:
        if isinstance(value, float) and math.isnan(value):
            value, when_missing = None, ua.StatusCodes.BadDeviceFailure
        if (value, when_missing) == self._shown:
            return
        self._shown, now, kind = (value, when_missing), ua.DateTime.now(UTC), self._variable.type
        if value is None:
            variant, status = ua.Variant(), when_missing
        elif kind is TEXT:
            variant = ua.Variant(without_controls(for_the_hmi(str(value))), kind)
            status = ua.StatusCodes.Good
        else:
            variant = ua.Variant(float(value) if kind is NUMBER else value, kind)
            status = ua.StatusCodes.Good
        code = ua.StatusCode(ua.UInt32(status))
        self._data = _Value(variant, StatusCode=code, SourceTimestamp=now, ServerTimestamp=now)

    def change(self) -> ua.DataValue | None:
        """Returns the value, if it is another than when this was last asked."""
        before, self.sent = self.sent, self.now()
        return None if self.sent is before else self.sent


class _LoopEvent(NamedTuple):
    loop: str
    before: State
    state: State
    reason: str
    message: str
    at: datetime


class Publisher:
    """Shows the service's values on their nodes, with all text worded for an operator."""

    def __init__(self, server: Server, service: Service, events: EventGenerator) -> None:
        self._server, self._service, self._events = server, service, events
        self.nodes = cast(LoopAddressSpace, server.iserver.aspace)
        self._states = {name: each.state for name, each in service.managed_loops.items()}
        self._answers: dict[str, str] = {}
        groups = [
            *groups_with(),
            *health_groups(service.monitor),
            Group(lambda loop: self._states[loop.name], (_as_it_is(STATE, TEXT),)),
            Group(
                lambda loop: self._answers.get(loop.name, ""), (_as_it_is(COMMAND_RESULT, TEXT),)
            ),
        ]
        self._variables = {each.name: (group, each) for group in groups for each in group.variables}
        self._subscribed: dict[str, dict[str, _ShownValue]] = {}
        self._read: dict[LoopPath, _ShownValue] = {}
        self._of_the_service = {
            node_id(NOT_RESTORED): _ShownValue(
                lambda: len(service.not_restored), _as_it_is(NOT_RESTORED, COUNT)
            ),
            node_id(BUSY): _ShownValue(lambda: len(service.busy), _as_it_is(BUSY, COUNT)),
        } | {
            node_id(SITE_HEALTH, each.name): _ShownValue(
                functools.partial(each.value, service.monitor), _as_it_is(each.name, each.type)
            )
            for each in site_health()
        }
        self._changes: deque[_LoopEvent] = deque()
        self._has_changes = asyncio.Event()
        self._lock = asyncio.Lock()

    @classmethod
    async def of(cls, server: Server, service: Service) -> "Publisher":
        publisher = cls(server, service, await server.get_event_generator(node_id(EVENT_TYPE)))
        publisher.nodes.values = publisher
        service.shared.on_change.append(publisher._note_change)
        service.monitor.on_alert.append(publisher._note_alert)
        await publisher.catch_up()
        return publisher

    async def run(self) -> None:
        await asyncio.gather(
            every(0, self._publish_changes),
            every(0, self._refresh_all),
            every(_REMINDER_S, self._remind),
        )

    def value_of(self, place: LoopPath) -> ua.DataValue | None:
        if place.path not in self._variables:
            return None
        shown = self._subscribed.get(place.loop, {}).get(place.path) or self._read.get(place)
        if shown is None:
            if len(self._read) >= _MAX_VALUES_KEPT_FOR_READERS:
                self._read.popitem()  # The newest, so that a scan of all nodes evicts no others.
            shown = self._read[place] = self._new_value(place)
        return shown.now()

    def note_subscribed(self, place: LoopPath, is_subscribed: bool) -> None:
        if place.path not in self._variables:
            return
        of_the_loop = self._subscribed.setdefault(place.loop, {})
        if is_subscribed:
            read = self._read.pop(place, None)
            of_the_loop[place.path] = read or self._new_value(place)
            of_the_loop[place.path].change()  # The subscriber is about to read this one.
        else:
            del of_the_loop[place.path]
        if not of_the_loop:
            del self._subscribed[place.loop]

    async def catch_up(self) -> None:
        """Publishes the pending changes. State goes last, so the rest is then up to date."""
        async with self._lock:
            while self._changes:
                change = self._changes.popleft()
                await self._refresh(change.loop)
                self._states[change.loop] = change.state
                await self._send(change.loop, [STATE])
                await self._raise_event(change)
            for node, shown in self._of_the_service.items():
                if value := shown.change():
                    await self._server.write_attribute_value(node, value)

    def proposals_in(self, nodes: Iterable[ua.NodeId]) -> Iterator[tuple[str, str]]:
        """Yields the loop and the run that these nodes show now."""
        places = filter(None, map(self.nodes.place_of, nodes))
        for loop in {each.loop for each in places if each.path.startswith(_OF_A_PROPOSAL)}:
            yield loop, getattr(self._service.managed_loops[loop].last_run.run, "id", "")

    async def show_answer(self, loop: str, text: str) -> None:
        self._answers[loop] = text
        await self._send(loop, [COMMAND_RESULT])

    def _new_value(self, place: LoopPath) -> _ShownValue:
        group, variable = self._variables[place.path]
        source = functools.partial(group.source, self._service.managed_loops[place.loop])
        return _ShownValue(source, variable, group.when_missing)

    def _note_change(self, managed_loop: ManagedLoop, before: State) -> None:
        view = managed_loop.view
        reason, message = view.reason.value if view.reason else "", view.message
        self._queue(managed_loop.name, before, view.state, reason, message)

    def _note_alert(self, alert: WatchAlert) -> None:
        state = self._service.managed_loops[alert.loop].state
        self._queue(alert.loop, state, state, alert.kind, alert.message)

    def _queue(self, loop: str, before: State, state: State, reason: str, message: str) -> None:
        self._changes.append(_LoopEvent(loop, before, state, reason, message, datetime.now(UTC)))
        self._has_changes.set()

    async def _publish_changes(self) -> None:
        await self._has_changes.wait()
        self._has_changes.clear()
        await self.catch_up()

    async def _refresh_all(self) -> None:
        """Refreshes what has subscribers, spread out in time so that no sample waits for it all."""
        clock = asyncio.get_running_loop().time
        end_s, pause_s = clock() + _REFRESH_S, 0.0
        for loop in list(self._subscribed):
            async with self._lock:
                pause_s += await self._refresh(loop)
            if pause_s >= _MIN_PAUSE_S:
                await asyncio.sleep(pause_s)
                pause_s = 0.0
        await self.catch_up()
        await asyncio.sleep(max(end_s - clock(), pause_s))

    async def _refresh(self, loop: str) -> float:
        """Sends a loop's changes, the run's id last. Returns the pause that is due for them."""
        paths = sorted(self._subscribed.get(loop, ()), key="LastRun.Id".__eq__)
        return _PAUSE_PER_CHECK_S * len(paths) + _PAUSE_PER_CHANGE_S * await self._send(loop, paths)

    async def _send(self, loop: str, paths: Iterable[str]) -> int:
        sent = 0
        for path in paths:
            shown = self._subscribed.get(loop, {}).get(path)
            if shown and (value := shown.change()):
                await self.nodes.notify(LoopPath(loop, path), value)
                sent += 1
        return sent

    async def _remind(self) -> None:
        for managed_loop in map(self._service.managed_loops.get, self._service.not_restored):
            if managed_loop and managed_loop.state is State.RESTORE_FAILED:
                self._note_change(managed_loop, managed_loop.state)

    async def _raise_event(self, change: _LoopEvent) -> None:
        event, loop = self._events.event, change.loop
        event.SourceNode, event.SourceName, event.Loop = loop_node(loop), loop, loop
        event.State, event.PreviousState = change.state.value, change.before.value
        event.Reason = change.reason
        has_failed = change.state is State.RESTORE_FAILED
        event.Severity = _ALARM if has_failed else _WARNING if change.reason else _INFO
        event.emitting_node = standard(ua.ObjectIds.Server)
        await self._events.trigger(change.at, f"{change.state}. {for_the_hmi(change.message)}")
        # asyncua does not pass an event from one notifier on to another.
        event.emitting_node = loop_node(loop)
        await self._server.iserver.subscription_service.trigger_event(event)


def _as_it_is(name: str, kind: ua.VariantType) -> LoopVariable[object]:
    return LoopVariable(name, kind, "", lambda value: value)
