"""What a loop is doing now. Displays poll it, so a slow or broken one cannot hold up a run."""

from dataclasses import dataclass, field

import structlog

from agent.experiments.rig import Trace
from agent.runtime.lifecycle import Event, State, after

_log = structlog.get_logger()


@dataclass
class Status:
    loop: str
    state: State = State.IDLE
    phase: str = "Connecting"
    trace: Trace = field(default_factory=Trace)

    def on(self, event: Event) -> None:
        self.state = after(self.state, event)
        _log.debug("state", loop=self.loop, state=self.state.value)

    def announce(self, phase: str) -> None:
        if phase != self.phase:
            self.phase = phase
            _log.info(phase, loop=self.loop, state=self.state.value)
