"""Checks passwords off the event loop, and ever more slowly after failures.

The delay belongs to a client and a name together, so that guessing from one computer locks no
operator out of another. It holds attempts back and refuses none: the right password still gets in.
"""

import asyncio
from dataclasses import dataclass, field

from agent.security.users import User, Users, is_password_of

_FIRST_DELAY_S, _LONGEST_DELAY_S = 0.5, 30.0
_MOST_RECORDS = 1000


@dataclass
class _Record:
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    delay_s: float = 0.0
    not_before_s: float = 0.0


class Logins:
    def __init__(self, users: Users) -> None:
        self._users = users
        self._records: dict[tuple[str, str], _Record] = {}
        self._hashing = asyncio.Lock()

    async def check(self, client: str, name: str, password: str) -> User | None:
        record, event_loop = self._record(client, name), asyncio.get_running_loop()
        async with record.turn:
            await asyncio.sleep(record.not_before_s - event_loop.time())
            user = self._users.by_name().get(name)
            # It counts as failed until it is known not to be, so hanging up gains nothing.
            record.delay_s = min(2 * record.delay_s or _FIRST_DELAY_S, _LONGEST_DELAY_S)
            record.not_before_s = event_loop.time() + record.delay_s
            async with self._hashing:
                if not await event_loop.run_in_executor(None, is_password_of, user, password):
                    return None
            record.delay_s = record.not_before_s = 0.0
            return user

    def _record(self, client: str, name: str) -> _Record:
        """Made-up names push out each other's records, and never a real user's."""
        if len(self._records) >= _MOST_RECORDS:
            known = self._users.by_name()
            self._records = {key: each for key, each in self._records.items() if key[1] in known}
        return self._records.setdefault((client, name[:100]), _Record())
