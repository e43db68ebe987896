"""What can be asked of a loop, by whom, and the ways in which that can be refused."""

from enum import StrEnum

from agent.core.request import Choices, Method, Request
from agent.security.users import Role


class Command(StrEnum):
    START = "start"
    ABORT = "abort"
    APPLY = "apply"
    DISCARD = "discard"
    ROLLBACK = "rollback"

    @property
    def role(self) -> Role:
        return Role.ENGINEER if self in (Command.APPLY, Command.ROLLBACK) else Role.OPERATOR


class RefusalCode(StrEnum):
    NO_RIGHT = "no-right"
    WRONG_ARGUMENT = "wrong-argument"
    WRONG_STATE = "wrong-state"
    BUSY = "busy"
    STOPPING = "stopping"
    STORE_FAILED = "store-failed"


class RefusalError(Exception):
    """Its text says what to do."""

    def __init__(self, objection: RefusalCode, text: str) -> None:
        super().__init__(text)
        self.objection = objection


def request_for(method: str) -> Request:
    word = method.strip().lower()
    if word and word not in list(Method):
        text = f"{method[:40]!r} is no method. Leave it empty, or use one of: {', '.join(Method)}."
        raise RefusalError(RefusalCode.WRONG_ARGUMENT, text)
    return Choices(Method(word) if word else None).request()
