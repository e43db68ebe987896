"""Serves a client's session. Its writes and calls go to `Controls`, never to the address space."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, TypeVar

from asyncua import ua
from asyncua.server.internal_session import InternalSession

from agent.server.opcua.access import Login
from agent.server.opcua.controls import Caller, Controls, status_code
from agent.server.opcua.subscriptions import Subscriptions

T = TypeVar("T")

_BATCH_SIZE = 25
# All of one loop's variables fit, and are then of one moment.
_READ_BATCH_SIZE = 150


class Session(InternalSession):
    """Handles one client's reads, writes, calls and subscriptions, under its user's role."""

    controls: Controls
    caller: Caller
    """The gate sets it before each request."""
    login: Login | None = None

    def restrict_subscriptions(self, subscriptions: Subscriptions) -> None:
        self._subscriptions = subscriptions
        self.subscription_service = subscriptions.seen_by(self.session_id, lambda: self.login)

    async def create_subscription(
        self,
        params: ua.CreateSubscriptionParameters,
        callback: Callable[..., Any],
        request_callback: Callable[..., Any] | None = None,
    ) -> ua.CreateSubscriptionResult:
        return await self._subscriptions.create(
            self.login, params, callback, self.session_id, request_callback
        )

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        return [
            await self.controls.call(self.caller, each) async for (each,) in _batches(params, 1)
        ]

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return [
            await self.controls.write(self.caller, each)
            if each.NodeId in self.aspace
            else status_code(ua.StatusCodes.BadNodeIdUnknown)
            async for (each,) in _batches(params.NodesToWrite, 1)
        ]

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        results: list[ua.DataValue] = []
        async for items in _batches(params.NodesToRead, _READ_BATCH_SIZE):
            values = (each for each in items if each.AttributeId == ua.AttributeIds.Value)
            self.controls.note_read(self.caller, (each.NodeId for each in values))
            params.NodesToRead = list(items)
            results += map(self._for_this_user, items, await super().read(params))
        return results

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        results = []
        async for items in _batches(params.ItemsToCreate, _BATCH_SIZE):
            params.ItemsToCreate = list(items)
            results += await super().create_monitored_items(params)
        return results

    def _for_this_user(self, asked: ua.ReadValueId, value: ua.DataValue) -> ua.DataValue:
        """Limits an access attribute to the user's role, so that an HMI can grey out a button."""
        is_executable = asked.AttributeId == ua.AttributeIds.UserExecutable
        is_a_right = is_executable or asked.AttributeId == ua.AttributeIds.UserAccessLevel
        if not (is_a_right and value.Value and value.Value.Value):
            return value
        needed = self.controls.role_needed(asked.NodeId)
        if needed and self.caller.role.includes(needed):
            return value
        read_only = ua.Variant(ua.AccessLevel.CurrentRead.mask, ua.VariantType.Byte)
        return ua.DataValue(ua.Variant(False) if is_executable else read_only)


async def _batches(items: Sequence[T] | None, size: int) -> AsyncIterator[Sequence[T]]:
    """Yields the items in batches, and lets sampling run between them."""
    items = items or ()
    for first in range(0, len(items), size):
        if first:
            await asyncio.sleep(0)
        yield items[first : first + size]
