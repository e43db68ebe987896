"""Gives an assessment what a site file, or else a loop's name, says of the loop."""

from agent.monitoring.recording import LoopFacts
from agent.site.schema import Loop
from agent.trends.loops.isa_tags import type_by_letters


def facts_of(name: str, loop: Loop) -> LoopFacts:
    """Returns a site file's facts. Unless it states a type, the letters of the name give one."""
    return LoopFacts(
        type=loop.type if "type" in loop.model_fields_set else type_by_letters(name),
        units=loop.units,
        description=loop.description,
        area=loop.area,
        pv_range=loop.pv_range,
        op_limits=loop.op_range,
        master=loop.master,
    )
