"""Gathers what the report of an analysis shows."""

import hashlib
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path

import numpy as np

from agent.analysis.analysis import Analysis
from agent.analysis.wording import facts_of
from agent.core.results import Result
from agent.presentation.rules import RuleSettings
from agent.report.data import Fitted, ReportData
from agent.report.goal_marks import for_the_goal


def report_data_of(analysis: Analysis, result: Result, file: Path, has_units: bool) -> ReportData:
    """Returns the data for an analysis's report, which shows the analysis's own fits."""
    assert result.recording
    fits = analysis.conclusion.fits if analysis.conclusion else []
    others = (RuleSettings(x.rule, x.settings, x.predicted) for x in analysis.other_rules())
    return ReportData(
        result,
        analysis.trend,
        analysis.scan_s,
        analysis.loop if has_units else None,
        phases=list(phases_of(result)),
        fitted=[Fitted(*map(np.array, astuple(fit.identified.fitted_pv))) for fit in fits],
        other_rules=[for_the_goal(each, result, analysis.loop) for each in others],
        facts=[("File", identified(file)), *facts_of(result.recording, result.old.settings)],
    )


def identified(file: Path) -> str:
    """Returns the file's name and hash, since a signature is for this very file."""
    if not file.is_file():
        return file.name
    with file.open("rb") as opened:
        return f"{file.name}, SHA-256 {hashlib.file_digest(opened, 'sha256').hexdigest()}"


def phases_of(result: Result) -> Iterator[tuple[float, str]]:
    """Yields the start and the label of each stretch of a recording."""
    assert result.recording
    parts = result.recording.parts
    starts_s = [*(part.start_s for part in parts[1:]), result.recording.duration_s]
    for number, (part, next_s) in enumerate(zip(parts, starts_s, strict=False), start=1):
        yield part.start_s, f"Segment {number}: {'used' if part.used else 'tried, and not used'}"
        if part.end_s < next_s:
            yield part.end_s, "Not fitted"
