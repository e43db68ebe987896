"""Runs `bumpless report`."""

from dataclasses import replace
from pathlib import Path

from agent.cli import output
from agent.cli.documents import Documents, announce
from agent.cli.wording import as_typed
from agent.service.reports import default_report_name, site_for_reports, stored_report


@output.with_clear_errors
def run_report(path: Path, run_id: str, wanted: Documents, *, as_json: bool) -> int:
    report_data = stored_report(site_for_reports(path), run_id)
    result = report_data.result
    documents = replace(wanted, report=wanted.report or default_report_name(result))
    documents.check(path)
    announce(documents.save(report_data, as_typed), aloud=not as_json)
    if as_json:
        files = {"report": str(documents.report), "csv": documents.csv and str(documents.csv)}
        output.print_json({"format": 1, "run": result.run, "loop": result.loop, **files})
    return output.OK
