"""Simulates two loops on one pipe: the flow through one's valve is a load on the other."""

from collections import deque
from collections.abc import Callable

from hil_sim.blocks.base import PERCENT
from hil_sim.plc import Plc
from hil_sim.spec import LoopSpec


class CoupledPlc(Plc):
    """Runs one loop of a coupled pair. An access to either runs the due scans of both."""

    def __init__(
        self,
        spec: LoopSpec,
        clock: Callable[[], float],
        upstream: "CoupledPlc | None" = None,
        *,
        seed: int = 0,
        pv_range: tuple[float, float] = PERCENT,
    ) -> None:
        """Takes an `upstream` loop that has the same scan time, and has not yet run."""
        self._upstream = upstream
        self._downstream: CoupledPlc | None = None
        self._flows: deque[float] = deque()
        """From upstream, one for each scan that this loop has yet to run."""
        super().__init__(spec, clock, seed=seed, pv_range=pv_range)
        if upstream:
            if upstream.scan_s != self.scan_s:
                raise ValueError("coupled loops need the same scan time")
            upstream._downstream, self._started_s = self, upstream._started_s

    def catch_up(self) -> None:
        first = self._upstream or self
        pair = [each for each in (first, first._downstream) if each]
        if all(each._catching_up_s is None for each in pair):
            now_s = self.time_s
            for each in pair:
                each._run_until(now_s)

    def _move_the_process(self, move: float, time_s: float) -> None:
        if self._downstream:
            self._downstream._flows.append(move)
        super()._move_the_process(move + (self._flows.popleft() if self._flows else 0.0), time_s)
