"""Assesses the loops of an export or of a site's own record, for any front end."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.monitoring.findings import LoopHealth, Ranking
from agent.monitoring.ranking import rank
from agent.monitoring.recording import LoopRecording
from agent.presentation.wording import Wording, plainly
from agent.report.health_figures import LoopFigures, figures_of
from agent.report.health_page import HealthReportData, health_html
from agent.report.health_svg import ClockFace
from agent.service.assessment_workers import assessed, workers_for
from agent.service.exported import Period, exported_recordings, named_among, within
from agent.service.loop_pasts import UTC_CLOCK, RecordedPast, recorded_pasts
from agent.service.recorded import recorded_loops
from agent.service.run_files import RunFiles, save_page
from agent.site.loader import SiteFile
from agent.trends.loops.reader import ExportFile
from agent.trends.problems import counted, listed, quoted
from agent.trends.times.clock import EPOCH, Clock
from agent.trends.trend import Hints

OnProgress = Callable[[str, int, int], None]
"""Takes what is being done, how many are done, and of how many."""


@dataclass(frozen=True)
class AssessmentRequest:
    """Names what to assess: files, or one site file for what its service has recorded."""

    files: Sequence[ExportFile]
    hints: Hints = field(default_factory=Hints)
    site: Path | None = None
    """For an export, the site file that describes its loops."""
    period: Period = (None, None)
    report: Path | None = None
    is_simulated: bool = False
    """True if the report is to be stamped as that of a simulated plant."""


@dataclass(frozen=True)
class Assessment:
    """Holds the ranked loops, and what a report needs of their samples."""

    request: AssessmentRequest
    ranking: Ranking
    notes: Sequence[str]
    clock: ClockFace
    figures: Mapping[str, LoopFigures]
    """Empty unless a report was asked for."""
    pasts: Mapping[str, RecordedPast] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        result: dict[str, Any] = self.ranking.as_json() | {"notes": list(self.notes)}
        for entry, health in zip(result["loops"], self.ranking.loops, strict=True):
            entry |= {"type": health.facts.type, "area": health.facts.area}
            entry |= past.as_json() if (past := self.pasts.get(health.loop)) else {}
        return result

    def save_report(self, wording: Wording = plainly) -> None:
        """Writes the report, if one was asked for. Raises `Stop` if it cannot."""
        if not self.request.report:
            return
        pasts = {name: past.shown for name, past in self.pasts.items()}
        name, source = _name_and_source(self.request.files)
        shown = self.ranking, self.notes, self.clock, self.figures, pasts
        data = HealthReportData(name, source, *shown, self.request.is_simulated)
        save_page(self.request.report, health_html(data, wording))


def assess(request: AssessmentRequest, on_progress: OnProgress = lambda *_: None) -> Assessment:
    """Ranks the loops worst first. If it reads none, raises `FileError`, `StoreError` or `Stop`."""
    from_s, to_s = request.period
    if from_s is not None and to_s is not None and from_s >= to_s:
        seen = f"{Option('from_s')} is not before {Option('to_s')}."
        raise Stop(Reason.BAD_USAGE, seen, "Give both in seconds from the first row.")
    RunFiles(request.report).check(*(each.path for each in request.files))
    if any(map(_is_a_site, request.files)):
        return _of_a_site(request, on_progress)
    export = exported_recordings(
        request.files,
        request.hints,
        request.site,
        request.period,
        lambda done: on_progress("Reading", done, len(request.files)),
    )
    clock, count = _face_of(export.clock, export.recordings[0]), len(export.recordings)
    healths, figures = _each_assessed(export.recordings, count, request, clock, on_progress)
    return Assessment(request, rank([*healths, *export.unknown]), export.notes, clock, figures)


def _is_a_site(file: ExportFile) -> bool:
    return file.path.suffix.lower() == ".toml"


def _of_a_site(request: AssessmentRequest, on_progress: OnProgress) -> Assessment:
    if len(request.files) > 1:
        raise Stop(
            Reason.BAD_USAGE,
            "A site file stands alone here, for what its service has recorded.",
            f"To describe the loops of an export, give it as {Option('site', 'FILE')}.",
        )
    path, typed = request.files[0].path, request.hints.loop
    if request.site or replace(request.hints, loop=None) != Hints():
        seen = f"{path} is a site file, so the options for reading an export do not apply."
        raise Stop(Reason.BAD_USAGE, seen, "Leave them out.")
    site = SiteFile.load(path)
    if typed:
        if not (names := named_among(typed, site.site.loops)):
            seen = f"{Option('loop')} {quoted(typed)} is not in {path}."
            raise Stop(Reason.BAD_USAGE, seen, f"Give one of {listed(site.site.loops)}.")
        loops = {name: loop for name, loop in site.site.loops.items() if name in names}
        site = replace(site, site=site.site.model_copy(update={"loops": loops}))
    recordings = (
        within(each, request.period, float(each.time_s[0])) if len(each.time_s) else each
        for each in recorded_loops(site)
    )
    count = len(site.site.loops)
    healths, figures = _each_assessed(recordings, count, request, UTC_CLOCK, on_progress)
    pasts = recorded_pasts(site, in_full=bool(typed), is_drawn=bool(request.report))
    return Assessment(request, rank(healths), (), UTC_CLOCK, figures, pasts)


def _each_assessed(
    recordings: Iterable[LoopRecording],
    count: int,
    request: AssessmentRequest,
    clock: ClockFace,
    on_progress: OnProgress,
) -> tuple[list[LoopHealth], dict[str, LoopFigures]]:
    healths, figures = [], {}
    for recording, health in assessed(recordings, workers_for(count)):
        healths.append(health)
        if request.report and (drawn := figures_of(recording, health, clock)):
            figures[health.loop] = drawn
        on_progress("Assessing", len(healths), count)
    return healths, figures


def _face_of(clock: Clock, first: LoopRecording) -> ClockFace:
    start = EPOCH + timedelta(seconds=float(first.time_s[0]) if len(first.time_s) else 0)
    zone = clock.zone.tzname(start) if clock.zone else ""
    return ClockFace(clock.is_dated, not clock.other_readings_s, zone or "")


def _name_and_source(files: Sequence[ExportFile]) -> tuple[str, str]:
    """Returns a report's title, and where its data came from."""
    first = files[0]
    if _is_a_site(first):
        return first.path.stem, f"What the service of {first.path.name} has recorded"
    if first.label:
        return "data", "Given from Python"
    if len(files) == 1:
        return first.path.stem, first.path.name
    folders = {each.path.absolute().parent.name for each in files}
    name = folders.pop() if len(folders) == 1 else counted(len(files), "file")
    return name, listed(each.path.name for each in files)
