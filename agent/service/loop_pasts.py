"""Gathers what a site's record adds to an assessment: indices by day and hour, and applies."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from agent.monitoring.wording import figure_of
from agent.presentation.numbers import moment
from agent.presentation.table import Row, Table
from agent.report.health_figures import hourly_svg
from agent.report.health_page import LoopPast
from agent.report.health_svg import ClockFace
from agent.service.monitor.comparison import BeforeAndAfter
from agent.service.monitor.indices import DAY_S, PeriodIndices
from agent.service.recorded import recorded_comparisons, recorded_indices
from agent.site.loader import SiteFile
from agent.store.history import history_to_read

UTC_CLOCK = ClockFace(is_dated=True, zone="UTC")

_DAYS_SHOWN = 7
_DAILY = {
    "duration_s": "Recorded",
    "share_normal_mode": "Normal mode",
    "share_saturated": "Saturated",
    "error_sd": "SD of error",
    "op_travel_per_h": "Travel/h",
}


@dataclass(frozen=True)
class RecordedPast:
    """Holds a loop's indices, and how it has run since its last apply."""

    daily: Sequence[PeriodIndices]
    hourly: Sequence[PeriodIndices] | None
    comparison: BeforeAndAfter | None
    shown: LoopPast

    def as_json(self) -> dict[str, object]:
        return {
            "daily": [each.as_json() for each in self.daily],
            **({} if self.hourly is None else {"hourly": [each.as_json() for each in self.hourly]}),
            "after_apply": self.comparison.as_json() if self.comparison else None,
        }


def recorded_pasts(site: SiteFile, *, in_full: bool, is_drawn: bool) -> dict[str, RecordedPast]:
    """Returns each loop's last week by day, or `in_full` every day and hour that is kept."""
    with history_to_read(site.state_dir) as history:
        end_s = history.end_s() or time.time()
    week_s = (end_s // DAY_S + 1 - _DAYS_SHOWN) * DAY_S
    comparisons, pasts = recorded_comparisons(site), {}
    for name, indices in recorded_indices(site, since_s=0.0 if in_full else week_s):
        units, comparison = site.loop(name).units, comparisons.get(name)
        hours = [(each.start_s, each.metrics) for each in indices.hourly]
        shown = LoopPast(
            _table_of(indices.daily[-_DAYS_SHOWN:], units),
            hourly_svg(hours, units, UTC_CLOCK) if is_drawn else None,
            _lines_of(comparison) if comparison else (),
        )
        pasts[name] = RecordedPast(
            indices.daily, indices.hourly if in_full else None, comparison, shown
        )
    return pasts


def _table_of(days: Sequence[PeriodIndices], units: str) -> Table | None:
    rows = [
        Row(
            f"{datetime.fromtimestamp(day.start_s, UTC):%Y-%m-%d}",
            [day.status.value, *(figure_of(day.metrics, key, units) for key in _DAILY)],
        )
        for day in days
    ]
    return Table(["Day (UTC)", "Status", *_DAILY.values()], rows) if rows else None


def _lines_of(comparison: BeforeAndAfter) -> list[str]:
    alerts = (f"Alert at {moment(each.at)}: {each.message}" for each in comparison.alerts)
    return [comparison.message, *alerts]
