"""Opens what RTU frames travel on: a serial port, or TCP to a serial device server."""

import asyncio
import errno
from dataclasses import dataclass
from typing import Literal, Protocol

from drivers.modbus.line import NoConnectionError

Parity = Literal["none", "even", "odd"]

_MISSING = "it does not exist; check its name, and that the adapter is plugged in"
_BUSY = "another program has it open, such as the Bumpless service; stop that first"
_NOT_PERMITTED = "this user may not use it; on Linux, join its group, usually dialout"
_CAUSES = {
    errno.ENOENT: _MISSING,
    errno.EAGAIN: _BUSY,
    errno.EBUSY: _BUSY,
    errno.EACCES: _NOT_PERMITTED,
    errno.EPERM: _NOT_PERMITTED,
    errno.ENOTTY: "it is no serial port; check its name",
}


class Port(Protocol):
    """Opens a byte stream to an RTU line, and describes the line for timing and messages."""

    @property
    def name(self) -> str: ...

    @property
    def character_s(self) -> float:
        """Returns how long one byte is on the line."""

    @property
    def things_to_check(self) -> str: ...

    @property
    def can_fail_unnoticed(self) -> bool:
        """Returns True if a dead connection looks just like a silent device, as on TCP."""

    async def open(self, receiver: asyncio.Protocol) -> asyncio.Transport: ...


@dataclass(frozen=True)
class SerialPort:
    """Opens a local serial port for exclusive use."""

    name: str
    baud: int
    parity: Parity
    stop_bits: int
    can_fail_unnoticed = False

    @property
    def character_s(self) -> float:
        return (9 + (self.parity != "none") + self.stop_bits) / self.baud

    @property
    def things_to_check(self) -> str:
        return f"{self.baud} baud, parity {self.parity} and stop_bits = {self.stop_bits}"

    async def open(self, receiver: asyncio.Protocol) -> asyncio.Transport:
        import serialx  # Only sites with a serial port pay for loading it.

        try:
            transport, _ = await serialx.create_serial_connection(
                asyncio.get_running_loop(),
                lambda: receiver,
                self.name,
                self.baud,
                serialx.Parity[self.parity.upper()],
                serialx.StopBits(self.stop_bits),
                exclusive=True,
            )
        except Exception as error:  # Each platform has its own kinds, such as termios.error.
            raise NoConnectionError(f"cannot open {self.name}: {self._cause_of(error)}") from error
        return transport

    def _cause_of(self, error: Exception) -> str:
        code = error.args[0] if error.args else None
        if code == errno.EACCES and getattr(error, "winerror", None):
            return _BUSY  # Windows denies access to a port that is open elsewhere.
        if isinstance(code, int) and code in _CAUSES:
            return _CAUSES[code]
        return f"{error}; check that it can do {self.things_to_check}"


@dataclass(frozen=True)
class TcpPort:
    """Connects to a serial device server that passes RTU frames on."""

    host: str
    port: int
    timeout_s: float
    character_s = 0.0
    can_fail_unnoticed = True
    things_to_check = "the serial settings of the device server, and that it passes RTU frames on"

    @property
    def name(self) -> str:
        return f"{self.host}:{self.port}"

    async def open(self, receiver: asyncio.Protocol) -> asyncio.Transport:
        connect = asyncio.get_running_loop().create_connection
        try:
            async with asyncio.timeout(self.timeout_s):
                transport, _ = await connect(lambda: receiver, self.host, self.port)
        except OSError as error:
            raise NoConnectionError(f"cannot connect to {self.name}") from error
        return transport
