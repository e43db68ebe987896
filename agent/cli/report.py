"""`bumpless report`. It reads the store, and connects to nothing."""

from contextlib import closing
from pathlib import Path

from agent.cli import output
from agent.cli.documents import Documents
from agent.core.reasons import Reason, Stop
from agent.report.data import ReportData
from agent.report.names import file_stem
from agent.report.stored import report_data_of
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError, read_tables
from agent.store.database import Database


@output.with_clear_errors
def run_report(path: Path, run_id: str, wanted: Documents, *, as_json: bool) -> int:
    site = _site(path)
    report_data = _report_data(site, run_id)
    result = report_data.result
    report = wanted.report or Path(f"{file_stem(result.loop, result.run)}.html")
    documents = Documents(report, wanted.csv)
    documents.check(path)
    if documents.csv and report_data.trend is None:
        seen = f"Run {run_id} has no samples to export. {report_data.why_no_trend}"
        raise Stop(Reason.BAD_USAGE, seen, "Leave out --csv.")
    documents.write_or_stop(report_data, aloud=not as_json)
    if as_json:
        files = {"report": str(report), "csv": documents.csv and str(documents.csv)}
        output.print_json({"format": 1, "run": result.run, "loop": result.loop, **files})
    return output.OK


def _site(path: Path) -> SiteFile:
    """A run outlives its loop, even if that was the file's last."""
    try:
        return SiteFile.load(path)
    except FileError:
        if read_tables(path).get("loops"):
            raise
        return SiteFile.load_without_loops(path)


def _report_data(site: SiteFile, run_id: str) -> ReportData:
    if Database.exists_in(site.state_dir):
        with closing(Database(site.state_dir)) as database:
            if report_data := report_data_of(database, run_id, site.site):
                return report_data
    remedy = f"`bumpless history {site.path}` lists the runs."
    raise Stop(Reason.BAD_USAGE, f"There is no run {run_id}.", remedy)
