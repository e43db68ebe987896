"""Takes a command or refuses it, at once, and puts either on the audit trail."""

from collections.abc import Mapping

from agent.reasons import Stop
from agent.runtime import proposals
from agent.runtime.lifecycle import State
from agent.runtime.outlook import needs_override
from agent.runtime.runner import Runner
from agent.security.users import Role
from agent.service.commands import Command, Objection, RefusalError, request_for
from agent.service.station import Station
from agent.store.audit import Asker, Audit
from agent.store.database import Database, StoreError
from agent.store.runs import Runs

_APPLYING = (State.APPLYING, State.VERIFYING)
_ALLOWED_IN = {
    Command.START: (State.IDLE, State.PROPOSED),
    Command.ABORT: (State.CHECKING, State.TESTING, *_APPLYING),
    Command.APPLY: (State.PROPOSED,),
    Command.DISCARD: (State.PROPOSED,),
    Command.ROLLBACK: (State.IDLE, State.PROPOSED, *_APPLYING),
}


class Desk:
    def __init__(self, stations: Mapping[str, Station], database: Database, max_tests: int) -> None:
        self.is_closed = False
        self._stations = stations
        self._audit, self._runs = Audit(database), Runs(database)
        self._max_tests = max_tests

    def ask(self, loop: str, asker: Asker, role: Role, command: Command, method: str = "") -> None:
        """Raises RefusalError. A job's runner puts its own request and outcome on record."""
        station = self._stations[loop]
        try:
            self._check(station, role, command)
            self._carry_out(station, asker, command, method)
        except RefusalError as refusal:
            self.note_refusal(loop, asker, command, refusal)
            raise

    def note_refusal(self, loop: str, asker: Asker, action: str, refusal: RefusalError) -> None:
        self._audit.record(asker, action, refusal.objection, str(refusal), loop=loop)

    def _check(self, station: Station, role: Role, command: Command) -> None:
        name = command.title()
        if not role.includes(command.role):
            text = f"{name} is not for the {role} role. Log in as an {command.role}."
            raise RefusalError(Objection.NO_RIGHT, text)
        if self.is_closed:
            raise RefusalError(Objection.STOPPING, "The service is stopping.")
        if station.past.is_out_of_date:
            station.refresh()
        if station.state not in (allowed := _ALLOWED_IN[command]):
            text = (
                f"{name} is for a loop in {' or '.join(allowed)}, and this is in {station.state}."
            )
            raise RefusalError(Objection.WRONG_STATE, text)
        if station.task and station.state in (State.IDLE, State.PROPOSED):
            text = "The loop has a run that did not finish, which comes first. Try again."
            raise RefusalError(Objection.BUSY, text)

    def _carry_out(self, station: Station, asker: Asker, command: Command, method: str) -> None:
        if command is Command.START:
            self._start(station, asker, method)
        elif command is Command.APPLY:
            self._apply(station, asker)
        elif command is Command.DISCARD:
            self._discard(station, asker)
        elif command is Command.ABORT or station.state in _APPLYING:
            station.abort()
            self._audit.record(asker, command, "asked", f"in {station.state}", loop=station.name)
        elif station.past.can_roll_back:
            station.begin(State.RESTORING, asker, Runner.rollback)
        else:
            raise RefusalError(Objection.WRONG_STATE, "There is no apply to roll back.")

    def _start(self, station: Station, asker: Asker, method: str) -> None:
        request = request_for(method)
        try:
            proposals.check_request(station.block.loop, request, tests=True)
        except Stop as stop:
            text = f"{stop.seen.capitalize()} Start with another method."
            raise RefusalError(Objection.WRONG_ARGUMENT, text) from stop
        self._check_room(station)
        station.begin(State.CHECKING, asker, lambda runner: runner.tune(request))

    def _apply(self, station: Station, asker: Asker) -> None:
        proposal = station.past.proposal
        assert proposal and proposal.run
        if stop := needs_override(proposal):
            text = f"T{stop.seen[1:]} Only `bumpless apply --allow-high-ms` writes such settings."
            raise RefusalError(Objection.WRONG_STATE, text)
        self._check_room(station)
        run = proposal.run
        station.begin(State.APPLYING, asker, lambda runner: runner.apply(run))

    def _discard(self, station: Station, asker: Asker) -> None:
        assert station.past.run
        run = station.past.run.id
        try:
            self._runs.discard(run)
        except StoreError as error:
            raise RefusalError(Objection.STORE_FAILED, f"{error}. {error.remedy}") from error
        self._audit.record(asker, Command.DISCARD, "done", loop=station.name, run=run)
        station.refresh()

    def _check_room(self, station: Station) -> None:
        """Nothing is queued: a test must not begin at a time when no one expects it."""
        others = [s for s in self._stations.values() if s.state not in (State.IDLE, State.PROPOSED)]
        for other in others:
            if shared := set(station.block.loop.groups).intersection(other.block.loop.groups):
                text = f"{other.name} of the group {min(shared)} is in {other.state}. Wait for it."
                raise RefusalError(Objection.BUSY, text)
        if sum(other.is_busy for other in others) >= self._max_tests:
            text = (
                f"As many loops are at work as max_tests allows ({self._max_tests}). Wait for one."
            )
            raise RefusalError(Objection.BUSY, text)
