"""Reads a recording and analyses it, for any front end."""

import csv
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from agent.analysis.analysis import Analysis
from agent.analysis.edits import between, with_the_output_before
from agent.analysis.target import Span, Target
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Request
from agent.core.results import Result
from agent.report.data import ReportData
from agent.report.of_analysis import report_data_of
from agent.site.loader import SiteFile
from agent.site.profile_files import profile_named
from agent.site.schema import Loop
from agent.site.toml_file import FileError
from agent.trends.reader import read_trend
from agent.trends.trend import Hints, Trend

_CELLS_AT_A_TIME = 100_000


class NamedColumns(Protocol):
    """Gives columns by name, as a dict of arrays and a pandas DataFrame do."""

    def keys(self) -> Iterable[Any]: ...

    def __getitem__(self, name: Any, /) -> Any: ...


@dataclass(frozen=True)
class TrendSource:
    """Names a trend file, how to read it, and the part of it to take."""

    path: Path
    hints: Hints
    from_s: float | None = None
    to_s: float | None = None
    op_before: float | None = None

    def read(self) -> Trend:
        trend = between(read_trend(self.path, self.hints), self.from_s, self.to_s)
        return trend if self.op_before is None else with_the_output_before(trend, self.op_before)


@dataclass(frozen=True)
class BlockDescription:
    """Holds what the user has said of the block: its site file, or its profile and ranges."""

    site: Path | None = None
    profile: str | None = None
    pv_range: Span | None = None
    op_range: Span | None = None
    scan_s: float | None = None

    def target(self, loop: str | None) -> tuple[Target, str | None]:
        """Returns the block that settings are for, and its loop's name in any site file."""
        if self.site is None:
            try:
                profile = profile_named(self.profile) if self.profile is not None else None
            except ValueError as error:
                raise Stop(Reason.BAD_USAGE, f"{Option('profile')} {error}.", "") from error
            target = Target(None, profile, self.pv_range, self.op_range, self.scan_s)
            target.check()
            return target, None
        if self.profile or self.pv_range or self.op_range:
            raise Stop(
                Reason.BAD_USAGE,
                f"{Option('site')} already tells the profile and the ranges.",
                f"Leave out {Option('profile')}, {Option('pv_range')} and {Option('op_range')}.",
            )
        site = SiteFile.load(self.site)
        if loop is None and len(site.site.loops) > 1:
            seen = f"There are several loops in {self.site}: {', '.join(site.site.loops)}."
            raise Stop(Reason.BAD_USAGE, seen, f"Pick one with {Option('loop')}.")
        name = loop or next(iter(site.site.loops))
        return Target(site.loop(name), scan_s=self.scan_s), name


@dataclass(frozen=True)
class AnalysedRecording:
    """Holds the result of an analysis, and what its report needs."""

    result: Result
    loop: Loop | None
    """The block that the settings are for, if the user has described it."""
    _analysis: Analysis
    _path: Path

    @property
    def trend(self) -> Trend:
        return self._analysis.trend

    def warned(self, *warnings: str) -> "AnalysedRecording":
        """Adds warnings about the recording, which thus stay with every retune of it."""
        result = self.result.warned(*warnings)
        if measured := result.measurement:
            measured = replace(measured, warnings=(*measured.warnings, *warnings))
        return replace(self, result=replace(result, measurement=measured))

    def report_data(self) -> ReportData:
        return report_data_of(self._analysis, self.result, self._path, self.loop is not None)


def analyse(source: TrendSource, block: BlockDescription, request: Request) -> AnalysedRecording:
    """Proposes settings from a recording, or says why not. Raises only for bad input."""
    target, name = block.target(source.hints.loop)
    trend = _read_for_a_site(source) if name else source.read()
    analysis = Analysis(trend, name or trend.name or source.path.stem, request, target)
    loop = analysis.loop if target.has_units else None
    analysed = AnalysedRecording(analysis.result(), loop, analysis, source.path)
    if name and trend.name and trend.name.casefold() != name.casefold():
        return analysed.warned(
            f"The file's columns are named for {trend.name}, and the profile and the ranges are "
            f"those of {name}. Check that it is the same loop."
        )
    return analysed


def _read_for_a_site(source: TrendSource) -> Trend:
    """Reads the site file's loop, which a file of one loop need not call by the same name."""
    try:
        return source.read()
    except (FileError, Stop) as error:
        try:
            return replace(source, hints=replace(source.hints, loop=None)).read()
        except (FileError, Stop):
            raise error from None


@contextmanager
def as_trend_file(columns: NamedColumns, *, blanks_nan: bool = False) -> Iterator[Path]:
    """Yields the columns as a temporary CSV file, so that they pass all of the reader's checks.

    With `blanks_nan`, NaN is an empty cell, as where pandas has put tags side by side.
    Raises ValueError unless they are sequences of one length.
    """
    index = getattr(columns, "index", None)
    holds_times = getattr(getattr(index, "dtype", None), "kind", "") in ("m", "M")
    if (holds_times or getattr(index, "name", None)) and hasattr(columns, "reset_index"):
        columns = columns.reset_index()  # A DataFrame often has its times there.
    names = list(columns.keys())
    arrays = [np.asarray(columns[name]) for name in names]
    if len({each.shape for each in arrays}) != 1 or arrays[0].ndim != 1:
        shapes = ", ".join(f"{name} {each.shape}" for name, each in zip(names, arrays, strict=True))
        raise ValueError(
            f"Give time_s, pv and op as sequences of one length. Got: {shapes or '{}'}"
        )
    with tempfile.TemporaryDirectory(prefix="bumpless-") as folder:
        path = Path(folder, "data")
        with path.open("w", encoding="utf-8", newline="") as file:
            writer, size = csv.writer(file), _CELLS_AT_A_TIME // len(names) + 1
            writer.writerow(map(_header, names, arrays))
            for start in range(0, len(arrays[0]), size):
                cells = (_cells(each[start : start + size], blanks_nan) for each in arrays)
                writer.writerows(zip(*cells, strict=True))
        yield path


def _header(name: object, column: np.ndarray[Any, Any]) -> str:
    """Joins the levels of a DataFrame's column, and says so where it holds elapsed time."""
    header = ".".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)
    return "time_s" if header == "index" and column.dtype.kind == "m" else header


def _cells(column: np.ndarray[Any, Any], blanks_nan: bool) -> list[object]:
    if column.dtype.kind == "m":
        column = column / np.timedelta64(1, "s")
    elif column.dtype.kind == "M":
        column = column.astype("datetime64[us]")
    if blanks_nan and column.dtype.kind in "fO":
        column = np.where(column != column, None, column)  # type: ignore[call-overload]
    return list(column.tolist())
