"""Holds what a job is doing. Displays poll it, so a slow or broken one cannot hold up a run."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import structlog

from agent.core.samples import Trace
from agent.runtime.lifecycle import Event, State, after

_log = structlog.get_logger()


class Status:
    """Holds a runner's state, phase and samples. Only its own methods change them."""

    def __init__(self, loop: str) -> None:
        self.loop = loop
        self.phase = "Connecting"
        self.phases = 0
        self.trace = Trace()
        self.probation_s: float | None = None
        """The monitoring period of the apply in hand."""
        self.notices: tuple[str, ...] = ()
        """What the operator should know while the job runs."""
        self._state = State.IDLE
        self._state_listeners: list[Callable[[State], None]] = []
        self._sample_listeners: list[Callable[[float], None]] = []

    @property
    def state(self) -> State:
        return self._state

    def subscribe(
        self, on_state: Callable[[State], None], on_sample: Callable[[float], None]
    ) -> None:
        """Adds listeners that miss no state and no sample. They may neither wait nor fail."""
        self._state_listeners.append(on_state)
        self._sample_listeners.append(on_sample)

    def on(self, event: Event) -> None:
        """Moves to the state that the lifecycle table gives for the event."""
        self._state = after(self._state, event)
        _log.debug("state", loop=self.loop, state=self._state.value)
        for listener in self._state_listeners:
            listener(self._state)

    def on_sample(self, late_s: float) -> None:
        """Passes on the seconds from when a sample was due until it was there."""
        for listener in self._sample_listeners:
            listener(late_s)

    def start_trace(self) -> None:
        """Begins a fresh trace. The one before stays whole, for whoever holds it."""
        self.trace = Trace()

    def expect_monitoring(self, period_s: float) -> None:
        self.probation_s = period_s

    def give_notice(self, notice: str) -> None:
        self.notices += (notice,)
        _log.warning(notice, loop=self.loop)

    def announce(self, phase: str) -> None:
        if phase != self.phase:
            self.phase, self.phases = phase, self.phases + 1
            _log.info(phase, loop=self.loop, state=self.state.value)


Attendant = Callable[[Status, Callable[[], None]], AbstractContextManager[None]]
"""A front end's part in a job, entered on the event loop around it.

It gets the status to display, and the function that aborts the job.
"""


def unattended(status: Status, abort: Callable[[], None]) -> AbstractContextManager[None]:
    """Attends a job by neither displaying nor aborting it."""
    return nullcontext()
