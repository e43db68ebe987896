"""The logic of config/BumplessWatchdog.st. A test runs the two side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, field

BITS = {"sp": 1, "gain": 2, "integral": 4, "derivative": 8}
GRACE_S = 2.0
_SAVED_BIT = 128


@dataclass
class Watchdog:
    timeout_s: float
    heartbeat: int = 0
    arm: int = 0
    tripped: bool = False
    _saved: dict[str, float] | None = None
    _last: dict[str, float] = field(default_factory=dict)
    _last_beat: int = 0
    _quiet_since_s: float | None = None
    _silence_s: float = 0.0

    def scan(self, values: Mapping[str, float], time_s: float) -> dict[str, float]:
        """Returns the values to put back, in the scan in which it trips."""
        quiet, self._last_beat = self.heartbeat == self._last_beat, self.heartbeat
        if not self.arm:
            self._saved = None
        elif self._saved is None or not self.arm & _SAVED_BIT:
            self._saved, self.tripped, quiet = dict(values), False, False
            self.arm |= _SAVED_BIT
        quiet = quiet and self._saved is not None
        if quiet and self._silence_s >= GRACE_S:
            self.arm &= 255 - sum(BITS[tag] for tag in BITS if values[tag] != self._last[tag])
        self._time_the_silence(quiet, time_s)
        back = self._trip() if self._silence_s >= self.timeout_s else {}
        self._last = {**values, **back}
        return back

    def restart(self) -> None:
        """A warm start keeps the saved values, and clears the timer."""
        self._time_the_silence(False, 0.0)

    def _time_the_silence(self, quiet: bool, time_s: float) -> None:
        if not quiet:
            self._quiet_since_s, self._silence_s = None, 0.0
        elif self._quiet_since_s is None:
            self._quiet_since_s = time_s
        else:
            self._silence_s = time_s - self._quiet_since_s

    def _trip(self) -> dict[str, float]:
        back = {tag: value for tag, value in (self._saved or {}).items() if self.arm & BITS[tag]}
        self.arm, self._saved, self.tripped = 0, None, True
        return back
