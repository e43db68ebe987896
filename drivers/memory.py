"""Tags in this process, for runs on virtual time."""

import asyncio
from collections.abc import Sequence
from typing import Protocol

from drivers.base import LinkError, Reading, WriteRefusedError, real_number


class TagBank(Protocol):
    """Raises KeyError, PermissionError or ValueError to refuse, and ConnectionError when away."""

    def read(self, tags: Sequence[str]) -> list[float]: ...

    def write(self, tag: str, value: float) -> None: ...


class MemoryDriver:
    def __init__(self, bank: TagBank) -> None:
        self._bank = bank

    async def read(self, addresses: Sequence[str]) -> list[Reading]:
        await asyncio.sleep(0)  # Other tasks get a turn, as they do on a wire.
        try:
            return [Reading.of(value) for value in self._bank.read(addresses)]
        except ConnectionError as error:
            raise LinkError(str(error)) from error
        except KeyError:
            if len(addresses) == 1:
                return [Reading.bad("does not exist")]
            return [(await self.read([address]))[0] for address in addresses]

    async def write(self, address: str, value: float) -> None:
        await asyncio.sleep(0)
        try:
            self._bank.write(address, real_number(value))
        except ConnectionError as error:
            raise LinkError(str(error)) from error
        except (KeyError, PermissionError, ValueError) as error:
            raise WriteRefusedError(str(error)) from error

    async def close(self) -> None:
        """There is no connection to close."""
