"""Keeps each client to its own subscriptions.

asyncua lets any session cancel, pause or take over any of them, and numbers them from 78 at each
start. An HMI that asks for its old one after a restart would take another's, with its alarms.
"""

import copy
import secrets
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any, cast
from weakref import WeakKeyDictionary

from asyncua import ua
from asyncua.server.internal_subscription import InternalSubscription
from asyncua.server.subscription_service import SubscriptionService

from agent.server.opcua.access import Login


class Subscriptions:
    """Records who created each subscription, and shows a session only its own."""

    def __init__(self, service: SubscriptionService) -> None:
        self._service = service
        self._creators = WeakKeyDictionary[InternalSubscription, Login]()
        service._sub_id_counter = secrets.randbelow(2**31)

    async def create(self, login: Login | None, *args: Any) -> ua.CreateSubscriptionResult:
        result = await self._service.create_subscription(*args)
        if login:
            self._creators[self._service.subscriptions[result.SubscriptionId]] = login
        return result

    def seen_by(self, session: ua.NodeId, login: Callable[[], Login | None]) -> SubscriptionService:
        """Returns the session's view, which includes those of the same login's earlier sessions."""

        def is_own(subscription: InternalSubscription) -> bool:
            creator = self._creators.get(subscription)
            return subscription.session_id == session or bool(creator and creator.matches(login()))

        service = copy.copy(self._service)
        service.subscriptions = cast(Any, _OwnSubscriptions(self._service.subscriptions, is_own))
        return service


class _OwnSubscriptions(MutableMapping[int, InternalSubscription]):
    def __init__(
        self, every: dict[int, InternalSubscription], is_own: Callable[[InternalSubscription], bool]
    ) -> None:
        self._every, self._is_own = every, is_own

    def __getitem__(self, number: int) -> InternalSubscription:
        if self._is_own(subscription := self._every[number]):
            return subscription
        raise KeyError(number)

    def __setitem__(self, number: int, subscription: InternalSubscription) -> None:
        self._every[number] = subscription

    def __delitem__(self, number: int) -> None:
        del self._every[number]

    def __iter__(self) -> Iterator[int]:
        return (number for number, each in self._every.items() if self._is_own(each))

    def __len__(self) -> int:
        return sum(map(self._is_own, self._every.values()))
