"""Simulates Eurotherm's 3200 series of panel controllers.

Its traps are those of every panel. Assumed: no cutback.
"""

from hil_sim.blocks.base import AUTO, MANUAL, Press, TagWiring
from hil_sim.blocks.panel import INTEGERS, SETTING_RANGES, PanelBlock, holding

_MANUAL_BIT, _SENSOR_BREAK_BIT = 1 << 4, 1 << 5
_CONFIGURATION = ("action", "range_low", "range_high", "sp_rate", "forced_manual", "decimals")


class EurothermBlock(PanelBlock):
    """Maps the 3200's registers.

    No code for a broken sensor is documented, so PV goes upscale to 32767, and the status says why.
    """

    TAGS = (
        INTEGERS
        | dict.fromkeys(("working_sp", *_CONFIGURATION), TagWiring.INT)
        | dict.fromkeys(("mode", "status"), TagWiring.WORD)
    )
    READ_ONLY = frozenset({"pv", "op", "working_sp", "status", *_CONFIGURATION})
    RANGES = SETTING_RANGES | {
        "manual_op": (0.0, 1000.0),
        "bias": (-1000.0, 1000.0),
        "mode": (0.0, 1.0),
    }
    REGISTERS = holding(
        {
            1: "pv",
            2: "sp",
            3: "manual_op",
            4: "op",
            5: "working_sp",
            6: "gain",
            7: "action",
            8: "integral",
            9: "derivative",
            11: "range_low",
            12: "range_high",
            28: "bias",
            35: "sp_rate",
            75: "status",
            85: "forced_manual",
            273: "mode",
            525: "decimals",
        }
    )
    FUNCTIONS = frozenset({3, 6, 16})
    MAX_WORDS_IN_A_READ = 32

    @property
    def mode(self) -> float:
        return MANUAL if self._held["mode"] else AUTO

    def read(self, tag: str) -> float:
        if tag == "status":
            return float(_MANUAL_BIT * (self.mode == MANUAL) + _SENSOR_BREAK_BIT * self._has_no_pv)
        return super().read(tag)

    def is_stored(self, tag: str, value: float) -> bool:
        """Returns False only for the manual output, of whose wear the handbook does not warn."""
        return tag != "manual_op"

    def _other_tags_at_start(self) -> dict[str, float]:
        low, high = self._range_of("sp")
        per_minute = 60 * (self._start.sp_ramp_per_s or 0.0) * self._pv_span.per_percent
        return super()._other_tags_at_start() | {
            "range_low": low,
            "range_high": high,
            "sp_rate": self._nearest("sp_rate", 10 * per_minute),
            "decimals": 1.0,
        }

    def _presses_for_mode(self, mode: float) -> list[Press]:
        return [("mode", float(mode == MANUAL))]
