"""Runs `bumpless demo`."""

import tempfile
from pathlib import Path

from agent.cli import output
from agent.cli.chart import Chart, ChartLine, span_of
from agent.cli.documents import Documents
from agent.cli.jobs import at_the_terminal
from agent.cli.progress import show_trend
from agent.cli.simulate import show_simulated
from agent.core.reasons import Stop
from agent.simulation.demo import LOAD_STEP, MeasuredLoadStep, demo
from agent.store.audit import Actor

_REPORT = "bumpless-demo.html"


@output.with_clear_errors
def run_demo(protocol: str, wanted: Documents, *, as_json: bool) -> int:
    documents = Documents(wanted.report or usual_report(), wanted.csv)
    documents.check()
    with demo(protocol, Actor.at_the_command_line(), at_the_terminal) as done:
        show_trend(done.run.trace, as_json)
        if done.after and not as_json:
            _compare(done.before, done.after)
        return show_simulated(done.run, documents, as_json)


def usual_report() -> Path:
    """Returns the report's default path: here, or in a temporary folder if that is read-only."""
    try:
        Documents(Path(_REPORT)).check()
    except Stop:
        return Path(tempfile.mkdtemp(prefix="bumpless-")) / _REPORT
    return Path(_REPORT)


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
