"""Runs `bumpless demo`."""

import tempfile
from pathlib import Path

from agent.cli import output
from agent.cli.chart import Chart, ChartLine, span_of
from agent.cli.documents import Documents
from agent.cli.jobs import at_the_terminal
from agent.cli.progress import show_trend
from agent.cli.simulate import show_simulated
from agent.core.reasons import Reason, Stop
from agent.simulation.demo import LOAD_STEP, MeasuredLoadStep, demo
from agent.simulation.unit import unit_site_text, write_unit_export
from agent.store.audit import Actor

_REPORT = "bumpless-demo.html"
_UNIT_REPORT, _UNIT_EXPORT = "bumpless-unit.html", "bumpless-unit.csv"


@output.with_clear_errors
def run_demo(protocol: str, wanted: Documents, *, as_json: bool) -> int:
    documents = Documents(wanted.report or usual_report(), wanted.csv)
    documents.check()
    with demo(protocol, Actor.at_the_command_line(), at_the_terminal) as done:
        show_trend(done.run.trace, as_json)
        if done.after and not as_json:
            _compare(done.before, done.after)
        return show_simulated(done.run, documents, as_json)


@output.with_clear_errors
def run_unit_demo(wanted: Documents, *, as_json: bool) -> int:
    """Writes an export of the simulated unit, and assesses it as any other."""
    from agent.cli.assess import run_assess
    from agent.service.assessment import AssessmentRequest
    from agent.trends.loops.reader import ExportFile
    from agent.trends.trend import Hints

    report = wanted.report or usual_report(_UNIT_REPORT)
    export = wanted.csv or usual_report(_UNIT_EXPORT)
    Documents(report, export).check()
    output.say(f"Simulating two hours of a unit, and writing them to {export}.\n", stderr=True)
    with tempfile.TemporaryDirectory(prefix="bumpless-") as folder:
        site = Path(folder) / "unit.toml"
        try:
            site.write_text(unit_site_text(), encoding="utf-8")
            write_unit_export(export)
        except OSError as error:
            seen = f"{error.filename or export} cannot be written ({error.strerror})."
            raise Stop(Reason.BAD_USAGE, seen, "Free some space, or give --csv.") from error
        files = [ExportFile(export)]
        request = AssessmentRequest(files, Hints(), site, report=report, is_simulated=True)
        status = run_assess(request, show_all=False, as_json=as_json)
    if status == output.OK and not as_json:
        output.say("\nTo test and tune these loops live, run: bumpless plc --unit")
    return status


def usual_report(name: str = _REPORT) -> Path:
    """Returns a file's default path: here, or in a temporary folder if that is read-only."""
    try:
        Documents(Path(name)).check()
    except Stop:
        return Path(tempfile.mkdtemp(prefix="bumpless-")) / name
    return Path(name)


def _compare(before: MeasuredLoadStep, after: MeasuredLoadStep) -> None:
    steps = {"Before": (before, "red"), "After": (after, "green")}
    lines = [
        ChartLine("PV", style, step.samples.time_s, step.samples.pv)
        for step, style in steps.values()
    ]
    for (title, (step, _)), line in zip(steps.items(), lines, strict=True):
        output.say(
            f"{title}: a load step of {LOAD_STEP:g} % moves PV by {step.peak_error:.1f}, "
            f"with an integrated error (IAE) of {step.iae:.1f}."
        )
        output.console().print(Chart([line], rows=5, scale=span_of(lines)), "")
