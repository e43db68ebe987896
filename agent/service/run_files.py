"""Writes the files that a run leaves behind: its HTML report, and its samples as CSV.

A file that cannot be written, the command's own input, and names in .toml or .sqlite3 are refused
before the test. A report that fails after a run changes neither its result nor the exit status.
"""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import structlog

from agent.core.comments import Comment, comment_text
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.presentation.wording import Wording, plainly
from agent.store.audit import Actor
from agent.store.database import timestamp

if TYPE_CHECKING:
    from agent.report.data import ReportData

_NEVER_REPLACED = (".toml", ".sqlite3")

_log = structlog.get_logger()


class SavedFile(NamedTuple):
    """Names a file of a run, and what it holds."""

    content: Literal["Report", "Samples"]
    path: Path


@dataclass(frozen=True)
class RunFiles:
    """Holds the files that were asked for. Each replaces an older one only once it is whole."""

    report: Path | None = None
    csv: Path | None = None
    comment: str | None = None
    """The engineer's comment for the report, as long as no store has taken it."""

    def check(self, *inputs: Path) -> None:
        """Raises Stop if a file could not be written, so that no plant is tested in vain."""
        if self.comment is not None:
            comment_text(self.comment)
        if self.report and self.csv and _are_the_same(self.report, self.csv):
            seen = f"The report and the samples would both go to {self.csv}."
            raise Stop(Reason.BAD_USAGE, seen, "Give each a file of its own.")
        for path in filter(None, (self.report, self.csv)):
            if problem := _problem_with(path, inputs):
                raise _cannot_write(path, problem)

    def after_the_comment_is_stored(self) -> Self:
        """Returns the files of an analysis, whose report does not come from the store."""
        return self if self.report else replace(self, comment=None)

    def save(self, report_data: "ReportData", wording: Wording = plainly) -> list[SavedFile]:
        """Writes the files and returns them. Raises Stop if one cannot be written."""
        if self.csv and report_data.trend is None:
            seen = f"Run {report_data.result.run} has no samples to export."
            raise Stop(
                Reason.BAD_USAGE,
                f"{seen} {report_data.why_no_trend}",
                f"Leave out {Option('csv')}.",
            )
        for file in self._wanted():
            try:
                _save(file, self._with_the_comment(report_data), wording)
            except OSError as error:
                raise _cannot_write(file.path, _cause(error)) from error
        return self._wanted()

    def try_to_save(
        self, report_data: Callable[[], "ReportData"], wording: Wording = plainly
    ) -> list[SavedFile]:
        """Writes what it can after a run, and returns those files. It logs a failure."""
        if self.comment and not self.report:
            _log.warning(
                f"The comment is not kept: no store has it, so it needs {Option('report')}"
            )
        if not self._wanted():
            return []
        try:
            made = self._with_the_comment(report_data())
        except (Exception, KeyboardInterrupt) as error:
            _log.error("No report or samples were written", cause=_cause(error))
            return []
        saved = []
        for file in self._wanted():
            try:
                _save(file, made, wording)
            except (Exception, KeyboardInterrupt) as error:
                _log.error(f"{file.content} not written", file=str(file.path), cause=_cause(error))
            else:
                saved.append(file)
        return saved

    def _with_the_comment(self, report_data: "ReportData") -> "ReportData":
        if self.comment is None:
            return report_data
        comment = Comment(comment_text(self.comment), Actor.at_the_command_line().who, timestamp())
        return replace(report_data, comments=[*report_data.comments, comment])

    def _wanted(self) -> list[SavedFile]:
        report = [SavedFile("Report", self.report)] if self.report else []
        return report + ([SavedFile("Samples", self.csv)] if self.csv else [])


def save_page(path: Path, html: str) -> None:
    """Writes a report that is of no run. Raises Stop if it cannot."""
    try:
        with _replacing(path) as draft:
            draft.write_bytes(html.encode(errors="replace"))
    except OSError as error:
        raise _cannot_write(path, _cause(error)) from error


def _save(file: SavedFile, report_data: "ReportData", wording: Wording) -> None:
    if file.content == "Report":
        _save_report(file.path, report_data, wording)
    else:
        _save_samples(file.path, report_data)


def _save_report(path: Path, report_data: "ReportData", wording: Wording) -> None:
    from agent.report.page import html_of  # It loads matplotlib, which few commands need.

    html = html_of(report_data, wording)
    with _replacing(path) as draft:
        # A file name that is no valid Unicode can reach the page through its facts.
        draft.write_bytes(html.encode(errors="replace"))


def _save_samples(path: Path, report_data: "ReportData") -> None:
    from agent.trends.export import write_csv

    if report_data.trend is None:
        raise Stop(Reason.BAD_USAGE, "The run has no samples.", f"Leave out {Option('csv')}.")
    with _replacing(path) as draft:
        write_csv(draft, report_data.trend, report_data.phases)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yields a draft, which takes the file's place only once it is whole."""
    target = path.resolve()
    draft = _draft_beside(target)
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".bumpless-{secrets.token_hex(4)}.tmp")


def _cannot_write(path: Path, problem: str) -> Stop:
    return Stop(Reason.BAD_USAGE, f"Cannot write {path}: {problem}.", "Name another file.")


def _problem_with(path: Path, inputs: tuple[Path, ...]) -> str | None:
    try:
        if any(_are_the_same(path, each) for each in inputs):
            return "this command reads that file"
        if path.resolve().suffix.lower().startswith(_NEVER_REPLACED):
            return "that is the name of a site file, a profile or a store"
        if path.exists() and not path.is_file():
            return "it is a folder" if path.is_dir() else "it is no ordinary file"
        if path.exists() and not os.access(path, os.W_OK):
            return "it is read-only"
        if not path.resolve().parent.is_dir():
            return f"there is no folder {path.parent}"
        draft = _draft_beside(path.resolve())
        draft.touch()
        draft.unlink()
    except (OSError, RuntimeError) as error:  # The latter is for a circle of links.
        return _cause(error)
    return None


def _are_the_same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        return one.samefile(other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return error.seen if isinstance(error, Stop) else str(error) or type(error).__name__
