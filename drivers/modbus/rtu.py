"""Speaks Modbus RTU itself, since pymodbus's client takes a late reply for the next answer.

While a reply is owed that would look like the next one, that request is held back and a fence goes
first: a short read whose reply looks different. See rtu_backlog.py. A late reply thus costs a
sample, and frequent gaps longer than the dead time can spoil the fit, which then gives no settings.

A line may echo each request. A write whose echo would pass for its reply is held back in the same
way, until fences have shown whether this line does. See rtu_echo.py.
"""

import asyncio
from collections.abc import Callable

from drivers.base import LinkError
from drivers.modbus.line import ModbusRequest, NoConnectionError, Reply
from drivers.modbus.rtu_backlog import Backlog
from drivers.modbus.rtu_echo import EchoDetector
from drivers.modbus.rtu_frames import (
    MIN_REPLY_BYTES,
    frame_of,
    has_valid_crc,
    reply_in,
    resembles_its_reply,
)
from drivers.modbus.rtu_ports import Port

# The standard's silence between frames, and its floor above 19,200 baud.
_GAP_CHARACTERS, _MIN_GAP_S = 3.5, 0.00175
# USB adapters and device servers pass a frame on in pieces, tens of milliseconds apart.
_PAUSE_AFTER_TROUBLE_S = 0.05
_MAX_FRAME_BYTES = 256
_SILENCES_TO_REOPEN = 2


class _Receiver(asyncio.Protocol):
    def __init__(self, on_data: Callable[[bytes], None]) -> None:
        self._on_data = on_data
        self.lost: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

    def data_received(self, data: bytes) -> None:
        self._on_data(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.lost.done():
            self.lost.set_result(b"")


class RtuTransport:
    """Exchanges RTU frames on a port, and matches each reply to its own request."""

    def __init__(self, port: Port, *, timeout_s: float) -> None:
        self.name = port.name
        self._port, self._timeout_s = port, timeout_s
        self._gap_s = max(_GAP_CHARACTERS * port.character_s, _MIN_GAP_S)
        self._open: tuple[asyncio.Transport, _Receiver] | None = None
        self._backlogs: dict[int, Backlog] = {}
        self._echo = EchoDetector()
        self._heard = bytearray()
        self._last_activity_s, self._was_trouble = 0.0, False
        self._stray_bytes = self._silences = 0
        self._under_way: tuple[asyncio.Future[bytes], float] | None = None

    async def ask(self, device_id: int, request: ModbusRequest) -> Reply:
        if device_id == 0:
            raise LinkError(f"device_id 0 would address every device at {self.name}")
        if (backlog := self._backlogs.get(device_id)) is None:
            backlog = self._backlogs[device_id] = Backlog(device_id)
        await self._until_free()
        must_know_of_echo = bool(request.values) and resembles_its_reply(device_id, request)
        # Each answered fence shortens the list of conflicts, and tells of the echo.
        while backlog.conflicts_with(request) or (
            must_know_of_echo and self._echo.is_present is None
        ):
            await self._exchange(device_id, backlog.fence_for(request), is_fence=True)
            self._was_trouble = True  # More late replies may be on their way.
        is_ambiguous, out_of_order = backlog.has_overtaken_one_like(request), backlog.out_of_order
        frame = await self._exchange(device_id, request)
        if is_ambiguous:  # If that was the old reply, the true one comes ahead of this fence's.
            await self._exchange(device_id, backlog.fence_for(request), is_fence=True)
            if backlog.out_of_order != out_of_order:
                raise LinkError(f"device {device_id} at {self.name} answered out of order")
        return reply_in(frame, request)

    async def close(self) -> None:
        """Closes the port. The backlogs stay, since a late reply may reach the next connection."""
        if self._open:
            (transport, receiver), self._open, self._under_way = self._open, None, None
            transport.abort()
            await asyncio.wait([receiver.lost], timeout=self._timeout_s)

    async def _exchange(
        self, device_id: int, request: ModbusRequest, *, is_fence: bool = False
    ) -> bytes:
        transport, receiver = await self._until_free()
        backlog = self._backlogs[device_id]
        frame, asked = frame_of(device_id, request), backlog.add(request, is_fence)
        timeout_s = self._timeout_s + (len(frame) + asked.shape.size) * self._port.character_s
        self._under_way, self._stray_bytes = (asked.answer, _now_s() + timeout_s), 0
        if not (asked.resembles_its_reply and self._echo.is_present is False):
            asked.echo = frame
        self._echo.note_request()
        transport.write(frame)
        await self._until_answered(receiver)
        backlog.accept_refusal(asked)
        if asked.answer.done():
            self._echo.note_reply()
            return asked.answer.result()
        if receiver.lost.done():
            raise NoConnectionError(f"the connection to {self.name} was lost")
        raise LinkError(f"device {device_id} at {self.name} {self._why_no_answer()}")

    def _why_no_answer(self) -> str:
        if self._stray_bytes or self._heard:
            return f"sent a garbled answer; check the wiring, {self._port.things_to_check}"
        return f"did not answer; check its device_id, {self._port.things_to_check}"

    async def _until_answered(self, receiver: _Receiver) -> None:
        """Waits for the reply, even if its caller was cancelled: the device will use the line."""
        if self._under_way is None:
            return
        answer, deadline_s = self._under_way
        ends, left_s = [answer, receiver.lost], max(deadline_s - _now_s(), 0)
        await asyncio.wait(ends, timeout=left_s, return_when=asyncio.FIRST_COMPLETED)
        self._under_way = None
        if not answer.done():
            self._last_activity_s, self._was_trouble = _now_s(), True
            self._silences += 1

    async def _until_free(self) -> tuple[asyncio.Transport, _Receiver]:
        if self._open:
            await self._until_answered(self._open[1])
        is_suspect = self._port.can_fail_unnoticed and self._silences >= _SILENCES_TO_REOPEN
        if self._open and (self._open[1].lost.done() or is_suspect):
            await self.close()
        if not (opened := self._open):
            receiver = _Receiver(self._hear)
            opened = self._open = await self._port.open(receiver), receiver
            self._last_activity_s, self._was_trouble, self._silences = _now_s(), True, 0
            self._echo.note_new_connection()
        await self._until_quiet()
        return opened

    async def _until_quiet(self) -> None:
        give_up_s = _now_s() + self._timeout_s + _MAX_FRAME_BYTES * self._port.character_s
        while (left_s := self._quiet_at_s() - _now_s()) > 0:
            if self._last_activity_s > give_up_s:
                raise NoConnectionError(
                    f"{self.name} never goes quiet; look for a second master, or bad wiring"
                )
            await asyncio.sleep(left_s)
        self._heard.clear()
        self._was_trouble = False

    def _quiet_at_s(self) -> float:
        is_unsure = self._was_trouble or bool(self._heard)
        return self._last_activity_s + self._gap_s + _PAUSE_AFTER_TROUBLE_S * is_unsure

    def _hear(self, data: bytes) -> None:
        """Finds frames by what is owed, since the silences between them do not reach us."""
        self._last_activity_s, self._silences = _now_s(), 0
        heard = self._heard
        heard += data
        while len(heard) >= MIN_REPLY_BYTES:
            backlog = self._backlogs.get(heard[0])
            if backlog and (echoed := backlog.echoed_at_start_of(heard)):
                if len(heard) < len(echoed.echo):
                    return
                del heard[: len(echoed.echo)]
                echoed.echo = b""
                self._echo.note_echo(is_certain=not echoed.resembles_its_reply)
                continue
            size = backlog.size_at_start_of(heard) if backlog else None
            if size and len(heard) < size:
                return
            if backlog and size and has_valid_crc(frame := bytes(heard[:size])):
                backlog.settle(frame)
                del heard[:size]
            else:
                del heard[0]
                self._stray_bytes, self._was_trouble = self._stray_bytes + 1, True


def _now_s() -> float:
    return asyncio.get_running_loop().time()
