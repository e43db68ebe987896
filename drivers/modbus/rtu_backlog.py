"""Works out which request an RTU reply belongs to.

RTU numbers no request, and the reply to a read does not say what was read. So a request that got
no answer stays on its device's backlog, and a reply goes to the oldest request that it fits.

A device answers in order. Once it has answered a later request, the earlier ones are overtaken and
will get no answer. They are remembered for a while all the same, in case a gateway reorders them.
"""

import asyncio
import itertools
from collections import deque
from dataclasses import dataclass

from drivers.modbus.line import READ_COILS, READ_HOLDING, WRITE_COIL, ModbusRequest
from drivers.modbus.rtu_frames import ReplyShape, is_refusal, resembles_its_reply, shape_of

_MAX_OWED = 64
_REMEMBER_OVERTAKEN_S = 30.0


@dataclass(eq=False)
class PendingRequest:
    """Holds a request that was sent, and the future for its reply."""

    shape: ReplyShape
    answer: asyncio.Future[bytes]
    is_fence: bool
    echo: bytes = b""
    """The request's frame, for as long as the line may yet hand it back."""
    resembles_its_reply: bool = False
    refusal: bytes | None = None
    forget_s: float = 0.0


class Backlog:
    """Tracks one device's unanswered requests."""

    def __init__(self, device_id: int) -> None:
        self.out_of_order = 0
        """How many overtaken requests were answered after all."""
        self._device_id = device_id
        self._owed: deque[PendingRequest] = deque(maxlen=_MAX_OWED)
        self._overtaken: deque[PendingRequest] = deque(maxlen=_MAX_OWED)

    def add(self, request: ModbusRequest, is_fence: bool) -> PendingRequest:
        answer = asyncio.get_running_loop().create_future()
        asked = PendingRequest(shape_of(self._device_id, request), answer, is_fence)
        asked.resembles_its_reply = resembles_its_reply(self._device_id, request)
        self._owed.append(asked)
        return asked

    def conflicts_with(self, request: ModbusRequest) -> list[ReplyShape]:
        """Returns the replies owed, up to the last that could be taken for this request's."""
        owed = [asked.shape for asked in self._owed]
        head = shape_of(self._device_id, request).head
        # A refusal shows only the function, and that of a write must be sure: it means "not done".
        head = head[:2] if request.values else head
        while owed and not owed[-1].head.startswith(head):
            owed.pop()
        return owed

    def has_overtaken_one_like(self, request: ModbusRequest) -> bool:
        while self._overtaken and self._overtaken[0].forget_s < asyncio.get_running_loop().time():
            self._overtaken.popleft()
        return any(each.shape == shape_of(self._device_id, request) for each in self._overtaken)

    def fence_for(self, request: ModbusRequest) -> ModbusRequest:
        """Returns a short read at the same address, with a reply unlike the request's.

        The reply can also be told from the read's own echo.
        """
        function = request.function
        if request.values:
            function = READ_COILS if function == WRITE_COIL else READ_HOLDING
        taken = {shape_of(self._device_id, request), *self.conflicts_with(request)}
        # Two words come first where they fit, since some devices refuse half a float.
        sizes = itertools.chain([min(2, request.size)], itertools.count(1))
        fences = (ModbusRequest(function, request.address, size) for size in sizes)
        return next(
            fence
            for fence in fences
            if shape_of(self._device_id, fence) not in taken
            and not resembles_its_reply(self._device_id, fence)
        )

    def echoed_at_start_of(self, data: bytearray) -> PendingRequest | None:
        """Returns the oldest request whose echo the data begin with, or are the first part of."""
        owed = (asked for asked in self._owed if asked.echo)
        return next((each for each in owed if each.echo.startswith(data[: len(each.echo)])), None)

    def size_at_start_of(self, data: bytearray) -> int | None:
        sizes = (each.shape.size_at_start_of(data) for each in (*self._owed, *self._overtaken))
        return next(filter(None, sizes), None)

    def settle(self, frame: bytes) -> None:
        if not (owed := [asked for asked in self._owed if asked.shape.size_at_start_of(frame)]):
            self._overtaken.remove(
                next(asked for asked in self._overtaken if asked.shape.size_at_start_of(frame))
            )
            self.out_of_order += 1
            return
        while (asked := self._owed.popleft()) is not owed[0]:
            self._overtake(asked)
        for each in owed:
            # A fence has done its work even if the reply was an earlier one's. It stays owed.
            if (each is asked or each.is_fence) and not each.answer.done():
                each.answer.set_result(frame)
            elif is_refusal(frame):  # It shows only the function, so it may be this one's.
                each.refusal = frame

    def accept_refusal(self, asked: PendingRequest) -> None:
        """Takes an ambiguous refusal as the reply, once nothing else has come in time.

        Otherwise a read that is always refused would wait for ever.
        """
        if asked.refusal and not asked.answer.done():
            self._owed.remove(asked)
            self._overtake(asked)
            asked.answer.set_result(asked.refusal)

    def _overtake(self, asked: PendingRequest) -> None:
        asked.forget_s = asyncio.get_running_loop().time() + _REMEMBER_OVERTAKEN_S
        self._overtaken.append(asked)
