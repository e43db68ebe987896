"""Defines what can be asked of a loop, by whom, and how that can be refused."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from agent.core.request import Choices, Method, Request
from agent.runtime.lifecycle import Event
from agent.security.users import Role
from agent.service.options import RuleOptions, checked, choices_in


class Command(StrEnum):
    """Names an operator's command to the service."""

    START = "start"
    ABORT = "abort"
    APPLY = "apply"
    DISCARD = "discard"
    ROLLBACK = "rollback"
    RETUNE = "retune"

    @property
    def event(self) -> Event:
        """Its event in the lifecycle table, which decides the states that allow it."""
        return Event(self.value)

    @property
    def role(self) -> Role:
        """The lowest role that may give it."""
        return Role.ENGINEER if self in (Command.APPLY, Command.ROLLBACK) else Role.OPERATOR


@dataclass(frozen=True)
class Arguments:
    """Holds what comes with a command, as the user gave it."""

    method: str = ""
    """For Start, the test method. Empty is the default."""
    run: str | None = None
    """For Apply, the run whose proposal the user means. Any other is then refused."""
    options: Mapping[str, object] = field(default_factory=dict)
    """For Retune, any of `RuleOptions`. Without a goal, it takes the loop's."""


NO_ARGUMENTS = Arguments()


class RefusalCode(StrEnum):
    """Says why a command was refused. The audit trail stores these values."""

    NO_RIGHT = "no-right"
    WRONG_ARGUMENT = "wrong-argument"
    WRONG_STATE = "wrong-state"
    BUSY = "busy"
    STOPPING = "stopping"
    STORE_FAILED = "store-failed"


class RefusalError(Exception):
    """Refuses a command, with a text that says what to do."""

    def __init__(self, code: RefusalCode, text: str) -> None:
        super().__init__(text)
        self.code = code


def request_for(method: str) -> Request:
    """Returns the request for a method as an operator typed it, or left it empty."""
    word = method.strip().lower()
    if word and word not in list(Method):
        text = f"{method[:40]!r} is no method. Leave it empty, or use one of: {', '.join(Method)}."
        raise RefusalError(RefusalCode.WRONG_ARGUMENT, text)
    return Choices(Method(word) if word else None).request()


def choices_for(options: Mapping[str, object]) -> Choices:
    """Returns the choices in a retune's options, or refuses a wrong name or value."""
    try:
        return choices_in(checked(RuleOptions, options))
    except (TypeError, ValueError) as error:
        raise RefusalError(RefusalCode.WRONG_ARGUMENT, str(error)[:200]) from None
