"""Takes a command or refuses it, at once, and puts either on the audit trail."""

from collections.abc import Mapping

from agent.core.reasons import Stop
from agent.runtime.lifecycle import State
from agent.runtime.runner import Runner
from agent.security.users import Role
from agent.service.commands import Command, RefusalCode, RefusalError, request_for
from agent.service.managed_loop import ManagedLoop
from agent.store.audit import Actor, Audit
from agent.store.database import Database, StoreError
from agent.store.runs import Runs
from agent.tuning.predictions import needs_override
from agent.tuning.suitability import check_request

_APPLYING = (State.APPLYING, State.VERIFYING)
_ALLOWED_IN = {
    Command.START: (State.IDLE, State.PROPOSED),
    Command.ABORT: (State.CHECKING, State.TESTING, *_APPLYING),
    Command.APPLY: (State.PROPOSED,),
    Command.DISCARD: (State.PROPOSED,),
    Command.ROLLBACK: (State.IDLE, State.PROPOSED, *_APPLYING),
}


class CommandDispatcher:
    def __init__(
        self, managed_loops: Mapping[str, ManagedLoop], database: Database, max_tests: int
    ) -> None:
        self.is_closed = False
        self._managed_loops = managed_loops
        self._audit, self._runs = Audit(database), Runs(database)
        self._max_tests = max_tests

    def ask(self, loop: str, actor: Actor, role: Role, command: Command, method: str = "") -> None:
        """Raises RefusalError. A job's runner puts its own request and outcome on record."""
        managed_loop = self._managed_loops[loop]
        try:
            self._check(managed_loop, role, command)
            self._carry_out(managed_loop, actor, command, method)
        except RefusalError as refusal:
            self.note_refusal(loop, actor, command, refusal)
            raise

    def note_refusal(self, loop: str, actor: Actor, action: str, refusal: RefusalError) -> None:
        self._audit.record(actor, action, refusal.objection, str(refusal), loop=loop)

    def _check(self, managed_loop: ManagedLoop, role: Role, command: Command) -> None:
        name = command.title()
        if not role.includes(command.role):
            text = f"{name} is not for the {role} role. Log in as an {command.role}."
            raise RefusalError(RefusalCode.NO_RIGHT, text)
        if self.is_closed:
            raise RefusalError(RefusalCode.STOPPING, "The service is stopping.")
        if managed_loop.past.is_out_of_date:
            managed_loop.refresh()
        if managed_loop.state not in (allowed := _ALLOWED_IN[command]):
            state = managed_loop.state
            text = f"{name} is for a loop in {' or '.join(allowed)}, and this is in {state}."
            raise RefusalError(RefusalCode.WRONG_STATE, text)
        if managed_loop.task and managed_loop.state in (State.IDLE, State.PROPOSED):
            text = "The loop has a run that did not finish, which comes first. Try again."
            raise RefusalError(RefusalCode.BUSY, text)

    def _carry_out(
        self, managed_loop: ManagedLoop, actor: Actor, command: Command, method: str
    ) -> None:
        if command is Command.START:
            self._start(managed_loop, actor, method)
        elif command is Command.APPLY:
            self._apply(managed_loop, actor)
        elif command is Command.DISCARD:
            self._discard(managed_loop, actor)
        elif command is Command.ABORT or managed_loop.state in _APPLYING:
            managed_loop.abort()
            self._audit.record(
                actor, command, "asked", f"in {managed_loop.state}", loop=managed_loop.name
            )
        elif managed_loop.past.can_roll_back:
            managed_loop.begin(State.RESTORING, actor, Runner.rollback)
        else:
            raise RefusalError(RefusalCode.WRONG_STATE, "There is no apply to roll back.")

    def _start(self, managed_loop: ManagedLoop, actor: Actor, method: str) -> None:
        request = request_for(method)
        try:
            check_request(managed_loop.block.loop, request, tests=True)
        except Stop as stop:
            text = f"{stop.seen.capitalize()} Start with another method."
            raise RefusalError(RefusalCode.WRONG_ARGUMENT, text) from stop
        self._check_room(managed_loop)
        managed_loop.begin(State.CHECKING, actor, lambda runner: runner.tune(request))

    def _apply(self, managed_loop: ManagedLoop, actor: Actor) -> None:
        proposal = managed_loop.past.proposal
        assert proposal and proposal.run
        if stop := needs_override(proposal):
            text = f"T{stop.seen[1:]} Only `bumpless apply --allow-high-ms` writes such settings."
            raise RefusalError(RefusalCode.WRONG_STATE, text)
        self._check_room(managed_loop)
        run = proposal.run
        managed_loop.begin(State.APPLYING, actor, lambda runner: runner.apply(run))

    def _discard(self, managed_loop: ManagedLoop, actor: Actor) -> None:
        assert managed_loop.past.run
        run = managed_loop.past.run.id
        try:
            self._runs.discard(run)
        except StoreError as error:
            raise RefusalError(RefusalCode.STORE_FAILED, f"{error}. {error.remedy}") from error
        self._audit.record(actor, Command.DISCARD, "done", loop=managed_loop.name, run=run)
        managed_loop.refresh()

    def _check_room(self, managed_loop: ManagedLoop) -> None:
        """Nothing is queued: a test must not begin at a time when no one expects it."""
        others = [
            s for s in self._managed_loops.values() if s.state not in (State.IDLE, State.PROPOSED)
        ]
        for other in others:
            if shared := set(managed_loop.block.loop.groups).intersection(other.block.loop.groups):
                text = f"{other.name} of the group {min(shared)} is in {other.state}. Wait for it."
                raise RefusalError(RefusalCode.BUSY, text)
        if sum(other.is_busy for other in others) >= self._max_tests:
            text = (
                f"As many loops are at work as max_tests allows ({self._max_tests}). Wait for one."
            )
            raise RefusalError(RefusalCode.BUSY, text)
