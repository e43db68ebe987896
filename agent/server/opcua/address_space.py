"""Builds the nodes of the namespace urn:bumpless."""

import asyncio
from collections.abc import Iterable
from typing import Any, cast

from asyncua import Server, ua

from agent.core.goals import GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.request import Method
from agent.server.opcua.health_variables import health_groups, site_health
from agent.server.opcua.loop_nodes import (
    LOOPS,
    NAMESPACE_INDEX,
    PROTOTYPE,
    LoopAddressSpace,
    for_the_loop,
)
from agent.server.opcua.variables import COUNT, TEXT, Group, groups_with, setting_tags_of
from agent.service.commands import Command
from agent.service.service import Service

NAMESPACE = "urn:bumpless"
EVENT_TYPE = "LoopEventType"
EVENT_FIELDS = {
    "Loop": "The loop's name",
    "State": "Its new state",
    "PreviousState": "Its state before",
    "Reason": "The reason code, or empty",
}
COMMANDS = {command.title(): command for command in Command}
APPLY_RUN = "ApplyRun"
"""Apply has no argument, so this is its twin that names the run."""
METHODS = COMMANDS | {APPLY_RUN: Command.APPLY}
ARGUMENTS = {
    "Start": ("method", f"One of {', '.join(Method)}; empty for auto"),
    "Retune": (
        "goal",
        f"One of {', '.join(GoalKind)} and its numbers, as in lambda 30; empty for the loop's own",
    ),
    APPLY_RUN: ("run", "The LastRun.Id of the proposal to write"),
}
"""The name and the meaning of the one String that a method takes."""
COMMAND, COMMAND_CODE, COMMAND_RESULT = "Command", "CommandCode", "CommandResult"
CODES = dict(enumerate(("Start", "Abort", "Apply", "Discard", "Rollback"), start=1))
CODES |= {10: "Retune", 11: "Retune load", 12: "Retune setpoint"}
CODES |= {13: "Retune lambda", 14: "Retune level"}
"""Each stands for what could be written to Command."""
WHAT_MAY_FOLLOW = "A method may follow Start, a goal Retune, and a run's id Apply."
STATE = "State"
NOT_RESTORED, BUSY, SITE_HEALTH = "Service.NotRestored", "Service.Busy", "Service.Health"

_PURPOSES = {
    Command.START: "Tests the loop, restores it and proposes settings",
    Command.ABORT: "Stops a test or an apply, and puts the loop back as it was",
    Command.APPLY: "Writes the proposal, monitors the loop, and rolls back on trouble",
    Command.DISCARD: "Withdraws the proposal",
    Command.ROLLBACK: "Undoes the last apply",
    Command.RETUNE: "Proposes settings for another goal from the last run, without a new test",
}
_PARTS = {
    "Goal": "What the site file has the loop tuned for, which Start follows",
    "Current": "The settings that the controller holds",
    "Proposed": "The settings that Apply would write",
    "Predicted": "What the process model predicts for the proposal",
    "LastRun": "The loop's newest run",
    "Health": "What monitoring has found in normal operation",
    "AfterApply": "The loop before and after its last apply, as measured",
}
_Ids = ua.ObjectIds
_Attributes = ua.ObjectAttributes | ua.VariableAttributes | ua.MethodAttributes


def node_id(*path: str) -> ua.NodeId:
    return ua.NodeId(ua.String(".".join(path)), ua.Int16(NAMESPACE_INDEX))


def loop_node(loop: str, *path: str) -> ua.NodeId:
    return node_id(LOOPS, loop, *path)


def standard(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


async def build(server: Server, service: Service) -> None:
    """Builds the service's nodes, and the prototypes of its loops'. See loop_nodes.py."""
    assert await server.register_namespace(NAMESPACE) == NAMESPACE_INDEX
    nodes, objects = _Nodes(server), standard(_Ids.ObjectsFolder)
    await nodes.event_type()
    whole = await nodes.object(objects, "Service", "The service as a whole", _Ids.Organizes)
    await nodes.variable(whole, "NotRestored", COUNT, "Loops in RestoreFailed; alarm on over 0")
    await nodes.variable(whole, "Busy", COUNT, "The number of loops with a job running")
    health = await nodes.object(whole, "Health", "The health of the site's loops")
    for variable in site_health():
        await nodes.variable(health, variable.name, variable.type, variable.description)
    folder = await nodes.object(objects, LOOPS, "The site file's loops", _Ids.Organizes)
    space = cast(LoopAddressSpace, server.iserver.aspace)
    parents = [space[folder].references, space[standard(_Ids.Server)].references]
    blocks = [each.block for each in service.managed_loops.values()]
    prototypes = {}
    for tags in dict.fromkeys(map(setting_tags_of, blocks)):
        loop = await nodes.object(folder, PROTOTYPE, "", _Ids.Organizes)
        await _add_variables(nodes, loop, [*groups_with(tags), *health_groups(service.monitor)])
        await _add_commands(nodes, loop)
        await server.get_node(loop).set_event_notifier([ua.EventNotifier.SubscribeToEvents])
        await server.nodes.server.add_reference(loop, _Ids.HasNotifier)
        prototypes[tags], to_a_loop = space.take_prototypes(), [each.pop() for each in parents]
    for block in blocks:
        space.add_loop(block.name, block.location, prototypes[setting_tags_of(block)])
        for references, reference in zip(parents, to_a_loop, strict=True):
            references.append(for_the_loop(reference, block.name))
        await asyncio.sleep(0)  # Restores are under way already.
    for node in (loop_node(block.name) for block in blocks if "." in block.name):
        if len(list(space.places_of(node))) > 1:
            seen = f"two nodes would have the id {node.Identifier!s}."
            raise Stop(Reason.BAD_FILE, seen, "Rename the loop whose name has that ending.")


async def _add_variables(nodes: "_Nodes", loop: ua.NodeId, groups: Iterable[Group[Any]]) -> None:
    await nodes.variable(loop, STATE, TEXT, "The loop's state in the lifecycle of a run")
    parents = {name: await nodes.object(loop, name, text) for name, text in _PARTS.items()}
    for group in groups:
        for variable in group.variables:
            part, _, name = variable.name.rpartition(".")
            await nodes.variable(parents.get(part, loop), name, variable.type, variable.description)


async def _add_commands(nodes: "_Nodes", loop: ua.NodeId) -> None:
    for name, command in METHODS.items():
        method = await nodes.method(loop, name, f"{_PURPOSES[command]}. For an {command.role}.")
        if name in ARGUMENTS:
            await nodes.argument(method, *ARGUMENTS[name])
    words = f"Write one of {', '.join(COMMANDS)}. {WHAT_MAY_FOLLOW}"
    codes = ", ".join(f"{code} for {text}" for code, text in CODES.items())
    await nodes.variable(loop, COMMAND, TEXT, words, writable=True)
    await nodes.variable(loop, COMMAND_CODE, COUNT, f"Write {codes}", writable=True)
    await nodes.variable(loop, COMMAND_RESULT, TEXT, "The answer to the last command, in words")


class _Nodes:
    """Adds nodes by the AddNodes service, which is several times faster than asyncua's Node."""

    def __init__(self, server: Server) -> None:
        self._session = server.iserver.isession

    async def object(
        self, parent: ua.NodeId, name: str, description: str, reference: int = _Ids.HasComponent
    ) -> ua.NodeId:
        item = _item(parent, name, description, ua.ObjectAttributes(), reference)
        item.NodeClass, item.TypeDefinition = ua.NodeClass.Object, standard(_Ids.BaseObjectType)
        return await self._add(item)

    async def variable(
        self,
        parent: ua.NodeId,
        name: str,
        kind: ua.VariantType,
        description: str,
        *,
        writable: bool = False,
    ) -> None:
        value = ua.Variant(ua.get_default_value(kind) if kind is not TEXT else "", kind)
        item = _item(parent, name, description, _holding(value, kind.value, writable))
        item.NodeClass = ua.NodeClass.Variable
        item.TypeDefinition = standard(_Ids.BaseDataVariableType)
        await self._add(item)

    async def method(self, parent: ua.NodeId, name: str, description: str) -> ua.NodeId:
        attributes = ua.MethodAttributes(Executable=True, UserExecutable=True)
        item = _item(parent, name, description, attributes)
        item.NodeClass = ua.NodeClass.Method
        return await self._add(item)

    async def argument(self, method: ua.NodeId, name: str, description: str) -> None:
        argument = ua.Argument(
            ua.String(name), standard(_Ids.String), ua.Int32(-1), [], ua.LocalizedText(description)
        )
        attributes = _holding(ua.Variant([argument], ua.VariantType.ExtensionObject), _Ids.Argument)
        attributes.ValueRank, attributes.ArrayDimensions = ua.Int32(1), [ua.UInt32(1)]
        item = _property(method, "InputArguments", "", attributes)
        item.BrowseName = ua.QualifiedName("InputArguments", 0)
        await self._add(item)

    async def event_type(self) -> None:
        base = standard(_Ids.BaseEventType)
        description = "A loop has changed its state, or has trouble after an apply"
        item = _item(base, EVENT_TYPE, description, ua.ObjectTypeAttributes(), _Ids.HasSubtype)
        item.NodeClass = ua.NodeClass.ObjectType
        event_type = await self._add(item)
        for name, text in EVENT_FIELDS.items():
            await self._add(_property(event_type, name, text, _holding(ua.Variant(""), TEXT.value)))

    async def _add(self, item: ua.AddNodesItem) -> ua.NodeId:
        (result,) = await self._session.add_nodes([item])
        result.StatusCode.check()
        added: ua.NodeId = result.AddedNodeId
        return added


def _item(
    parent: ua.NodeId,
    name: str,
    description: str,
    attributes: _Attributes | ua.ObjectTypeAttributes,
    reference: int = _Ids.HasComponent,
) -> ua.AddNodesItem:
    attributes.DisplayName = ua.LocalizedText(name)
    attributes.Description = ua.LocalizedText(description)
    item = ua.AddNodesItem()
    item.ParentNodeId, item.ReferenceTypeId = parent, standard(reference)
    is_ours = parent.NamespaceIndex == NAMESPACE_INDEX
    item.RequestedNewNodeId = node_id(str(parent.Identifier), name) if is_ours else node_id(name)
    item.BrowseName, item.NodeAttributes = ua.QualifiedName(name, NAMESPACE_INDEX), attributes
    return item


def _property(
    parent: ua.NodeId, name: str, description: str, attributes: ua.VariableAttributes
) -> ua.AddNodesItem:
    item = _item(parent, name, description, attributes, _Ids.HasProperty)
    item.NodeClass, item.TypeDefinition = ua.NodeClass.Variable, standard(_Ids.PropertyType)
    return item


def _holding(value: ua.Variant, data_type: int, writable: bool = False) -> ua.VariableAttributes:
    access = ua.AccessLevel.CurrentRead.mask | (ua.AccessLevel.CurrentWrite.mask * writable)
    attributes = ua.VariableAttributes(Value=value, DataType=standard(data_type))
    attributes.ValueRank = ua.Int32(-1)
    attributes.AccessLevel = attributes.UserAccessLevel = ua.Byte(access)
    return attributes
