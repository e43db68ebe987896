"""Gathers the data for a run's report from a site's store. It connects to nothing."""

from contextlib import closing
from pathlib import Path

from agent.core.results import Result
from agent.report.data import ReportData
from agent.report.names import file_stem
from agent.report.stored import report_data_after, report_data_of
from agent.service.queries import no_such_run
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError, read_tables
from agent.store.database import Database


def site_for_reports(path: Path) -> SiteFile:
    """Loads a site file that may have lost its last loop, since a run outlives its loop."""
    try:
        return SiteFile.load(path)
    except FileError:
        if read_tables(path).get("loops"):
            raise
        return SiteFile.load_without_loops(path)


def stored_report(site: SiteFile, run_id: str) -> ReportData:
    """Returns the data of a stored run. Raises Stop if there is no such run."""
    if Database.exists_in(site.state_dir):
        with closing(Database(site.state_dir)) as database:
            if report_data := report_data_of(database, run_id, site.site):
                return report_data
    raise no_such_run(site, run_id)


def report_after(site: SiteFile, result: Result) -> ReportData:
    """Returns the data of the job that has just given this result, stored or not."""
    with closing(Database(site.state_dir)) as database:
        return report_data_after(database, result, site.site)


def default_report_name(result: Result) -> Path:
    return Path(f"{file_stem(result.loop, result.run)}.html")
