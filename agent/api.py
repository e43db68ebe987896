"""Offers Bumpless to Python programs and notebooks. These are its only public names.

Options are the commands' flags with underscores, and results are the dicts that the commands
print as JSON. A refusal or an unreadable file is a result, with its `reason`. A mistake in the
call itself raises TypeError or ValueError. See docs/reference/python-api.md.
"""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Unpack

import structlog
from structlog.typing import EventDict

from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Action, Option
from agent.core.results import Result
from agent.core.valve import VALVE_TEST
from agent.presentation.wording import worded, worded_throughout
from agent.report.stored import of_a_simulation
from agent.runtime.runner import Runner
from agent.service import assessment
from agent.service import options as _options
from agent.service.exported import NoLoops
from agent.service.model_design import design_for, model_from
from agent.service.options import checked, choices_in
from agent.service.recordings import (
    BlockDescription,
    NamedColumns,
    TrendSource,
    analyse,
    as_trend_file,
)
from agent.service.run_files import RunFiles
from agent.service.saved_recordings import analyse_and_save
from agent.simulation.rehearsal import Simulator, rehearse_on
from agent.site.toml_file import FileError
from agent.store.audit import Actor
from agent.store.database import Database, StoreError
from agent.trends.loops.reader import ExportFile, files_in
from agent.trends.trend import Hints

__all__ = ["Simulator", "analyze", "assess", "design", "rehearse"]

_Source = str | os.PathLike[str] | NamedColumns


def analyze(source: _Source, **options: Unpack[_options.AnalyzeOptions]) -> dict[str, Any]:
    """Fits a process model to a recording and proposes settings, or says why it cannot.

    `source` is the path of a trend file, or a mapping or DataFrame with the columns `time_s`,
    `pv`, `op` and perhaps `sp`. Options include `goal`, `controller`, `ms`, `rule`, `profile`,
    `pv_range`, `site`, `from_s`, `to_s` and `report`. With `site`, `save=True` stores the
    proposal as a run that can be applied, and the result has its id as `run`.
    """
    given = checked(_options.AnalyzeOptions, options)
    try:
        with _as_a_library(), _trend_source(source, given) as trend_source:
            files, block = _files(given), _block(given)
            files.check(*filter(None, (trend_source.path, block.site)))
            request = choices_in(given).request()
            if given.get("save"):
                actor = replace(Actor.at_the_command_line(), via="Python")
                analysed = analyse_and_save(trend_source, block, request, actor, files.comment)
                files = files.after_the_comment_is_stored() if analysed.result.run else files
            else:
                analysed = analyse(trend_source, block, request)
            files.try_to_save(analysed.report_data, _in_python)
    except FileError as error:
        return _as_dict(Result(reason=Reason.BAD_FILE, message=str(error)))
    except StoreError as error:
        return _as_dict(Result(reason=Reason.STORE_FAILED, message=f"{error}. {error.remedy}"))
    return _as_dict(analysed.result)


def assess(
    source: _Source | Iterable[str | os.PathLike[str]], **options: Unpack[_options.AssessOptions]
) -> dict[str, Any]:
    """Ranks loops by their health, worst first, each with its findings and the next step.

    `source` is the path of an export or of a folder, a list of such paths, or the path of a site
    file for what its service has recorded. Or it is a mapping or DataFrame: of one loop, with the
    columns `time_s`, `pv`, `op` and perhaps `sp` and `mode`; of many, with columns such as
    `FIC101.PV`; or of a mapping for each loop's name. Options include `loop`, `site`, `from_s`,
    `to_s` and `report`, and those for reading a file.
    """
    given = checked(_options.AssessOptions, options)
    site, report, hints = given.get("site"), given.get("report"), _hints(given)
    is_in_memory = hasattr(source, "keys")
    try:
        with _as_a_library(), _export_files(source) as files:
            request = assessment.AssessmentRequest(
                files,
                replace(hints, decimal="point") if is_in_memory else hints,
                Path(site) if site else None,
                (given.get("from_s"), given.get("to_s")),
                Path(report) if report else None,
            )
            assessed = assessment.assess(request)
            assessed.save_report(_in_python)
    except FileError as error:
        if is_in_memory and isinstance(error, NoLoops):
            raise ValueError(worded(str(error), _in_python)) from None
        return _as_dict(Result(reason=Reason.BAD_FILE, message=str(error)))
    except StoreError as error:
        return _as_dict(Result(reason=Reason.STORE_FAILED, message=f"{error}. {error.remedy}"))
    return dict(worded_throughout(assessed.as_json(), _in_python))


def design(
    num: Sequence[float],
    den: Sequence[float],
    delay_s: float,
    **options: Unpack[_options.DesignOptions],
) -> dict[str, Any]:
    """Designs settings for the process `num(s) / den(s) * exp(-delay_s s)`, with predictions.

    Coefficients come highest power first, with time in seconds and the gain in PV units for each
    output unit. Options include `goal`, `controller`, `ms`, `rule`, `profile`, `pv_range`,
    `scan` (the block's scan time) and `noise_sd` (of PV).
    """
    given, model = checked(_options.DesignOptions, options), model_from(num, den, delay_s)
    try:
        with _as_a_library():
            request, noise_sd = choices_in(given).request(), given.get("noise_sd", 0.0)
            return _as_dict(design_for(model, request, _block(given), given.get("loop"), noise_sd))
    except FileError as error:
        return _as_dict(Result(reason=Reason.BAD_FILE, message=str(error)))


def rehearse(
    plc: Simulator, loop: Mapping[str, object], **options: Unpack[_options.TuneOptions]
) -> dict[str, Any]:
    """Runs a whole test of the real runner on your own simulator, on virtual time.

    `plc.scan()` is called every `plc.scan_s`, and reads and writes go to `plc.tags`. `loop` is a
    loop's table of the site file, without `connection` and `tags`. Options include `method`,
    `rule`, `controller`, `ms`, `detune`, `apply`, `verify` and `report`. With
    `method="valve-test"` it measures the valve instead. Nothing is stored.
    """
    given = checked(_options.TuneOptions, options)
    verify, allow_high_ms = given.get("verify", False), given.get("allow_high_ms", False)
    if (verify or allow_high_ms) and not given.get("apply"):
        raise ValueError("verify and allow_high_ms need apply=True.")
    is_of_the_valve = given.get("method") == VALVE_TEST
    if is_of_the_valve and (
        others := given.keys() - {"method", *_options.FileOptions.__annotations__}
    ):
        raise ValueError(
            f"A valve test proposes no settings. Leave out {', '.join(sorted(others))}."
        )

    async def job(runner: Runner) -> Result:
        if is_of_the_valve:
            return await runner.valve_test()
        result = await runner.tune(request)
        if given.get("apply") and result.run and result.outcome is Outcome.PROPOSED:
            return await runner.apply(result.run, verify=verify, allow_high_ms=allow_high_ms)
        return result

    def save_files(database: Database, result: Result) -> None:
        facts = [("Simulator", type(plc).__name__)]
        files.try_to_save(lambda: of_a_simulation(database, result, facts), _in_python)

    with _as_a_library():
        method = None if is_of_the_valve else given.get("method")
        request, files = choices_in(given, method).request(), _files(given)
        files.check()
        return _as_dict(rehearse_on(plc, loop, job, save_files))


def _files(given: _options.FileOptions) -> RunFiles:
    report, csv, comment = given.get("report"), given.get("csv"), given.get("comment")
    return RunFiles(Path(report) if report else None, Path(csv) if csv else None, comment)


def _block(given: _options.BlockOptions) -> BlockDescription:
    site, profile = given.get("site"), given.get("profile")
    return BlockDescription(
        Path(site) if site else None,
        str(profile) if profile else None,
        given.get("pv_range"),
        given.get("op_range"),
        given.get("scan"),
    )


def _hints(given: Mapping[str, Any]) -> Hints:
    return Hints(**{key: given.get("dt" if key == "dt_s" else key) for key in asdict(Hints())})


@contextmanager
def _export_files(source: Any) -> Iterator[list[ExportFile]]:
    """Yields the files that a source names, or temporary ones that hold its columns."""
    if hasattr(source, "keys"):
        is_nested = isinstance(source, Mapping) and all(
            hasattr(e, "items") for e in source.values()
        )
        # A pandas Series has items too, but only one dimension.
        is_nested = (
            is_nested and source and all(getattr(e, "ndim", 2) == 2 for e in source.values())
        )
        with ExitStack() as stack:
            yield [
                ExportFile(stack.enter_context(as_trend_file(columns, blanks_nan=True)), str(name))
                for name, columns in (source if is_nested else {"data": source}).items()
            ]
        return
    is_many = isinstance(source, Iterable) and not isinstance(source, str)
    paths = list(source) if is_many else [source]
    if not all(isinstance(each, str | os.PathLike) for each in paths):
        raise TypeError(f"source must be paths, a mapping or a DataFrame, not {type(source)}.")
    if not paths:
        raise ValueError("source names no file.")
    yield [ExportFile(path) for path in files_in(map(Path, paths))]


@contextmanager
def _trend_source(source: _Source, given: _options.ReadingOptions) -> Iterator[TrendSource]:
    """Yields the recording as a file. Columns that cannot be read are the caller's mistake."""
    hints = _hints(given)
    part = given.get("from_s"), given.get("to_s"), given.get("op_before")
    if isinstance(source, str | os.PathLike):
        yield TrendSource(Path(source), hints, *part)
        return
    if not hasattr(source, "keys"):
        raise TypeError(f"source must be a path, a mapping or a DataFrame, not {type(source)}.")
    with as_trend_file(source) as path:
        try:
            yield TrendSource(path, replace(hints, decimal="point"), *part)
        except FileError as error:
            if str(path) not in str(error):
                raise
            problem = str(error).replace(f"{path}:", "The source")
            raise ValueError(worded(problem, _in_python)) from None


def _as_dict(result: Result) -> dict[str, Any]:
    return dict(worded_throughout(result.as_json(), _in_python))


def _in_python(remedy: Option | Action) -> str:
    """Words a remedy as a keyword argument, or as the command that does it."""
    if not isinstance(remedy, Option):
        return f"`bumpless {remedy.name}`"
    if remedy.value is None:
        return f"`{remedy.name}`"
    text = str(remedy.value).strip('"')
    words = text.split()
    if all(word.lstrip("-").replace(".", "", 1).isdigit() for word in words):
        return f"{remedy.name}={words[0] if len(words) == 1 else '(' + ', '.join(words) + ')'}"
    return f"{remedy.name}={text!r}"


@contextmanager
def _as_a_library() -> Iterator[None]:
    """Raises ValueError for bad usage, and logs through `logging` in place of standard output."""
    is_unset = not structlog.is_configured()
    if is_unset:
        structlog.configure(
            processors=[_as_text], logger_factory=lambda *_: logging.getLogger("bumpless")
        )
    try:
        yield
    except Stop as stop:
        raise ValueError(worded(str(stop).strip(), _in_python)) from None
    finally:
        if is_unset:
            structlog.reset_defaults()


def _as_text(_logger: object, _level: str, event: EventDict) -> str:
    details = (f"{key}={value}" for key, value in event.items() if key != "event")
    return worded(" ".join((str(event["event"]), *details)), _in_python)
