"""The files that a command leaves behind: the report, and the samples as CSV."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import structlog

from agent.cli import output
from agent.core.reasons import Reason, Stop

if TYPE_CHECKING:
    from agent.report.data import ReportData


_NEVER_REPLACED = (".toml", ".sqlite3")

_log = structlog.get_logger()


@dataclass(frozen=True)
class Documents:
    report: Path | None = None
    csv: Path | None = None

    def check(self, *inputs: Path) -> None:
        """Before the work, so that no plant is tested for a report that cannot be kept."""
        if self.report and self.csv and _are_the_same(self.report, self.csv):
            seen = f"The report and the samples would both go to {self.csv}."
            raise Stop(Reason.BAD_USAGE, seen, "Give each a file of its own.")
        for path in filter(None, (self.report, self.csv)):
            if problem := _problem_with(path, inputs):
                raise _cannot_write(path, problem)

    def write(self, report_data: Callable[[], "ReportData"], *, aloud: bool = False) -> None:
        """Never raises: the run's own result and exit status count for more.

        It says where the files are in the log, or with `aloud` on standard output.
        """
        if not (self.report or self.csv):
            return
        try:
            made = report_data()
        except (Exception, KeyboardInterrupt) as error:
            _log.error("No report or samples were written", cause=_cause(error))
            return
        for what, path, save in self._wanted():
            try:
                save(path, made)
            except (Exception, KeyboardInterrupt) as error:
                _log.error(f"{what} not written", file=str(path), cause=_cause(error))
            else:
                _tell(f"{what}: {path}", aloud)

    def write_or_stop(self, report_data: "ReportData", *, aloud: bool) -> None:
        """For a command that has nothing else to do."""
        for what, path, save in self._wanted():
            try:
                save(path, report_data)
            except OSError as error:
                raise _cannot_write(path, _cause(error)) from error
            _tell(f"{what}: {path}", aloud)

    def _wanted(self) -> Iterator[tuple[str, Path, Callable[[Path, "ReportData"], None]]]:
        if self.report:
            yield "Report", self.report, save_report
        if self.csv:
            yield "Samples", self.csv, save_samples


def save_report(path: Path, report_data: "ReportData") -> None:
    from agent.report.page import html_of

    html = html_of(report_data)
    with _replacing(path) as draft:
        # A file name that is no valid Unicode can reach the page through its facts.
        draft.write_bytes(html.encode(errors="replace"))


def save_samples(path: Path, report_data: "ReportData") -> None:
    from agent.trends.export import write_csv

    if report_data.trend is None:
        raise Stop(Reason.BAD_USAGE, "The run has no samples.", "Leave out --csv.")
    with _replacing(path) as draft:
        write_csv(draft, report_data.trend, report_data.phases)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Gives a draft, which takes the file's place only once it is whole."""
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


def _tell(text: str, aloud: bool) -> None:
    if aloud:
        output.say(text)
    else:
        _log.info(text)
