"""Checks passwords off the event loop, and ever more slowly after failures.

The wait after a failed login is per name and client certificate, and no account is ever locked,
so that guessing cannot keep an operator from an Abort on another HMI.
"""

import asyncio
from dataclasses import dataclass, field

from agent.security.users import User, Users, is_password_of

_FIRST_DELAY_S, _MAX_DELAY_S = 0.5, 30.0
_MAX_BACKOFFS = 1000


@dataclass
class _Backoff:
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    delay_s: float = 0.0
    not_before_s: float = 0.0


class Logins:
    """Checks each login against the users, after any wait that earlier failures have earned."""

    def __init__(self, users: Users) -> None:
        self._users = users
        self._backoffs: dict[tuple[str, str], _Backoff] = {}
        self._hashing = asyncio.Lock()

    async def check(self, client: str, name: str, password: str) -> User | None:
        backoff, event_loop = self._backoff(client, name), asyncio.get_running_loop()
        async with backoff.turn:
            await asyncio.sleep(backoff.not_before_s - event_loop.time())
            user = self._users.by_name().get(name)
            # It counts as failed until it is known not to be, so hanging up gains nothing.
            backoff.delay_s = min(2 * backoff.delay_s or _FIRST_DELAY_S, _MAX_DELAY_S)
            backoff.not_before_s = event_loop.time() + backoff.delay_s
            async with self._hashing:
                if not await event_loop.run_in_executor(None, is_password_of, user, password):
                    return None
            backoff.delay_s = backoff.not_before_s = 0.0
            return user

    def _backoff(self, client: str, name: str) -> _Backoff:
        """Returns the login's backoff. Made-up names push out each other, never a real user."""
        if len(self._backoffs) >= _MAX_BACKOFFS:
            known = self._users.by_name()
            self._backoffs = {key: each for key, each in self._backoffs.items() if key[1] in known}
        return self._backoffs.setdefault((client, name[:100]), _Backoff())
