"""Mirrors the logic of config/BumplessWatchdog.st. A test runs the two side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hil_sim.blocks.base import MANUAL

BITS = {"sp": 1, "gain": 2, "integral": 4, "derivative": 8, "manual_op": 16, "mode": 32}
BITS |= {"setpoint_weight": 64, "derivative_filter": 256, "dead_time": 512}
GRACE_S = 2.0
_SAVED_BIT = 128
_HAND = ("manual_op", "mode")


@dataclass
class WatchdogBlock:
    """Saves the armed tags, and puts them back if the client's heartbeat stops."""

    timeout_s: float
    heartbeat: int = 0
    arm: int = 0
    tripped: bool = False
    _saved: dict[str, float] | None = None
    _next_scan: dict[str, float] = field(default_factory=dict)
    _last: dict[str, float] = field(default_factory=dict)
    _last_beat: int = 0
    _quiet_since_s: float | None = None
    _silence_s: float = 0.0

    @property
    def is_at_work(self) -> bool:
        """Returns False if a scan would change nothing that matters."""
        return bool(self.arm or self._saved or self._next_scan)

    def scan(self, values: Mapping[str, float], time_s: float) -> dict[str, float]:
        """Returns the values to put back. `values` are those of BITS, and the output."""
        back, self._next_scan = self._next_scan, {}
        values = {**values, **back}
        quiet, self._last_beat = self.heartbeat == self._last_beat, self.heartbeat
        if not self.arm:
            self._saved = None
        elif self._saved is None or not self.arm & _SAVED_BIT:
            self._saved, self.tripped, quiet = dict(values), False, False
            self.arm |= _SAVED_BIT
        quiet = quiet and self._saved is not None
        if quiet and self._silence_s >= GRACE_S:
            self.arm &= ~sum(BITS[tag] for tag in self._set_by_others(values))
        self._time_the_silence(quiet, time_s)
        if self._silence_s >= self.timeout_s:
            back |= self._trip(values["mode"])
        self._last = {**values, **back}
        return back

    def restart(self) -> None:
        """Clears the timer on a warm start, and keeps the saved values."""
        self._time_the_silence(False, 0.0)

    def _set_by_others(self, values: Mapping[str, float]) -> set[str]:
        """Returns the tags that changed. The mode and the manual output count together.

        In auto the manual output may follow the output, which is no change by others.
        """
        changed = {tag for tag in BITS if values[tag] != self._last[tag]}
        is_by_hand = "mode" in changed or ("manual_op" in changed and values["mode"] == MANUAL)
        return changed.union(_HAND) if is_by_hand else changed.difference(_HAND)

    def _time_the_silence(self, quiet: bool, time_s: float) -> None:
        if not quiet:
            self._quiet_since_s, self._silence_s = None, 0.0
        elif self._quiet_since_s is None:
            self._quiet_since_s = time_s
        else:
            self._silence_s = time_s - self._quiet_since_s

    def _trip(self, mode: float) -> dict[str, float]:
        """Restores the saved values, with one scan in manual at the saved output before auto."""
        saved = self._saved or {}
        back = {tag: saved[tag] for tag in BITS if self.arm & BITS[tag]}
        self._next_scan = {tag: back.pop(tag) for tag in _HAND if tag in back}
        if "mode" in self._next_scan and mode == MANUAL != saved["mode"]:
            back["manual_op"] = saved["op"]
        self.arm, self._saved, self.tripped = 0, None, True
        return back
