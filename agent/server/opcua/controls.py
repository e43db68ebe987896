"""Turns a method call or a write into a command, and its refusal into a status code."""

from collections.abc import Callable
from dataclasses import dataclass

from asyncua import ua

from agent.security.users import Role
from agent.server.opcua.address_space import (
    CODES,
    COMMAND,
    COMMAND_CODE,
    COMMAND_RESULT,
    METHODS,
    loop_node,
)
from agent.server.opcua.publisher import Publisher
from agent.service.commands import Command, RefusalCode, RefusalError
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
"""A command, and for Start the name of the test method."""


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
        self._methods = {
            loop_node(loop, name): (loop, command)
            for loop in service.managed_loops
            for name, command in METHODS.items()
        }
        self._variables = {
            loop_node(loop, name): (loop, parse)
            for loop in service.managed_loops
            for name, parse in ((COMMAND, _parse_text), (COMMAND_CODE, _parse_code))
        }

    def role_needed(self, node: ua.NodeId) -> Role | None:
        """Returns the lowest role that may use the node, or None if it takes no command."""
        if node in self._methods:
            return self._methods[node][1].role
        return Role.OPERATOR if node in self._variables else None

    async def call(self, caller: Caller, call: ua.CallMethodRequest) -> ua.CallMethodResult:
        loop, command = self._methods.get(call.MethodId, ("", None))
        if command is None or call.ObjectId != loop_node(loop):
            return ua.CallMethodResult(status_code(_Codes.BadMethodInvalid))
        given = call.InputArguments or []
        status = await self._ask(
            loop, caller, command, lambda: (command, _method_in(command, given))
        )
        if status not in (_Codes.BadTypeMismatch, _Codes.BadInvalidArgument):
            return ua.CallMethodResult(status_code(status))
        of_the_argument = status if status == _Codes.BadTypeMismatch else _Codes.BadOutOfRange
        return ua.CallMethodResult(
            status_code(_Codes.BadInvalidArgument), [status_code(of_the_argument)]
        )

    async def write(self, caller: Caller, write: ua.WriteValue) -> ua.StatusCode:
        """Runs a written command. It is not stored, so no client can read it and write it back."""
        if write.NodeId not in self._variables or write.AttributeId != ua.AttributeIds.Value:
            return status_code(_Codes.BadNotWritable)
        loop, parse = self._variables[write.NodeId]
        value = write.Value.Value or ua.Variant()
        if value.Value in ("", 0, None):  # A push button's release.
            may_write = caller.role.includes(Role.OPERATOR)
            return status_code(_Codes.Good if may_write else _Codes.BadUserAccessDenied)
        status = await self._ask(loop, caller, "command", lambda: parse(value))
        return status_code(_Codes.BadOutOfRange if status == _Codes.BadInvalidArgument else status)

    async def _ask(
        self, loop: str, caller: Caller, action: str, parse: Callable[[], _Parsed]
    ) -> int:
        try:
            command, method = parse()
            action = command
            self._dispatcher.ask(loop, caller.actor, caller.role, command, method)
            status, answer = _Codes.Good, "accepted."
        except _MalformedError as refusal:
            self._dispatcher.note_refusal(loop, caller.actor, action, refusal)
            status, answer = refusal.status, f"refused. {refusal}"
        except RefusalError as refusal:
            status, answer = STATUS_OF[refusal.code], f"refused. {refusal}"
        await self._publisher.show_text(loop, COMMAND_RESULT, f"{action.title()} {answer}")
        await self._publisher.catch_up()  # So that State has changed when the call returns.
        return status


def status_code(number: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(number))


def _method_in(command: Command, arguments: list[ua.Variant]) -> str:
    if command is not Command.START:
        if arguments:
            raise _MalformedError(_Codes.BadTooManyArguments, "It takes no argument.")
        return ""
    text = "It takes one String: the name of the method, or empty for the default."
    if len(arguments) != 1:
        status = _Codes.BadTooManyArguments if arguments else _Codes.BadArgumentsMissing
        raise _MalformedError(status, text)
    if arguments[0].VariantType != ua.VariantType.String or arguments[0].is_array:
        raise _MalformedError(_Codes.BadTypeMismatch, text)
    return arguments[0].Value or ""


def _parse_text(value: ua.Variant) -> _Parsed:
    text = f"Write one of these as a String: {', '.join(METHODS)}. A method may follow Start."
    if not isinstance(value.Value, str):
        raise _MalformedError(_Codes.BadTypeMismatch, text)
    word, _, method = value.Value.strip().partition(" ")
    command = METHODS.get(word.title())
    if command is None or (method and command is not Command.START):
        raise _MalformedError(_Codes.BadOutOfRange, text)
    return command, method


def _parse_code(value: ua.Variant) -> _Parsed:
    text = f"Write a whole number from 1 to {len(CODES)}."
    if type(value.Value) is not int:
        raise _MalformedError(_Codes.BadTypeMismatch, text)
    if value.Value not in CODES:
        raise _MalformedError(_Codes.BadOutOfRange, text)
    return CODES[value.Value], ""
