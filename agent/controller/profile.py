"""Converts between ideal-form settings and what a block's tags hold."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass

from agent.site.schema import Loop
from agent.tuning.abilities import Abilities
from agent.tuning.ranges import Ranges
from agent.tuning.settings import Settings

Values = Mapping[str, float]
"""Tag values by their name in the site file."""

MANUAL, AUTO = 0.0, 1.0
# Only some blocks have these tags. Each holds one of the settings as it is.
_OPTIONS = {"setpoint_weight": "b", "derivative_filter": "n", "dead_time": "dead_time_s"}
SETTING_TAGS = ("gain", "integral", "derivative", *_OPTIONS)
AUTO_TAGS = ("sp", *SETTING_TAGS)
MANUAL_TAGS = ("manual_op", "mode")
WRITTEN_TAGS = (*AUTO_TAGS, *MANUAL_TAGS)
# Of the output's range: the most noise without derivative action, and with it.
_USUAL_OP_NOISE = (0.05, 0.01)


@dataclass(frozen=True)
class GenericIdeal:
    """Gain in % of output range per % of PV range, times in seconds, and Ti = 0 for no integral."""

    loop: Loop

    def to_native(self, settings: Settings) -> dict[str, float]:
        named = (tag for tag in _OPTIONS if getattr(self.loop.tags, tag))
        return {
            "gain": settings.kc * self.loop.pv_span / self.loop.op_span,
            "integral": settings.ti_s if math.isfinite(settings.ti_s) else 0.0,
            "derivative": settings.td_s,
            **{tag: getattr(settings, _OPTIONS[tag]) for tag in named},
        }

    def from_native(self, values: Values) -> Settings:
        return Settings(
            kc=values["gain"] * self.loop.op_span / self.loop.pv_span,
            ti_s=values["integral"] or math.inf,
            td_s=values["derivative"],
            **{name: values[tag] for tag, name in _OPTIONS.items() if tag in values},
        )

    def native_range(self, tag: str) -> tuple[float, float]:
        """What the site file lets a setting be. A time may also be 0, which switches it off."""
        return getattr(self.loop.limits, tag, None) or (0.0, math.inf)

    @property
    def ranges(self) -> Ranges:
        low, high = self.native_range("gain")
        kc_per_gain = self.loop.op_span / self.loop.pv_span
        kc_range = low * kc_per_gain, high * kc_per_gain
        return Ranges(kc_range, self.native_range("integral"), self.native_range("derivative"))

    def abilities(self, present: Settings) -> Abilities:
        tags = self.loop.tags
        weight, n = present.b if tags.setpoint_weight else None, present.n
        stated, span = self.loop.limits.op_noise, self.loop.op_span
        return Abilities(
            self.ranges,
            weight,
            n if tags.derivative_filter else None,
            self.loop.sample_time_s,
            *(stated or share * span for share in _USUAL_OP_NOISE),
        )

    def p_term(self, values: Values) -> float:
        kc = values["gain"] * self.loop.op_span / self.loop.pv_span
        return self.loop.action_sign * kc * (values["sp"] - values["pv"])

    def mode_name(self, values: Values) -> str:
        return {MANUAL: "manual", AUTO: "auto"}.get(values["mode"], f"mode {values['mode']:g}")

    def in_auto(self, values: Values) -> bool:
        return values["mode"] == AUTO

    def in_manual(self, values: Values) -> bool:
        return values["mode"] == MANUAL

    def output_move(self, gain_change: float, error: float) -> float:
        """The share of its range by which the output jumps: a new gain moves the P term alone."""
        return abs(gain_change * error) / self.loop.pv_span


def settings_in(values: Values) -> dict[str, float]:
    return {tag: values[tag] for tag in SETTING_TAGS if tag in values}


def was_moved(before: Values, after: Values) -> bool:
    """Whether anyone has changed the loop. In auto, manual_op may just follow the output."""
    tags = WRITTEN_TAGS if after["mode"] == MANUAL else (*AUTO_TAGS, "mode")
    return any(map(operator.ne, map(before.get, tags), map(after.get, tags)))
