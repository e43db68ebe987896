"""Speaks Modbus TCP, through pymodbus."""

from collections.abc import Awaitable

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from drivers.base import LinkError
from drivers.modbus import line as line
from drivers.modbus.line import ModbusRequest, NoConnectionError, Reply

_READS = {
    line.READ_COILS: AsyncModbusTcpClient.read_coils,
    line.READ_DISCRETE: AsyncModbusTcpClient.read_discrete_inputs,
    line.READ_HOLDING: AsyncModbusTcpClient.read_holding_registers,
    line.READ_INPUT: AsyncModbusTcpClient.read_input_registers,
}


class TcpTransport:
    """Sends each request once, and reconnects after a failure."""

    def __init__(self, host: str, port: int, *, timeout_s: float) -> None:
        self.name = f"{host}:{port}"
        self._host, self._port = host, port
        self._timeout_s = timeout_s
        self._client: AsyncModbusTcpClient | None = None

    async def ask(self, device_id: int, request: ModbusRequest) -> Reply:
        client = self._client
        try:
            if client is None or not client.connected:
                client = await self._connect()
            reply = await _send(client, device_id, request)
        except (ModbusException, OSError) as error:
            # `connected` stays true against a silent peer, so start afresh next time.
            await self.close()
            raise LinkError(f"device {device_id} at {self.name} did not answer") from error
        if reply.isError():
            return Reply(exception=reply.exception_code or 0xFF)
        return Reply(reply.registers or reply.bits[: request.size])

    async def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def _connect(self) -> AsyncModbusTcpClient:
        await self.close()
        # With retries, pymodbus would send an unanswered write again.
        client = self._client = AsyncModbusTcpClient(
            self._host, port=self._port, timeout=self._timeout_s, retries=0, reconnect_delay=0
        )
        if not await client.connect():
            raise NoConnectionError(f"cannot connect to {self.name}")
        return client


def _send(
    client: AsyncModbusTcpClient, device_id: int, request: ModbusRequest
) -> Awaitable[ModbusPDU]:
    function, address, size, values = request
    if read := _READS.get(function):
        return read(client, address, count=size, device_id=device_id)
    if function == line.WRITE_COIL:
        return client.write_coil(address, bool(values[0]), device_id=device_id)
    if function == line.WRITE_WORD:
        return client.write_register(address, values[0], device_id=device_id)
    return client.write_registers(address, list(values), device_id=device_id)
