"""Describes the block that a recording's settings are for, as far as the user has specified it."""

from dataclasses import dataclass

from agent.controller.on_paper import loop_on_paper
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.site.profile_files import profile_named
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop
from agent.trends.trend import Trend

Span = tuple[float, float]

_PERCENT = (0.0, 100.0)
# Many outputs may go a little past their range.
_OVERTRAVEL = 7.0


@dataclass(frozen=True)
class Target:
    """Holds a site file's loop, or a profile with its ranges, or neither."""

    loop: Loop | None = None
    profile: ProfileSpec | None = None
    pv_range: Span | None = None
    op_range: Span | None = None
    scan_s: float | None = None

    @property
    def has_units(self) -> bool:
        """Tells whether settings can be given in a block's own units."""
        return bool(self.loop or self.profile)

    def check(self) -> None:
        """Raises Stop if the profile's gain needs a PV range that was not given."""
        if self.profile and self.profile.gain.normalised and self.pv_range is None:
            raise Stop(
                Reason.BAD_USAGE,
                f"the gain of {self.profile.name} is in % of PV's range, which no trend shows.",
                f"Give the block's PV scale, as in {Option('pv_range', '0 200')}.",
            )

    def loop_for(
        self, trend: Trend | None, scan_s: float, sign: float = 1.0, b: float = 1.0
    ) -> Loop:
        """Returns the loop to design for, with assumptions for what the user left out.

        `b` is the setpoint weight that the block was seen to have.
        """
        if self.loop:
            return self.loop.model_copy(update={"sample_time_s": scan_s})
        keys = {
            "pv_range": self.pv_range or _PERCENT,
            "op_range": self.op_range or (self._assumed_op_range(trend) if trend else _PERCENT),
            "action": "reverse" if sign > 0 else "direct",
            "sample_time_s": scan_s,
            **({} if b == 1 else {"setpoint_weight": b}),
        }
        return loop_on_paper(self.profile or profile_named("generic-ideal"), keys)

    def _assumed_op_range(self, trend: Trend) -> Span:
        low, high = float(trend.op.min()), float(trend.op.max())
        is_a_share = low >= -1 and high <= 1
        if low > -_OVERTRAVEL and high < 100 + _OVERTRAVEL and not is_a_share:
            return _PERCENT
        if self.profile and (self.profile.gain.normalised or self.profile.gain.kind == "band"):
            raise Stop(
                Reason.BAD_USAGE,
                f"the output runs from {low:g} to {high:g}, so it seems not to be in %, and the "
                f"gain of {self.profile.name} depends on its range.",
                f"Give the block's output scale, as in {Option('op_range', '0 255')}.",
            )
        return min(low, 0.0), max(high, 1.0)
