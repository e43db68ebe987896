"""What a loop is doing now. Displays poll it, so a slow or broken one cannot hold up a run."""

from collections.abc import Callable
from dataclasses import dataclass, field

import structlog

from agent.core.samples import Trace
from agent.runtime.lifecycle import Event, State, after

_log = structlog.get_logger()


@dataclass
class Status:
    loop: str
    state: State = State.IDLE
    phase: str = "Connecting"
    trace: Trace = field(default_factory=Trace)
    phases: int = 0
    probation_s: float | None = None
    notices: tuple[str, ...] = ()
    """What the operator should know while the job runs."""
    on_state: Callable[[State], None] = lambda _: None
    """This and the next are for one who must miss nothing. They may neither wait nor fail."""
    on_sample: Callable[[float], None] = lambda _: None
    """Gets the seconds from when each sample was due until it was there."""

    def on(self, event: Event) -> None:
        self.state = after(self.state, event)
        _log.debug("state", loop=self.loop, state=self.state.value)
        self.on_state(self.state)

    def give_notice(self, notice: str) -> None:
        self.notices += (notice,)
        _log.warning(notice, loop=self.loop)

    def announce(self, phase: str) -> None:
        if phase != self.phase:
            self.phase, self.phases = phase, self.phases + 1
            _log.info(phase, loop=self.loop, state=self.state.value)
