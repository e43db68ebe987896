"""`bumpless analyze`: reads a recording, and shows what it says."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

from agent.analysis.analysis import Analysis
from agent.analysis.edits import between, with_the_output_before
from agent.analysis.observations import facts_of
from agent.analysis.target import Span, Target
from agent.cli import output
from agent.cli.documents import Documents
from agent.core.reasons import Reason, Stop
from agent.core.request import Choices
from agent.core.results import Result
from agent.report.of_analysis import report_data_of
from agent.site.loader import SiteFile
from agent.site.profile_files import profile_named
from agent.site.toml_file import FileError
from agent.trends.reader import read_trend
from agent.trends.trend import Hints, Trend

_ROLES = {"time": "time", "sp": "SP", "pv": "PV", "op": "output"}


@dataclass(frozen=True)
class TrendSource:
    path: Path
    hints: Hints
    from_s: float | None = None
    to_s: float | None = None
    op_before: float | None = None

    def read(self) -> Trend:
        trend = between(read_trend(self.path, self.hints), self.from_s, self.to_s)
        return trend if self.op_before is None else with_the_output_before(trend, self.op_before)


@dataclass(frozen=True)
class BlockOptions:
    """The flags that tell of the controller."""

    site: Path | None = None
    profile: str | None = None
    pv_range: Span | None = None
    op_range: Span | None = None
    scan_s: float | None = None

    def target(self, loop: str | None) -> tuple[Target, str | None]:
        """Also the loop's name in the site file."""
        if self.site is None:
            try:
                profile = profile_named(self.profile) if self.profile is not None else None
            except ValueError as error:
                raise Stop(Reason.BAD_USAGE, f"--profile {error}.", "") from error
            return Target(None, profile, self.pv_range, self.op_range, self.scan_s), None
        if self.profile or self.pv_range or self.op_range:
            seen = "--site already tells the profile and the ranges."
            raise Stop(Reason.BAD_USAGE, seen, "Leave out --profile, --pv-range and --op-range.")
        site = SiteFile.load(self.site)
        if loop is None and len(site.site.loops) > 1:
            seen = f"There are several loops in {self.site}: {', '.join(site.site.loops)}."
            raise Stop(Reason.BAD_USAGE, seen, "Pick one with --loop.")
        name = loop or next(iter(site.site.loops))
        return Target(site.loop(name), scan_s=self.scan_s), name


@output.with_clear_errors
def run_analyze(
    source: TrendSource,
    block: BlockOptions,
    choices: Choices,
    documents: Documents,
    *,
    as_json: bool,
) -> int:
    request = choices.request()
    target, name = block.target(source.hints.loop)
    target.check()
    documents.check(*filter(None, (source.path, block.site)))
    trend = _read_for_a_site(source) if name else source.read()
    analysis = Analysis(trend, name or trend.name or source.path.stem, request, target)
    result = analysis.result()
    if name and trend.name and trend.name.casefold() != name.casefold():
        result = result.warned(
            f"The file's columns are named for {trend.name}, and the profile and the ranges are "
            f"those of {name}. Check that it is the same loop."
        )
    if not as_json:
        _show_the_recording(result)
    status = output.report(result, as_json, "" if as_json else _next_step(result, target))
    report_data = functools.partial(report_data_of, analysis, result, source.path, target.has_units)
    documents.write(report_data, aloud=not as_json)
    return status


def _read_for_a_site(source: TrendSource) -> Trend:
    """A file of one loop need not name it as the site file does."""
    try:
        return source.read()
    except (FileError, Stop) as error:
        try:
            return replace(source, hints=replace(source.hints, loop=None)).read()
        except (FileError, Stop):
            raise error from None


def _show_the_recording(result: Result) -> None:
    recording = result.recording
    assert recording
    taken = (
        f"{word} = {recording.columns[role]}"
        for role, word in _ROLES.items()
        if role in recording.columns
    )
    output.say(f"Columns: {', '.join(taken)}.")
    for note in recording.notes:
        output.say(f"Note: {note}")
    for label, text in facts_of(recording, result.old_settings):
        output.say(f"{label}: {text}")
    output.say("")


def _next_step(result: Result, target: Target) -> str:
    if result.settings and not target.has_units:
        return (
            "Kc is in output units per PV unit, in the ideal form. --profile NAME converts it for "
            "your block; `bumpless profiles` lists the names."
        )
    return ""
