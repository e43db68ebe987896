"""What the terminal shows and hears while a job runs: the live trend, and Ctrl-C."""

import asyncio
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from agent.cli.chart import Chart, Line
from agent.cli.output import console
from agent.experiments.rig import Stretch, Trace
from agent.runtime.status import Status

# SIGHUP is a dropped remote session; SIGBREAK is Windows' Ctrl-Break.
_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def on_stop_signal(stop: Callable[[], None]) -> Iterator[None]:
    """However often it comes, a signal only asks to stop; it cannot cut a restore short."""
    loop = asyncio.get_running_loop()
    earlier = {number: signal.getsignal(number) for number in _stop_signals()}

    def handle(*_: object) -> None:
        # From here to the exit, another signal must not replace the exit status either.
        earlier.update(dict.fromkeys(earlier, signal.SIG_IGN))
        loop.call_soon_threadsafe(stop)

    for number in earlier:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _stop_signals() -> Iterator[signal.Signals]:
    for number in signal.Signals:
        # Under nohup, the user wants the run to outlive the terminal.
        under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
        if number.name in _STOP_SIGNALS and not under_nohup:
            yield number


@contextmanager
def live_trend(status: Status) -> Iterator[None]:
    """Drawn from a thread of its own. Off a terminal, the log's phase lines stand in for it."""
    stderr = console(stderr=True)
    if not stderr.is_terminal:
        yield
        return
    live = Live(
        console=stderr,
        get_renderable=lambda: _view(status),
        refresh_per_second=4,
        redirect_stdout=False,
        transient=True,
    )
    live.start()
    try:
        yield
    finally:
        with suppress(OSError):
            live.stop()


def show_trend(trace: Trace, as_json: bool) -> None:
    """Leaves the finished test's trend above its result."""
    stretch = trace.since(0.0)
    if not as_json and len(stretch.time_s) > 1:
        with suppress(OSError):
            console().print(_trend(stretch), "")


def _trend(stretch: Stretch) -> Group:
    time_s = stretch.time_s
    pv_and_sp = [
        Line(f"Setpoint {stretch.sp[-1]:.5g}", "yellow", time_s, stretch.sp),
        Line(f"PV {stretch.pv[-1]:.5g}", "cyan", time_s, stretch.pv),
    ]
    output = [Line(f"Output {stretch.op[-1]:.4g}", "magenta", time_s, stretch.op)]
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
