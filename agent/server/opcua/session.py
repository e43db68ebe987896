"""A client's session. Nothing that it writes or calls reaches the address space."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, TypeVar

from asyncua import ua
from asyncua.server.internal_session import InternalSession

from agent.server.opcua.access import Login
from agent.server.opcua.controls import Caller, Controls, status_code
from agent.server.opcua.subscriptions import Subscriptions

T = TypeVar("T")

_ITEMS_AT_A_TIME = 25


class Session(InternalSession):
    controls: Controls
    caller: Caller
    """The gate sets it before each request."""
    login: Login | None = None

    def keep_to_its_own(self, subscriptions: Subscriptions) -> None:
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
        return [await self.controls.call(self.caller, each) async for (each,) in _bites(params, 1)]

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return [
            await self.controls.write(self.caller, each)
            if each.NodeId in self.aspace
            else status_code(ua.StatusCodes.BadNodeIdUnknown)
            async for (each,) in _bites(params.NodesToWrite, 1)
        ]

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        pairs = zip(params.NodesToRead, await super().read(params), strict=True)
        return [self._for_this_user(asked, value) for asked, value in pairs]

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        results = []
        async for items in _bites(params.ItemsToCreate, _ITEMS_AT_A_TIME):
            params.ItemsToCreate = list(items)
            results += await super().create_monitored_items(params)
        return results

    def _for_this_user(self, asked: ua.ReadValueId, value: ua.DataValue) -> ua.DataValue:
        """So that an HMI can grey out what its user may not do."""
        is_executable = asked.AttributeId == ua.AttributeIds.UserExecutable
        is_a_right = is_executable or asked.AttributeId == ua.AttributeIds.UserAccessLevel
        if not (is_a_right and value.Value and value.Value.Value):
            return value
        needed = self.controls.role_needed(asked.NodeId)
        if needed and self.caller.role.includes(needed):
            return value
        only_to_read = ua.Variant(ua.AccessLevel.CurrentRead.mask, ua.VariantType.Byte)
        return ua.DataValue(ua.Variant(False) if is_executable else only_to_read)


async def _bites(items: Sequence[T] | None, size: int) -> AsyncIterator[Sequence[T]]:
    """Between two of them, sampling gets a turn."""
    items = items or ()
    for first in range(0, len(items), size):
        if first:
            await asyncio.sleep(0)
        yield items[first : first + size]
