"""Simulates Delta's DTB series of panel controllers.

Traps, beside those of every panel: the output is writable only in manual; a bad PV reads 0x8003; it
has only functions 2, 3, 5 and 6, and 8 words in a read. Assumed: every write is stored in the
EEPROM.
"""

from hil_sim.blocks.base import AUTO, MANUAL, Press, TagWiring
from hil_sim.blocks.panel import INTEGERS, SETTING_RANGES, PanelBlock, holding

_PID, _ON_OFF, _MANUAL, _PROGRAM = 0.0, 1.0, 2.0, 3.0
_OUTPUT_1 = ("op", "manual_op")
_STATES = {"celsius": 1.0, "decimals": 1.0, "autotune": 0.0, "running": 1.0}


class DeltaBlock(PanelBlock):
    """Shows the output in one register, which in manual sets it. Its program has one setpoint."""

    TAGS = (
        INTEGERS
        | dict.fromkeys(("range_low", "range_high"), TagWiring.INT)
        | dict.fromkeys(("write_enable", *_STATES), TagWiring.BOOL)
        | {"mode": TagWiring.WORD}
    )
    READ_ONLY = frozenset({"pv", "action", "range_low", "range_high", *_STATES})
    RANGES = (
        SETTING_RANGES
        | dict.fromkeys((*_OUTPUT_1, "bias"), (0.0, 1000.0))
        | {"mode": (_PID, _PROGRAM)}
    )
    REGISTERS = (
        holding(
            {
                0x1000: "pv",
                0x1001: "sp",
                0x1002: "range_high",
                0x1003: "range_low",
                0x1005: "mode",
                0x1006: "action",
                0x1009: "gain",
                0x100A: "integral",
                0x100B: "derivative",
                0x100D: "bias",
                0x1012: "op",
            }
        )
        | {("discrete", 0x0810 + n): tag for n, tag in enumerate(("write_enable", *_STATES))}
        | {("coil", 0x0810): "write_enable"}
    )
    WRITE_ONLY = frozenset({("coil", 0x0810)})
    FUNCTIONS = frozenset({2, 3, 5, 6})
    MAX_WORDS_IN_A_READ = 8
    HAS_ONE_OUTPUT_TAG = True
    BAD_PV = float(0x8003 - 0x10000)

    @property
    def mode(self) -> float:
        return MANUAL if self._held["mode"] == _MANUAL else AUTO

    def plain(self) -> dict[str, float]:
        return super().plain() | {"not_pid": float(self._held["mode"] in (_ON_OFF, _PROGRAM))}

    def read(self, tag: str) -> float:
        if tag in _OUTPUT_1 and self.mode == MANUAL and self.override is None:
            return self._on_the_wire("op", self._limited(self.manual_op))
        return super().read("op" if tag in _OUTPUT_1 else tag)

    def check(self, tag: str, value: float, *, is_remote: bool) -> None:
        if is_remote and not self._held["write_enable"] and tag != "write_enable":
            raise PermissionError("writing is not enabled")
        if tag in _OUTPUT_1 and self.mode != MANUAL:
            raise PermissionError("the output is writable only in manual")
        super().check(tag, value, is_remote=is_remote)

    def put(self, tag: str, value: float) -> None:
        super().put("manual_op" if tag in _OUTPUT_1 else tag, value)

    def _other_tags_at_start(self) -> dict[str, float]:
        low, high = self._range_of("sp")
        own = {"range_low": low, "range_high": high, "write_enable": 1.0}
        return super()._other_tags_at_start() | _STATES | own

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("mode", _MANUAL if mode == MANUAL else _PID)]

    def _control(self) -> float:
        if self._held["mode"] == _ON_OFF:
            return 100.0 * (self._sign * self._next_error() > 0)
        return super()._control()
