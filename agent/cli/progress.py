"""Shows the trend on the terminal: live while a job runs, and above its result."""

from contextlib import AbstractContextManager
from datetime import timedelta

from rich.console import Group, RenderableType
from rich.text import Text

from agent.cli.chart import Chart, ChartLine
from agent.cli.output import console
from agent.cli.streams import live_display
from agent.core.samples import Stretch, Trace
from agent.runtime.status import Status


def live_trend(status: Status) -> AbstractContextManager[None]:
    """Shows the trend below the log. Off a terminal, the log's phase lines stand in for it."""
    return live_display(lambda: _view(status))


def show_trend(trace: Trace, as_json: bool) -> None:
    """Leaves the finished test's trend above its result."""
    samples = trace.since(0.0)
    if not as_json and len(samples.time_s) > 1:
        console().print(_trend(samples), "")


def _trend(samples: Stretch) -> Group:
    time_s = samples.time_s
    pv_and_sp = [
        ChartLine(f"Setpoint {samples.sp[-1]:.5g}", "yellow", time_s, samples.sp),
        ChartLine(f"PV {samples.pv[-1]:.5g}", "cyan", time_s, samples.pv),
    ]
    output = [ChartLine(f"Output {samples.op[-1]:.4g}", "magenta", time_s, samples.op)]
    return Group(Chart(pv_and_sp, rows=9), Chart(output, rows=4))


def _view(status: Status) -> RenderableType:
    samples = status.trace.since(0.0)
    elapsed_s = samples.time_s[-1] if len(samples.time_s) else 0.0
    title = Text.assemble(
        (status.loop, "bold"),
        f"  {timedelta(seconds=round(elapsed_s))}  {status.phase}",
        ("  (Ctrl-C stops and restores)", "dim"),
    )
    return Group(title, _trend(samples)) if len(samples.time_s) > 1 else title
