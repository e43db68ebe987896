"""Writes a command's report and samples, and says where they are."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import structlog

from agent.cli import output
from agent.cli.wording import as_typed
from agent.core.reasons import Stop
from agent.service.comments import add_comment
from agent.service.run_files import RunFiles, SavedFile
from agent.site.loader import SiteFile
from agent.store.audit import Actor
from agent.store.database import StoreError

if TYPE_CHECKING:
    from agent.report.data import ReportData

_log = structlog.get_logger()


class Documents(RunFiles):
    """Holds the files of `--report` and `--csv`, whose remedies are worded as they are typed."""

    def with_the_comment_stored(self, site: SiteFile, run_id: str | None) -> "Documents":
        """Hands any comment to the store. If that fails, it stays here for the report."""
        if self.comment is None or run_id is None:
            return self
        try:
            add_comment(site, run_id, Actor.at_the_command_line(), self.comment)
        except (Stop, StoreError) as error:
            _log.error("The comment was not stored", cause=str(error))
            return self
        return replace(self, comment=None)

    def write(self, report_data: Callable[[], "ReportData"], *, aloud: bool = False) -> None:
        """Writes the files and names them. It never raises: the run's exit status comes first."""
        announce(self.try_to_save(report_data, as_typed), aloud=aloud)


def announce(files: Iterable[SavedFile], *, aloud: bool) -> None:
    """Says where the files are: in the log, or with `aloud` on standard output."""
    for content, path in files:
        if aloud:
            output.say(f"{content}: {path}")
        else:
            _log.info(f"{content}: {path}")
