"""Converts between ideal-form settings and what a block's tags hold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from agent.site.schema import Loop
from agent.tuning.settings import Settings

Values = Mapping[str, float]
"""Tag values by their name in the site file."""

SETTING_TAGS = ("gain", "integral", "derivative")


@dataclass(frozen=True)
class GenericIdeal:
    """Gain in % of output range per % of PV range, times in seconds, and Ti = 0 for no integral."""

    loop: Loop

    def to_native(self, settings: Settings) -> dict[str, float]:
        return {
            "gain": settings.kc * self.loop.pv_span / self.loop.op_span,
            "integral": settings.ti_s if math.isfinite(settings.ti_s) else 0.0,
            "derivative": settings.td_s,
        }

    def from_native(self, values: Values) -> Settings:
        return Settings(
            kc=values["gain"] * self.loop.op_span / self.loop.pv_span,
            ti_s=values["integral"] or math.inf,
            td_s=values["derivative"],
        )

    def mode_name(self, values: Values) -> str:
        return {0.0: "manual", 1.0: "auto"}.get(values["mode"], f"mode {values['mode']:g}")

    def in_auto(self, values: Values) -> bool:
        return self.mode_name(values) == "auto"

    def output_move(self, gain_change: float, error: float) -> float:
        """The share of its range by which the output jumps: a new gain moves the P term alone."""
        return abs(gain_change * error) / self.loop.pv_span


def settings_in(values: Values) -> dict[str, float]:
    return {tag: values[tag] for tag in SETTING_TAGS}
