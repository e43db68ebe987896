"""Assesses the loops of an export or of a site's own record, for any front end."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.monitoring.findings import LoopHealth, Ranking
from agent.monitoring.ranking import rank
from agent.monitoring.recording import LoopRecording
from agent.service.assessment_workers import assessed, workers_for
from agent.service.exported import Period, exported_recordings
from agent.trends.loops.reader import ExportFile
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


@dataclass(frozen=True)
class Assessment:
    """Holds the ranked loops, and what is known of where they came from."""

    ranking: Ranking
    notes: Sequence[str]

    def as_json(self) -> dict[str, object]:
        return self.ranking.as_json() | {"notes": list(self.notes)}


def assess(request: AssessmentRequest, on_progress: OnProgress = lambda *_: None) -> Assessment:
    """Ranks the loops worst first. Raises `FileError` or `Stop` only if there is none."""
    from_s, to_s = request.period
    if from_s is not None and to_s is not None and from_s >= to_s:
        seen = f"{Option('from_s')} is not before {Option('to_s')}."
        raise Stop(Reason.BAD_USAGE, seen, "Give both in seconds from the first row.")
    export = exported_recordings(
        request.files,
        request.hints,
        request.site,
        request.period,
        lambda done: on_progress("Reading", done, len(request.files)),
    )
    healths = _healths(export.recordings, len(export.recordings), on_progress)
    return Assessment(rank([*healths, *export.unknown]), export.notes)


def _healths(
    recordings: Iterable[LoopRecording], count: int, on_progress: OnProgress
) -> list[LoopHealth]:
    healths: list[LoopHealth] = []
    for _, health in assessed(recordings, workers_for(count)):
        healths.append(health)
        on_progress("Assessing", len(healths), count)
    return healths
