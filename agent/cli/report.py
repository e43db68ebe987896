"""Runs `bumpless report`."""

from dataclasses import replace
from pathlib import Path

from agent.cli import output
from agent.cli.documents import Documents, announce
from agent.cli.wording import as_typed
from agent.service.comments import add_comment
from agent.service.reports import default_report_name, site_for_reports, stored_report
from agent.store.audit import Actor


@output.with_clear_errors
def run_report(path: Path, run_id: str, wanted: Documents, *, as_json: bool) -> int:
    site = site_for_reports(path)
    report_data = stored_report(site, run_id)
    result = report_data.result
    documents = replace(wanted, report=wanted.report or default_report_name(result))
    documents.check(path)
    if documents.comment is not None:
        comment = add_comment(site, run_id, Actor.at_the_command_line(), documents.comment)
        report_data = replace(report_data, comments=[*report_data.comments, comment])
        documents = replace(documents, comment=None)
    announce(documents.save(report_data, as_typed), aloud=not as_json)
    if as_json:
        files = {"report": str(documents.report), "csv": documents.csv and str(documents.csv)}
        output.print_json({"format": 1, "run": result.run, "loop": result.loop, **files})
    return output.OK
