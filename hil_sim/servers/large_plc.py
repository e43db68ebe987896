"""Simulates thousands of PI loops at once, and serves them over OPC UA, to be read only.

All loops advance together on arrays, and a read is answered from them in one piece, so that the
simulator leaves the computer to the service that is being measured.
"""

import asyncio
import functools
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import numpy as np
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from numpy.typing import NDArray

from hil_sim.servers.opcua import NAMESPACE, node_ids
from hil_sim.servers.opcua_reads import PlcServer, items_in

LARGE_PLC_TAGS = ("pv", "sp", "op", "mode", "gain", "integral", "derivative", "manual_op")
SCAN_S = 1.0
STICKS_EVERY, MANUAL_EVERY = 10, 25
"""Loops 0, 10, 20 and so on have a sticking valve. Loops 1, 26, 51 and so on are in manual."""

_MAX_DELAY_SCANS = 8
_LOAD_POLE, _LOAD_SD, _NOISE_SD, _STICTION = 0.995, 0.5, 0.1, 3.0
_DATA_VALUE = np.dtype([("fields", "u1"), ("type", "u1"), ("value", "<f4")])


class ManyLoops:
    """Holds FOPDT processes under PI control, with noise and wandering loads."""

    def __init__(self, count: int, seed: int) -> None:
        self._random, numbers = np.random.default_rng(seed), np.arange(count)
        lag_s = np.exp(self._random.uniform(np.log(3.0), np.log(60.0), count))
        self._delay = np.clip(lag_s // 6, 1, _MAX_DELAY_SCANS - 1).astype(int)
        self._pole, self._numbers = np.exp(-SCAN_S / lag_s), numbers
        self._band = np.where(numbers % STICKS_EVERY == 0, _STICTION, 0.0)
        self.values = np.full((len(LARGE_PLC_TAGS), count), 50.0)
        """A row for each of LARGE_PLC_TAGS."""
        _, sp, _, mode, gain, integral, derivative, _ = self.values
        sp += self._random.uniform(0.5, 1.5, count)
        mode[:], derivative[:] = numbers % MANUAL_EVERY != 1, 0.0
        gain[:], integral[:] = lag_s / (4 * (self._delay + 1)), lag_s
        self._valves = np.full((_MAX_DELAY_SCANS, count), 50.0)
        self._state, self._reset = np.full(count, 50.0), np.full(count, 50.0)
        self._load, self._scans = np.zeros(count), 0

    def scan(self) -> None:
        pv, sp, op, mode, gain, integral, _, manual_op = self.values
        kicks, noise = self._random.standard_normal((2, len(pv)))
        self._load = _LOAD_POLE * self._load + _LOAD_SD * np.sqrt(1 - _LOAD_POLE**2) * kicks
        arrived = self._valves[(self._scans - self._delay) % _MAX_DELAY_SCANS, self._numbers]
        self._state += (1 - self._pole) * (arrived + self._load - self._state)
        pv[:] = self._state + _NOISE_SD * noise
        proportional = mode * gain * (sp - pv)
        self._reset = np.clip(self._reset + proportional * SCAN_S / integral, 0, 100)
        op[:] = manual_op[:] = np.clip(self._reset + proportional, 0, 100)
        valve = self._valves[self._scans % _MAX_DELAY_SCANS]
        self._scans += 1
        moved = np.where(np.abs(op - valve) >= self._band, op, valve)
        self._valves[self._scans % _MAX_DELAY_SCANS] = moved


@asynccontextmanager
async def serve_many(loops: ManyLoops, names: Sequence[str]) -> AsyncIterator[int]:
    """Scans and serves the loops on a free port of loopback, which it yields.

    Their tags answer a Read, and cannot be browsed.
    """
    value = ua.UInt32(ua.AttributeIds.Value)
    places = {
        struct_to_binary(ua.ReadValueId(ua.NodeId.from_string(node), value)): row * len(names) + n
        for n, name in enumerate(names)
        for row, node in enumerate(node_ids(name, LARGE_PLC_TAGS).values())
    }

    @functools.lru_cache(maxsize=2 * len(names))
    def places_in(request: bytes) -> NDArray[np.intp]:
        return np.array(items_in(request, places), np.intp)

    async def answer(request: bytes) -> tuple[int, bytes]:
        asked = places_in(request)
        data = np.empty(len(asked), _DATA_VALUE)
        data["fields"], data["type"] = 1, ua.VariantType.Float.value
        data["value"] = loops.values.take(asked)
        return len(asked), data.tobytes()

    async def scan_for_ever() -> None:
        clock = asyncio.get_running_loop().time
        while True:
            await asyncio.sleep(SCAN_S - clock() % SCAN_S)
            loops.scan()

    server = await PlcServer.on_loopback(0)
    await server.register_namespace(NAMESPACE)
    port = await server.serve(answer)
    scanning = asyncio.create_task(scan_for_ever())
    try:
        yield port
    finally:
        scanning.cancel()
        await server.stop()
