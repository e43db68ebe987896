"""Simulates Omron's E5CC panel controller, in its two-byte Modbus mode.

Traps, beside those of every panel: a setpoint step first moves the output by 0.35 of the P term;
mode, write enable and RAM mode are set by `command`, and shown as bits of `mode`. Assumed: the
setpoint filter of Omron's PLCs, a bad PV of 32767, and self-tuning off.
"""

from hil_sim.blocks.base import AUTO, MANUAL, Press, TagWiring
from hil_sim.blocks.maths import lagged
from hil_sim.blocks.panel import INTEGERS, SETTING_RANGES, PanelBlock, holding

_ALPHA = 0.65
_INPUT_ERROR = 1 << 6
# Of the status's high word, which is the tag `mode`.
RAM, _UNSAVED, STOPPED, WRITING_ON, _MANUAL = (1 << bit for bit in (4, 5, 8, 9, 10))
_WRITING_COMMANDS = (0x0000, 0x0001)
_TO_BACKUP, _SAVE, _TO_AUTO, _TO_MANUAL = 0x0400, 0x0500, 0x0900, 0x0901
_COMMANDS: dict[float, tuple[int, int]] = {  # The bits that each clears, and those that it sets.
    0x0000: (WRITING_ON, 0),
    0x0001: (0, WRITING_ON),
    0x0100: (STOPPED, 0),
    0x0101: (0, STOPPED),
    0x0300: (0, 0),
    _TO_BACKUP: (RAM | _UNSAVED, 0),
    0x0401: (0, RAM),
    _SAVE: (_UNSAVED, 0),
    _TO_AUTO: (_MANUAL, 0),
    _TO_MANUAL: (0, _MANUAL),
}
_CONFIGURATION = {
    "decimals": 1.0,
    "control_method": 1.0,
    "self_tuning": 0.0,
    "time_unit": 0.0,
    "alpha": float(round(100 * _ALPHA)),
    "manual_method": 0.0,
}


class OmronBlock(PanelBlock):
    """Computes Omron's 2-PID, whose setpoint passes (1 + (1 - alpha) Ti s)/(1 + Ti s).

    No code for an input error is documented. PV goes upscale, and the status says why.
    """

    TAGS = (
        INTEGERS
        | dict.fromkeys(("working_sp", *_CONFIGURATION), TagWiring.INT)
        | dict.fromkeys(("mode", "status", "command"), TagWiring.WORD)
    )
    READ_ONLY = frozenset({"pv", "op", "working_sp", "mode", "status", "action", *_CONFIGURATION})
    MODE_REQUESTS = frozenset({"command"})
    RANGES = SETTING_RANGES | {"manual_op": (-50.0, 1050.0), "bias": (0.0, 1000.0)}
    REGISTERS = holding(
        {
            0x0000: "command",
            0x0002: "mode",
            0x0003: "status",
            0x2000: "pv",
            0x2001: "status",
            0x2002: "working_sp",
            0x2004: "op",
            0x2103: "sp",
            0x2406: "status",
            0x2407: "mode",
            0x2410: "decimals",
            0x2600: "manual_op",
            0x2705: "bias",
            0x2A00: "gain",
            0x2A01: "integral",
            0x2A02: "derivative",
            0x2D12: "action",
            0x2D14: "control_method",
            0x2D15: "self_tuning",
            0x3309: "time_unit",
            0x330A: "alpha",
            0x330C: "manual_method",
            0xFFFF: "command",
        }
    )
    WRITE_ONLY = frozenset({("holding", 0x0000), ("holding", 0xFFFF)})
    FUNCTIONS = frozenset({3, 6, 16})
    MAX_WORDS_IN_A_READ = 106
    DEFAULT_BIAS = 500.0
    _lagged_sp = 0.0

    @property
    def mode(self) -> float:
        return MANUAL if self._shows(_MANUAL) else AUTO

    def plain(self) -> dict[str, float]:
        bits = {"write_enable": WRITING_ON, "ram_mode": RAM, "stopped": STOPPED}
        return super().plain() | {tag: float(self._shows(bit)) for tag, bit in bits.items()}

    def plain_tag(self, tag: str, value: float) -> str:
        return "mode" if tag == "command" and value in (_TO_AUTO, _TO_MANUAL) else tag

    def read(self, tag: str) -> float:
        if tag == "status":
            return float(_INPUT_ERROR * self._has_no_pv)
        return super().read(tag)

    def check(self, tag: str, value: float, *, is_remote: bool) -> None:
        is_the_switch = tag == "command" and value in _WRITING_COMMANDS
        if is_remote and not (self._shows(WRITING_ON) or is_the_switch):
            raise PermissionError("communications writing is off")
        if tag == "command" and value not in _COMMANDS:
            raise ValueError(f"there is no command {round(value):#06x}")
        super().check(tag, value, is_remote=is_remote)

    def put(self, tag: str, value: float) -> None:
        if tag == "command":
            clears, sets = _COMMANDS[value]
            super().put("mode", int(self._held["mode"]) & ~clears | sets)
        else:
            super().put(tag, value)
            super().put("mode", int(self._held["mode"]) | _UNSAVED * self._shows(RAM))

    def is_stored(self, tag: str, value: float) -> bool:
        if tag == "command" and value not in (_TO_AUTO, _TO_MANUAL):
            return value == _SAVE or (value == _TO_BACKUP and self._shows(RAM))
        return not self._shows(RAM)

    def _other_tags_at_start(self) -> dict[str, float]:
        return super()._other_tags_at_start() | _CONFIGURATION | {"mode": float(WRITING_ON)}

    def _begin_in(self, mode: float) -> None:
        super()._begin_in(mode)
        self._lagged_sp = self._sp

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("command", float(_TO_MANUAL if mode == MANUAL else _TO_AUTO))]

    def _control(self) -> float:
        return 0.0 if self._shows(STOPPED) else super()._control()

    def _next_error(self) -> float:
        self._lagged_sp = lagged(self._lagged_sp, self._sp, self._held["integral"], self._scan_s)
        return (1 - _ALPHA) * self._sp + _ALPHA * self._lagged_sp - self._pv

    def _shows(self, bit: int) -> bool:
        return bool(int(self._held["mode"]) & bit)
