"""Takes a command or refuses it, at once, and puts either on the audit trail."""

from collections.abc import Mapping

from agent.core.reasons import Stop
from agent.core.remedies import Action, Option
from agent.runtime.jobs.retune import retune_request
from agent.runtime.lifecycle import Event, State, states_allowing
from agent.runtime.runner import Runner
from agent.security.users import Role
from agent.service.commands import (
    NO_ARGUMENTS,
    Arguments,
    Command,
    RefusalCode,
    RefusalError,
    choices_for,
    request_for,
)
from agent.service.managed_loop import ManagedLoop
from agent.store.audit import Actor, Audit
from agent.store.database import Database, StoreError
from agent.store.runs import Runs
from agent.tuning.predictions import needs_override
from agent.tuning.suitability import check_request

_OFF_THE_PLANT = (State.IDLE, State.PROPOSED, State.RETUNING)


class CommandDispatcher:
    """Checks a command against the role, the loop's state and the other loops, and starts it."""

    def __init__(
        self, managed_loops: Mapping[str, ManagedLoop], database: Database, max_tests: int
    ) -> None:
        self._is_closed = False
        self._managed_loops = managed_loops
        self._audit, self._runs = Audit(database), Runs(database)
        self._max_tests = max_tests

    @property
    def is_closed(self) -> bool:
        return self._is_closed

    def close(self) -> None:
        """Refuses every further command, since the service is stopping."""
        self._is_closed = True

    def ask(
        self,
        loop: str,
        actor: Actor,
        role: Role,
        command: Command,
        arguments: Arguments = NO_ARGUMENTS,
    ) -> None:
        """Starts the command, or raises RefusalError. A job's runner makes its own record."""
        managed_loop = self._managed_loops[loop]
        try:
            self._check(managed_loop, role, command)
            self._carry_out(managed_loop, actor, command, arguments)
        except RefusalError as refusal:
            self.note_refusal(loop, actor, command, refusal)
            raise

    def note_shown(self, loop: str, actor: Actor, run: str) -> None:
        """Notes that a front end has given a user the values of a run's proposal."""
        self._managed_loops[loop].note_shown(actor, run)

    def note_refusal(self, loop: str, actor: Actor, action: str, refusal: RefusalError) -> None:
        self._audit.record(actor, action, refusal.code, str(refusal), loop=loop)

    def _check(self, managed_loop: ManagedLoop, role: Role, command: Command) -> None:
        name = command.title()
        if not role.includes(command.role):
            text = f"{name} is not for the {role} role. Log in as an {command.role}."
            raise RefusalError(RefusalCode.NO_RIGHT, text)
        if self.is_closed:
            raise RefusalError(RefusalCode.STOPPING, "The service is stopping.")
        if managed_loop.last_run.is_out_of_date:
            managed_loop.refresh()
        if managed_loop.state not in (allowed := states_allowing(command.event)):
            state = managed_loop.state
            text = f"{name} is for a loop in {' or '.join(allowed)}, and this is in {state}."
            raise RefusalError(RefusalCode.WRONG_STATE, text)
        if managed_loop.task and not managed_loop.is_busy:
            text = "The loop has a run that did not finish, which comes first. Try again."
            raise RefusalError(RefusalCode.BUSY, text)

    def _carry_out(
        self, managed_loop: ManagedLoop, actor: Actor, command: Command, arguments: Arguments
    ) -> None:
        if command is Command.START:
            self._start(managed_loop, actor, arguments.method)
        elif command is Command.RETUNE:
            self._retune(managed_loop, actor, arguments.options)
        elif command is Command.APPLY:
            self._apply(managed_loop, actor, arguments.run)
        elif command is Command.DISCARD:
            self._discard(managed_loop, actor)
        elif command is Command.ABORT or managed_loop.is_busy:
            managed_loop.abort()
            self._audit.record(
                actor, command, "asked", f"in {managed_loop.state}", loop=managed_loop.name
            )
        elif managed_loop.last_run.can_roll_back:
            managed_loop.begin(Event.ROLLBACK, actor, Runner.rollback)
        else:
            raise RefusalError(RefusalCode.WRONG_STATE, "There is no apply to roll back.")

    def _start(self, managed_loop: ManagedLoop, actor: Actor, method: str) -> None:
        request = request_for(method)
        try:
            check_request(managed_loop.block.loop, request, tests=True)
        except Stop as stop:
            text = f"{_sentence(stop.seen)} Start with another method."
            raise RefusalError(RefusalCode.WRONG_ARGUMENT, text) from stop
        self._check_capacity(managed_loop)
        managed_loop.begin(Event.START, actor, lambda runner: runner.tune(request))

    def _retune(
        self, managed_loop: ManagedLoop, actor: Actor, options: Mapping[str, object]
    ) -> None:
        choices, last = choices_for(options), managed_loop.last_run
        is_of_this_loop = last.run and last.run.location == managed_loop.block.location
        if not (last.run and is_of_this_loop and last.result and last.result.measurement):
            text = f"The loop's last run has no measurement to work from. Use {Action('tune')}."
            raise RefusalError(RefusalCode.WRONG_STATE, text)
        try:
            request = retune_request(last.result, choices)
            check_request(managed_loop.block.loop, request, tests=False)
        except Stop as stop:
            raise RefusalError(RefusalCode.WRONG_ARGUMENT, _sentence(str(stop))) from stop
        asked = [f"from run {last.run.id}", *(f"{key} {value}" for key, value in options.items())]
        self._audit.record(actor, Command.RETUNE, "asked", ", ".join(asked), loop=managed_loop.name)
        managed_loop.retune(actor, last.run, choices)

    def _apply(self, managed_loop: ManagedLoop, actor: Actor, named: str | None) -> None:
        proposal = managed_loop.last_run.proposal
        assert proposal and proposal.run
        if named != proposal.run and (named is not None or managed_loop.is_news_to(actor)):
            managed_loop.note_shown(actor, proposal.run)
            seen = "has replaced the one before" if named is None else "is not the one you named"
            text = (
                f"The proposal on offer, of run {proposal.run}, {seen}. Nothing was written. Look "
                "at it, and apply again if you want it."
            )
            raise RefusalError(RefusalCode.WRONG_STATE, text)
        if stop := needs_override(proposal):
            override = Action("apply", options=(Option("allow_high_ms"),))
            text = f"{_sentence(stop.seen)} Such settings need {override}."
            raise RefusalError(RefusalCode.WRONG_STATE, text)
        self._check_capacity(managed_loop)
        run = proposal.run
        managed_loop.begin(Event.APPLY, actor, lambda runner: runner.apply(run))

    def _discard(self, managed_loop: ManagedLoop, actor: Actor) -> None:
        assert managed_loop.last_run.run
        run = managed_loop.last_run.run.id
        try:
            self._runs.discard(run)
        except StoreError as error:
            raise RefusalError(RefusalCode.STORE_FAILED, f"{error}. {error.remedy}") from error
        self._audit.record(actor, Command.DISCARD, "done", loop=managed_loop.name, run=run)
        managed_loop.refresh()

    def _check_capacity(self, managed_loop: ManagedLoop) -> None:
        """Refuses a job that would have to wait, since no test may begin unexpectedly later."""
        others = [s for s in self._managed_loops.values() if s.state not in _OFF_THE_PLANT]
        for other in others:
            if shared := managed_loop.groups & other.groups:
                text = f"{other.name} of the group {min(shared)} is in {other.state}. Wait for it."
                raise RefusalError(RefusalCode.BUSY, text)
        if sum(other.is_busy for other in others) >= self._max_tests:
            text = (
                f"As many loops are at work as max_tests allows ({self._max_tests}). Wait for one."
            )
            raise RefusalError(RefusalCode.BUSY, text)


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
