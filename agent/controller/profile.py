"""Converts between ideal-form settings and what a block's tags hold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from agent.site.schema import Loop
from agent.tuning.settings import Settings

Values = Mapping[str, float]
"""Tag values by their name in the site file."""

SETTING_TAGS = ("gain", "integral", "derivative")
WRITTEN_TAGS = ("sp", *SETTING_TAGS)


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

    def native_range(self, tag: str) -> tuple[float, float]:
        """What the site file lets a setting be. A time may also be 0, which switches it off."""
        return getattr(self.loop.limits, tag) or (0.0, math.inf)

    @property
    def kc_range(self) -> tuple[float, float]:
        low, high = self.native_range("gain")
        kc_per_gain = self.loop.op_span / self.loop.pv_span
        return low * kc_per_gain, high * kc_per_gain

    @property
    def ti_range_s(self) -> tuple[float, float]:
        return self.native_range("integral")

    def p_term(self, values: Values) -> float:
        return self.loop.action_sign * self.from_native(values).kc * (values["sp"] - values["pv"])

    def mode_name(self, values: Values) -> str:
        return {0.0: "manual", 1.0: "auto"}.get(values["mode"], f"mode {values['mode']:g}")

    def in_auto(self, values: Values) -> bool:
        return self.mode_name(values) == "auto"

    def output_move(self, gain_change: float, error: float) -> float:
        """The share of its range by which the output jumps: a new gain moves the P term alone."""
        return abs(gain_change * error) / self.loop.pv_span


def settings_in(values: Values) -> dict[str, float]:
    return {tag: values[tag] for tag in SETTING_TAGS}
