"""Reads a connection's loops while no job does, for the displays and for monitoring.

Tests come first, and then the link's other users:

- A request goes out only if it will be answered before any test's next sample is due.
- It holds as many loops as the device answers quickly: dozens on a LAN, and one on a serial line.
- The link then rests for as long as the request took. A slow link is polled less often.
"""

import asyncio
import itertools
import math
import statistics
from collections.abc import Callable, Iterator, Sequence

import structlog

from agent.controller.block import Block
from agent.core.reasons import Stop
from agent.core.samples import Sample
from agent.runtime.messages import as_stop
from drivers.base import LinkError

SampleListener = Callable[[Sequence[Block], Sequence[Sample]], None]

_FIRST_RETRY_S, _MAX_RETRY_S = 0.5, 5.0
_MAX_LOOPS_IN_A_READ = 64
# A write or an abort cannot be foreseen, and may have to wait this long.
_QUICK_S = 0.02
_READS_TO_JUDGE_A_SIZE = 5
_MIN_PAUSE_S = 0.001

_log = structlog.get_logger()


class _PolledDevice:
    """Holds the loops that can share a request, and learns how many of them should."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.problem: Stop | None = None
        self.retry_s = self.retry_at_s = self.usual_read_s = 0.0
        self._size, self._quickest_s = 1, math.inf
        self._took_s: list[float] = []
        self._answered: set[tuple[Block, int]] = set()
        """The first loop and the size of each group that has ever been read."""
        self._max_size, self._most_answered, self._suspect_size = _MAX_LOOPS_IN_A_READ, 1, 0

    def groups(self) -> Iterator[list[Block]]:
        first = 0
        while first < len(self.blocks):
            # Aligned to their size, so that a driver sees the same few groups again.
            size = _MAX_LOOPS_IN_A_READ if self.problem else self._size
            end = first + size - first % size
            yield self.blocks[first:end]
            first = end

    def note_failure(self, group: list[Block]) -> None:
        """Suspects a new group's size. If one loop alone then fails too, it was the link."""
        self._suspect_size = 0 if (group[0], len(group)) in self._answered else len(group)

    def note_recovery(self) -> None:
        """Keeps below a size that the device does not answer, as some do instead of refusing."""
        if self._suspect_size > 1:
            self._size = self._max_size = 2 ** (math.ceil(math.log2(self._suspect_size)) - 1)
        self.problem, self.retry_s, self.retry_at_s, self._suspect_size = None, 0.0, 0.0, 0

    def note_read(self, group: list[Block], took_s: float, *, is_in_a_test: bool) -> None:
        """Doubles or halves the size, so that a read is quick or near the link's latency."""
        self._answered.add((group[0], len(group)))
        self._most_answered = max(self._most_answered, len(group))
        self._took_s.append(took_s)
        self.usual_read_s = self.usual_read_s or took_s
        if len(self._took_s) < _READS_TO_JUDGE_A_SIZE:
            return
        usual_s, self._took_s = statistics.median(self._took_s), []
        self.usual_read_s, self._quickest_s = usual_s, min(self._quickest_s, usual_s)
        limit_s = max(_QUICK_S, 1.5 * self._quickest_s)
        # A request that is too large may end the session, so none is tried out during a test.
        most = self._most_answered if is_in_a_test else len(self.blocks)
        may_grow = self._size < min(most, self._max_size)
        if usual_s > limit_s:
            if self._size == 1:
                self._quickest_s = usual_s  # The link itself has become slower.
            self._size = max(self._size // 2, 1)
        elif may_grow and 2 * usual_s - self._quickest_s <= limit_s:
            self._size, self.usual_read_s = 2 * self._size, 2 * usual_s


class Poller:
    """Reads each loop of a connection once in `poll_s`, as far as the link and its tests allow."""

    def __init__(self, connection: str, poll_s: float) -> None:
        self.connection = connection
        self.blocks: list[Block] = []
        self.on_samples: list[SampleListener] = []
        self._poll_s = poll_s
        self._devices: dict[object, _PolledDevice] = {}
        self._device_of: dict[Block, _PolledDevice] = {}
        self._tests_due_s: dict[str, float] = {}
        self._clock = asyncio.get_running_loop().time

    @property
    def is_online(self) -> bool:
        return any(block.latest for block in self.blocks)

    @property
    def problem(self) -> Stop | None:
        """Returns why a device of the connection does not answer, if any does not."""
        return next((each.problem for each in self._devices.values() if each.problem), None)

    def problem_of(self, block: Block) -> Stop | None:
        return self._device_of[block].problem

    def add(self, block: Block) -> None:
        alike = block.device, block.loop.profile.modbus
        device = self._device_of[block] = self._devices.setdefault(alike, _PolledDevice())
        device.blocks.append(block)
        self.blocks.append(block)

    def expect_a_sample(self, loop: str, due_s: float) -> None:
        """Keeps the link free for a job's next sample."""
        self._tests_due_s[loop] = due_s

    async def run(self) -> None:
        due_s = self._clock()
        for device in itertools.cycle(self._devices.values()):
            for group in device.groups():
                rest_s = await self._poll(device, group)
                # It catches up on a short delay, but never in a burst.
                due_s = max(due_s, self._clock() - self._poll_s)
                due_s += self._poll_s * len(group) / len(self.blocks)
                await asyncio.sleep(max(due_s - self._clock(), rest_s))

    async def _poll(self, device: _PolledDevice, group: list[Block]) -> float:
        """Gets a sample of each loop, and returns how long the link was in use for that."""
        fresh_s = self._clock() - min(self._poll_s / 2, group[0].loop.sample_time_s * 2)
        is_tested = all(block.name in self._tests_due_s for block in group)
        samples = [each for block in group if is_tested and (each := block.latest)]
        if len(samples) == len(group) and all(each.time_s > fresh_s for each in samples):
            self._note_an_answer(device)
            return 0.0  # Their jobs read them, and monitoring leaves a job's samples out.
        if self._clock() < device.retry_at_s:
            return 0.0
        if device.problem:
            group = group[:1]  # Enough to find out whether it answers again.
        await self._until_the_tests_leave_room(device.usual_read_s)
        began_s = self._clock()
        try:
            samples = await Block.read_together(group)
        except Exception as error:
            device.note_failure(group)
            self._note_a_failure(device, error, self._clock() - began_s)
            return 0.0
        took_s = samples[0].time_s - began_s
        if not device.problem:
            device.note_read(group, took_s, is_in_a_test=bool(self._tests_due_s))
        self._note_an_answer(device)
        for listener in self.on_samples:
            listener(group, samples)
        return took_s

    async def _until_the_tests_leave_room(self, read_s: float) -> None:
        """Waits for a gap. If tests fill the link, one read in `poll_s` goes out regardless."""
        give_up_s = self._clock() + self._poll_s
        while self._tests_due_s and (now_s := self._clock()) < give_up_s:
            loop = min(self._tests_due_s, key=self._tests_due_s.__getitem__)
            due_s = self._tests_due_s[loop]
            if now_s + read_s <= due_s:
                return
            if now_s > due_s + 2 * read_s + _QUICK_S:
                del self._tests_due_s[loop]  # Its job has stopped sampling.
            else:
                await asyncio.sleep(max(due_s - now_s, read_s / 4, _MIN_PAUSE_S))

    def _note_a_failure(self, device: _PolledDevice, error: Exception, lost_s: float) -> None:
        if device.problem is None and isinstance(error, LinkError):
            _log.warning("No link", connection=self.connection, cause=str(error))
        device.problem = as_stop(error)
        device.retry_s = min(2 * device.retry_s or _FIRST_RETRY_S, _MAX_RETRY_S)
        # Dead devices together get at most half the time of a line on which others answer.
        dead = sum(each.problem is not None for each in self._devices.values())
        share_s = 2 * dead * lost_s if dead < len(self._devices) else 0.0
        device.retry_at_s = self._clock() + max(device.retry_s, share_s)
        for block in device.blocks:
            block.note_link_lost()

    def _note_an_answer(self, device: _PolledDevice) -> None:
        if device.problem:
            device.note_recovery()
            _log.info("The link is back", connection=self.connection)
