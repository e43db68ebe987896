"""How a job shares the computer with other jobs."""

import asyncio
from concurrent.futures import Executor
from dataclasses import dataclass, field


class Pace:
    """Spaces out work that can wait. Nothing is held, so a PLC that hangs delays no other."""

    def __init__(self, gap_s: float = 0.0) -> None:
        self._gap_s = gap_s
        self._free_at_s = 0.0

    def next_turn_in_s(self) -> float:
        now_s = asyncio.get_running_loop().time()
        turn_s = max(now_s, self._free_at_s)
        self._free_at_s = turn_s + self._gap_s
        return turn_s - now_s


@dataclass(frozen=True)
class Sharing:
    fits: Executor | None = None
    """Without one, the maths runs in a thread."""
    starts: Pace = field(default_factory=Pace)
    ends: Pace = field(default_factory=Pace)
    ramp_steps: Pace = field(default_factory=Pace)
    slot_s: float = 0.0
    """Samples fall due on its multiples, so that several loops share a wake-up and a request."""

    @classmethod
    def among_many(cls, fits: Executor | None) -> "Sharing":
        """Tests that began or ended together would also write together, and crowd the samples out.

        The gaps divide no round sample time, which spreads the loops over the slots as well.
        """
        return cls(fits, Pace(0.111), Pace(0.111), Pace(0.023), slot_s=0.01)
