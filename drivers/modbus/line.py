"""Shares one Modbus connection fairly among the devices on it."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from drivers.base import LinkError
from drivers.turns import Turns

READ_COILS, READ_DISCRETE, READ_HOLDING, READ_INPUT = 1, 2, 3, 4
WRITE_COIL, WRITE_WORD, WRITE_WORDS = 5, 6, 16
REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}

# The devices that answer keep four fifths of the line's time.
_BACKOFF_PER_TIME_LOST = 4
_FAILURES_TO_BE_DEAD = 2
_IN_USE_FOR_S = 30.0


class ModbusRequest(NamedTuple):
    """Holds a request's function code and address, and for a write its values."""

    function: int
    address: int
    size: int
    """In words or bits."""
    values: Sequence[int] = ()


class Reply(NamedTuple):
    """Holds a reply's values, or its exception code."""

    values: Sequence[int] = ()
    exception: int = 0


class NoConnectionError(LinkError):
    """Reports that the line itself is down, for every device on it."""


class Transport(Protocol):
    """Carries one request at a time to a device, and returns its reply."""

    name: str

    async def ask(self, device_id: int, request: ModbusRequest) -> Reply: ...

    async def close(self) -> None: ...


@dataclass
class _Device:
    turns: Turns = field(default_factory=Turns)
    writing: asyncio.Lock = field(default_factory=asyncio.Lock)
    failures: int = 0
    in_use_until_s: float = 0.0
    backoff_until_s: float = 0.0

    @property
    def is_dead(self) -> bool:
        return self.failures >= _FAILURES_TO_BE_DEAD


class ModbusLine:
    """Gives the devices turns on the line, and backs off from one that has failed twice in a row.

    The back-off leaves the others four fifths of the line's time, and applies only while they are
    in use.
    """

    def __init__(self, transport: Transport) -> None:
        self.name = transport.name
        self._transport = transport
        self._lock = asyncio.Lock()
        self._devices: defaultdict[int, _Device] = defaultdict(_Device)
        self._dead_backoff_until_s = 0.0
        self._outages, self._cause = 0, ""

    async def ask(self, device_id: int, request: ModbusRequest) -> Reply:
        """Sends a request. Returns the values, or one of the REFUSALS."""
        device, outages_before = self._devices[device_id], self._outages
        async with device.turns.take(), self._lock:
            if self._outages != outages_before:
                raise LinkError(self._cause)
            now_s = asyncio.get_running_loop().time()
            if device.failures and self._is_backed_off(device, now_s):
                raise LinkError(f"{self.name_of(device_id)} has stopped answering")
            try:
                reply = await self._transport.ask(device_id, request)
                if reply.exception and reply.exception not in REFUSALS:
                    # Busy, or a gateway's time-out: the device may yet act on the request.
                    seen = f"did not answer (exception {reply.exception})"
                    raise LinkError(f"{self.name_of(device_id)} {seen}")
            except NoConnectionError as error:
                self._outages, self._cause = self._outages + 1, str(error)
                raise
            except LinkError:
                self._note_failure(device, now_s)
                raise
            if device.failures:
                self._note_recovery(device)
            device.in_use_until_s = now_s + _IN_USE_FOR_S
            return reply

    def writing_to(self, device_id: int) -> asyncio.Lock:
        """Returns the lock that keeps other loops from writing a word while we change its bit."""
        return self._devices[device_id].writing

    def name_of(self, device_id: int) -> str:
        return f"device {device_id} at {self.name}"

    async def close(self) -> None:
        await self._transport.close()

    def _is_backed_off(self, device: _Device, now_s: float) -> bool:
        return (
            device.is_dead
            and now_s < max(device.backoff_until_s, self._dead_backoff_until_s)
            and self._is_needed(now_s)
        )

    def _is_needed(self, now_s: float) -> bool:
        devices = self._devices.values()
        return any(not each.is_dead and now_s < each.in_use_until_s for each in devices)

    def _note_failure(self, device: _Device, asked_s: float) -> None:
        device.failures += 1
        now_s = asyncio.get_running_loop().time()
        if device.is_dead and self._is_needed(now_s):
            backoff_s = _BACKOFF_PER_TIME_LOST * (now_s - asked_s)
            self._dead_backoff_until_s = now_s + backoff_s
            # Long enough for each of the other dead ones to be tried first.
            device.backoff_until_s = now_s + backoff_s * sum(
                d.is_dead for d in self._devices.values()
            )

    def _note_recovery(self, device: _Device) -> None:
        if device.is_dead:  # What ended its silence may have ended that of others.
            for each in self._devices.values():
                each.backoff_until_s = 0.0
        device.failures = 0
