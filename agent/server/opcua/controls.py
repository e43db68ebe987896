"""Turns a method call or a write into a command, and its refusal into a status code."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from asyncua import ua

from agent.security.users import Role
from agent.server.opcua.address_space import (
    APPLY_RUN,
    ARGUMENTS,
    CODES,
    COMMAND,
    COMMAND_CODE,
    COMMANDS,
    METHODS,
    WHAT_MAY_FOLLOW,
    loop_node,
)
from agent.server.opcua.publisher import Publisher
from agent.server.opcua.retune_text import options_in
from agent.service.commands import Arguments, Command, RefusalCode, RefusalError
from agent.service.service import Service
from agent.store.audit import Actor

_Codes = ua.StatusCodes
STATUS_OF = {
    RefusalCode.NO_RIGHT: _Codes.BadUserAccessDenied,
    RefusalCode.WRONG_ARGUMENT: _Codes.BadInvalidArgument,
    RefusalCode.WRONG_STATE: _Codes.BadInvalidState,
    RefusalCode.BUSY: _Codes.BadResourceUnavailable,
    RefusalCode.STOPPING: _Codes.BadShutdown,
    RefusalCode.STORE_FAILED: _Codes.BadInternalError,
}

_Parsed = tuple[Command, str]
"""A command, and the text that comes with it."""


@dataclass(frozen=True)
class Caller:
    """Holds who sends a command, and in which role."""

    actor: Actor
    role: Role


class _MalformedError(RefusalError):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(RefusalCode.WRONG_ARGUMENT, text)
        self.status = status


class Controls:
    """Passes the commands of clients to the dispatcher, and publishes each answer."""

    def __init__(self, service: Service, publisher: Publisher) -> None:
        self._dispatcher, self._publisher = service.dispatcher, publisher

    def role_needed(self, node: ua.NodeId) -> Role | None:
        """Returns the lowest role that may use the node, or None if it takes no command."""
        _, name = self._place_of(node)
        if name in METHODS:
            return METHODS[name].role
        return Role.OPERATOR if name in _PARSERS else None

    def note_read(self, caller: Caller, nodes: Iterable[ua.NodeId]) -> None:
        """Tells the service of each proposal whose values a client is about to read."""
        for loop, run in self._publisher.proposals_in(nodes):
            self._dispatcher.note_shown(loop, caller.actor, run)

    async def call(self, caller: Caller, call: ua.CallMethodRequest) -> ua.CallMethodResult:
        loop, name = self._place_of(call.MethodId)
        if name not in METHODS or call.ObjectId != loop_node(loop):
            return ua.CallMethodResult(status_code(_Codes.BadMethodInvalid))
        command, given = METHODS[name], call.InputArguments or []
        status = await self._ask(loop, caller, command, lambda: (command, _text_in(name, given)))
        if status not in (_Codes.BadTypeMismatch, _Codes.BadInvalidArgument):
            return ua.CallMethodResult(status_code(status))
        of_the_argument = status if status == _Codes.BadTypeMismatch else _Codes.BadOutOfRange
        return ua.CallMethodResult(
            status_code(_Codes.BadInvalidArgument), [status_code(of_the_argument)]
        )

    async def write(self, caller: Caller, write: ua.WriteValue) -> ua.StatusCode:
        """Runs a written command. It is not stored, so no client can read it and write it back."""
        loop, name = self._place_of(write.NodeId)
        if name not in _PARSERS or write.AttributeId != ua.AttributeIds.Value:
            return status_code(_Codes.BadNotWritable)
        value = write.Value.Value or ua.Variant()
        if value.Value in ("", 0, None):  # A push button's release.
            may_write = caller.role.includes(Role.OPERATOR)
            return status_code(_Codes.Good if may_write else _Codes.BadUserAccessDenied)
        status = await self._ask(loop, caller, "command", lambda: _PARSERS[name](value))
        return status_code(_Codes.BadOutOfRange if status == _Codes.BadInvalidArgument else status)

    def _place_of(self, node: ua.NodeId) -> tuple[str, str]:
        return self._publisher.nodes.place_of(node) or ("", "")

    async def _ask(
        self, loop: str, caller: Caller, action: str, parse: Callable[[], _Parsed]
    ) -> int:
        try:
            command, text = parse()
            action = command
            arguments = _arguments(command, text)
            self._dispatcher.ask(loop, caller.actor, caller.role, command, arguments)
            status, answer = _Codes.Good, "accepted."
        except _MalformedError as refusal:
            self._dispatcher.note_refusal(loop, caller.actor, action, refusal)
            status, answer = refusal.status, f"refused. {refusal}"
        except RefusalError as refusal:
            status, answer = STATUS_OF[refusal.code], f"refused. {refusal}"
        await self._publisher.show_answer(loop, f"{action.title()} {answer}")
        await self._publisher.catch_up()  # So that State has changed when the call returns.
        return status


def status_code(number: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(number))


def _arguments(command: Command, text: str) -> Arguments:
    if command is Command.START:
        return Arguments(method=text)
    if command is Command.APPLY:
        return Arguments(run=text.strip() or None)
    try:
        return Arguments(options=options_in(text))
    except ValueError as error:
        raise _MalformedError(_Codes.BadInvalidArgument, str(error)) from None


def _text_in(method: str, arguments: list[ua.Variant]) -> str:
    if method not in ARGUMENTS:
        if arguments:
            raise _MalformedError(_Codes.BadTooManyArguments, "It takes no argument.")
        return ""
    text = f"It takes one String. {ARGUMENTS[method][1]}."
    if len(arguments) != 1:
        status = _Codes.BadTooManyArguments if arguments else _Codes.BadArgumentsMissing
        raise _MalformedError(status, text)
    if arguments[0].VariantType != ua.VariantType.String or arguments[0].is_array:
        raise _MalformedError(_Codes.BadTypeMismatch, text)
    given: str = arguments[0].Value or ""
    if method == APPLY_RUN and not given.strip():  # An HMI's empty field must not mean any run.
        raise _MalformedError(_Codes.BadInvalidArgument, text)
    return given


def _parse_text(value: ua.Variant) -> _Parsed:
    text = f"Write one of these as a String: {', '.join(COMMANDS)}. {WHAT_MAY_FOLLOW}"
    if not isinstance(value.Value, str):
        raise _MalformedError(_Codes.BadTypeMismatch, text)
    word, _, rest = value.Value.strip().partition(" ")
    command = COMMANDS.get(word.title())
    if command is None or (rest and command not in (Command.START, Command.RETUNE, Command.APPLY)):
        raise _MalformedError(_Codes.BadOutOfRange, text)
    return command, rest


def _parse_code(value: ua.Variant) -> _Parsed:
    text = f"Write one of these whole numbers: {', '.join(map(str, CODES))}."
    if type(value.Value) is not int:
        raise _MalformedError(_Codes.BadTypeMismatch, text)
    if value.Value not in CODES:
        raise _MalformedError(_Codes.BadOutOfRange, text)
    return _parse_text(ua.Variant(CODES[value.Value]))


_PARSERS = {COMMAND: _parse_text, COMMAND_CODE: _parse_code}
