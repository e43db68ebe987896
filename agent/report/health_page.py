"""Lays out the health report of a unit as one HTML file, with no script and nothing to fetch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version

from markupsafe import Markup

from agent.monitoring import wording as health_words
from agent.monitoring.findings import Ranking
from agent.presentation.numbers import duration, moment
from agent.presentation.table import Table
from agent.presentation.wording import Wording, plainly, without_controls
from agent.report.health_figures import MAX_TOGETHER, LoopFigures, together
from agent.report.health_svg import ClockFace
from agent.report.templating import template_named
from agent.store.database import timestamp


@dataclass(frozen=True)
class LoopPast:
    """Holds what the service's record adds to a loop's page."""

    days: Table | None = None
    hours: Markup | None = None
    since_the_apply: Sequence[str] = ()


@dataclass(frozen=True)
class HealthReportData:
    """Holds all that a health report shows."""

    name: str
    source: str
    """Says where the data came from."""
    ranking: Ranking
    notes: Sequence[str]
    clock: ClockFace
    figures: Mapping[str, LoopFigures]
    pasts: Mapping[str, LoopPast] = field(default_factory=dict)
    is_simulated: bool = False


def health_html(data: HealthReportData, wording: Wording = plainly) -> str:
    """Returns the page, with every remedy in the wording of the front end that asks for it."""
    loops = data.ranking.loops
    html = template_named("health.html", wording).render(
        data=data,
        loops=loops,
        words=health_words,
        duration=duration,
        facts=_facts(data),
        ranks={each.loop: rank for rank, each in enumerate(loops, 1)},
        groups=[
            (each, together(each, data.figures, data.clock)) for each in data.ranking.oscillations
        ],
        max_together=MAX_TOGETHER,
        has_areas=any(each.facts.area for each in loops),
    )
    return without_controls(html)


def _facts(data: HealthReportData) -> list[tuple[str, str]]:
    facts, clock = [("Data", data.source)], data.clock
    spans_s = [each.span_s for each in data.figures.values()]
    if spans_s := [each for each in spans_s if clock.dates(each[0])]:
        start_s, end_s = min(each[0] for each in spans_s), max(each[1] for each in spans_s)
        period = f"{clock.moment(start_s)} to {clock.moment(end_s)} {clock.zone}"
        facts.append(("Period", period.strip()))
    return [*facts, ("Made", f"{moment(timestamp())}, by Bumpless {version('bumpless')}")]
