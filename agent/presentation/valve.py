"""Words a valve test's findings, for the control engineer and for the instrument shop."""

from agent.core.remedies import Action, SiteKey
from agent.core.valve import (
    CONFIDENCE,
    GOOD_BAND,
    MAX_TUNABLE_BAND,
    ValveMeasurement,
    ValveVerdict,
)
from agent.presentation.numbers import NOTHING, percent
from agent.presentation.table import Row, Table
from agent.site.schema import Loop

HEADLINES = {
    ValveVerdict.GOOD: "The valve is good",
    ValveVerdict.BACKLASH: "The valve has backlash",
    ValveVerdict.STICTION: "The valve sticks",
    ValveVerdict.BOTH: "The valve sticks, and has backlash",
    ValveVerdict.DEAD_BAND: "The valve has a dead band",
    ValveVerdict.INCONCLUSIVE: "No fault was found, but one could be hidden",
}
_OF_RANGE = " of the output's range"
_FOR_EITHER = (
    "Stroke the valve by 0.5 % at a time, up and then down, with a dial gauge on the stem. Compare "
    "it with the positioner's feedback and with the signal that the positioner receives."
)
_FOR_BACKLASH = (
    "Look for slack in the linkage, the stem connector, and the keys or splines of a rotary "
    "valve's shaft. Slack beyond the feedback does not show in the positioner's diagnostics.",
    "Check the positioner's feedback arm and its mounting, and any dead band that is set in the "
    "positioner or in an electric actuator.",
)
_FOR_STICTION = (
    "Check whether the packing is too tight or dry, and the stem scored, bent or corroded. Look "
    "for deposits on the trim and the guides.",
    "Check the air supply's pressure, leaks, the actuator's size and the positioner's gain.",
    "Rule out the signal: an output card or a drive that moves in steps looks the same.",
)


def valve_message(valve: ValveMeasurement) -> str:
    """Returns the verdict and both bands, to follow the loop's name."""
    headline = HEADLINES[valve.verdict]
    if valve.verdict is ValveVerdict.DEAD_BAND:
        both = _band_text(valve.dead_band, valve.dead_band_range, _OF_RANGE)
        bands = f"Backlash and stiction, which the test could not tell apart, add up to {both}"
    else:
        backlash = _band_text(valve.backlash, valve.backlash_range, _OF_RANGE)
        stiction = _band_text(valve.stiction, valve.stiction_range)
        bands = f"Backlash is {backlash}, and stiction is {stiction}"
    return f"{headline[0].lower()}{headline[1:]}. {bands}."


def _band_text(size: float | None, ends: tuple[float, float], of: str = "") -> str:
    low, high = ends
    if size:
        return f"{size:.2f} %{of} ({low:.2f} to {high:.2f})"
    return f"no larger than {high:.2f} %{of}"


def valve_table(valve: ValveMeasurement) -> Table:
    def row(label: str, note: str, size: float | None, ends: tuple[float, float]) -> Row:
        figure = NOTHING if size is None else f"{size:.2f}" if size else "none found"
        low, high = ends
        return Row(label, (figure, f"{low:.2f} to {high:.2f}"), note, is_marked=bool(size))

    rows = [
        row("Backlash", "lost at each reversal", valve.backlash, valve.backlash_range),
        row("Stiction", "the jump from rest", valve.stiction, valve.stiction_range),
        row("Dead band", "both together", valve.dead_band, valve.dead_band_range),
    ]
    return Table(("In % of the output's range", "Measured", f"{percent(CONFIDENCE)} range"), rows)


def imprecision_warnings(valve: ValveMeasurement, loop: Loop) -> list[str]:
    if valve.is_precise:
        return []
    longer = SiteKey("max_duration_s", 3 * loop.limits.max_duration_s)
    larger = SiteKey("max_step", 2 * loop.limits.max_step)
    return [
        "Noise, a load, a coarse signal or an erratic valve blurred the small steps, so rely on "
        f"the ranges and not on single figures. Test again when the load is quiet, with {longer}, "
        f"or with {larger} if the plant can take it."
    ]


def shop_checks(valve: ValveMeasurement) -> list[str]:
    """Returns what to check on the valve, or nothing for a good one."""
    checks = {
        ValveVerdict.GOOD: (),
        ValveVerdict.INCONCLUSIVE: (_FOR_EITHER,),
        ValveVerdict.BACKLASH: (_FOR_EITHER, *_FOR_BACKLASH),
        ValveVerdict.STICTION: (_FOR_EITHER, *_FOR_STICTION),
    }
    return list(checks.get(valve.verdict, (_FOR_EITHER, *_FOR_STICTION, *_FOR_BACKLASH)))


def tuning_advice(valve: ValveMeasurement) -> list[str]:
    """Returns what the findings mean for the loop's tuning."""
    tune = Action("tune")
    if valve.verdict is ValveVerdict.GOOD:
        return [
            f"Both bands are under {GOOD_BAND:g} % at this opening. If the loop cycles, the cause "
            f"is its tuning or a disturbance: go on with {tune}."
        ]
    if valve.verdict is ValveVerdict.INCONCLUSIVE:
        return [
            f"Output moves of more than {valve.dead_band_range[1]:.2f} % do reach the process. The "
            "test says nothing of smaller ones, so it does not rule the valve out as the cause of "
            "a small cycle."
        ]
    advice = []
    if valve.verdict is not ValveVerdict.BACKLASH:
        advice.append(
            "With integral action, stiction makes the loop cycle. Other settings change the "
            "cycle's period, but hardly its size."
        )
    if valve.verdict is not ValveVerdict.STICTION:
        advice.append(
            "Backlash acts as extra dead time after each reversal. It slows the correction of "
            "small errors, and makes a level cycle under integral action."
        )
    if max(valve.backlash or 0.0, valve.stiction or 0.0, 0.0) > MAX_TUNABLE_BAND or (
        valve.verdict is ValveVerdict.DEAD_BAND and valve.dead_band_range[1] > MAX_TUNABLE_BAND
    ):
        return [*advice, "Have the valve repaired and test it again, before the loop is tuned."]
    return [*advice, f"The loop can still be tuned with {tune}. Plan a repair of the valve."]
