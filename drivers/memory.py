"""Reads and writes tags in this process, for runs on virtual time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, Protocol, TypeVar

from drivers.base import LinkError, Reading, WriteRefusedError, real_number

T = TypeVar("T")
Tag = TypeVar("Tag")
Tag_contra = TypeVar("Tag_contra", contravariant=True)


class TagBank(Protocol[Tag_contra]):
    """Holds the tags behind a `MemoryDriver`.

    It raises KeyError, PermissionError or ValueError to refuse, and ConnectionError when it is
    unreachable.
    """

    async def read(self, tags: Sequence[Tag_contra], /) -> list[float]: ...

    async def write(self, tag: Tag_contra, value: float, /) -> None: ...


class MemoryDriver(Generic[Tag]):
    """Gives a `TagBank` the deadlines and errors of a driver."""

    def __init__(self, bank: TagBank[Tag], *, timeout_s: float = 2.0) -> None:
        self._bank = bank
        self._timeout_s = timeout_s

    async def read(self, addresses: Sequence[Tag]) -> list[Reading]:
        try:
            values = await self._request(lambda: self._bank.read(addresses))
        except KeyError:
            if len(addresses) == 1:
                return [Reading.bad("does not exist")]
            return [(await self.read([address]))[0] for address in addresses]
        return [Reading.of(value) for value in values]

    async def write(self, address: Tag, value: float) -> None:
        try:
            await self._request(lambda: self._bank.write(address, real_number(value)))
        except (KeyError, PermissionError, ValueError) as error:
            raise WriteRefusedError(str(error)) from error

    def whole_range(self, address: Tag) -> tuple[int, int] | None:
        return None

    async def are_writable(self, addresses: Sequence[Tag]) -> list[bool | None]:
        return [None for _ in addresses]

    async def close(self) -> None:
        """Does nothing, since there is no connection."""

    async def _request(self, send: Callable[[], Awaitable[T]]) -> T:
        await asyncio.sleep(0)  # Other tasks get a turn, as they do on a wire.
        try:
            async with asyncio.timeout(self._timeout_s):
                return await send()
        except (ConnectionError, TimeoutError) as error:
            raise LinkError(str(error) or "the PLC did not answer") from error
