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
    stretch = trace.since(0.0)
    if not as_json and len(stretch.time_s) > 1:
        console().print(_trend(stretch), "")


def _trend(stretch: Stretch) -> Group:
    time_s = stretch.time_s
    pv_and_sp = [
        ChartLine(f"Setpoint {stretch.sp[-1]:.5g}", "yellow", time_s, stretch.sp),
        ChartLine(f"PV {stretch.pv[-1]:.5g}", "cyan", time_s, stretch.pv),
    ]
    output = [ChartLine(f"Output {stretch.op[-1]:.4g}", "magenta", time_s, stretch.op)]
    return Group(Chart(pv_and_sp, rows=9), Chart(output, rows=4))


def _view(status: Status) -> RenderableType:
    stretch = status.trace.since(0.0)
    elapsed_s = stretch.time_s[-1] if len(stretch.time_s) else 0.0
    title = Text.assemble(
        (status.loop, "bold"),
        f"  {timedelta(seconds=round(elapsed_s))}  {status.phase}",
        ("  (Ctrl-C stops and restores)", "dim"),
    )
    return Group(title, _trend(stretch)) if len(stretch.time_s) > 1 else title
