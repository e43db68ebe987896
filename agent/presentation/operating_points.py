"""Tabulates a proposal at several operating points, with its gain schedule and characteriser."""

from collections.abc import Sequence

from agent.core.alternatives import ScheduleEntry
from agent.core.results import Result
from agent.presentation.numbers import NOTHING, figure
from agent.presentation.predictions import predicted_cell, predicted_unit
from agent.presentation.settings import setting_rows, settings_summary
from agent.presentation.table import Row, Table
from agent.presentation.units import EngineeringUnits, with_unit
from agent.site.schema import Loop

_FIGURES = ("Ms", "Load IAE", "Setpoint overshoot")


def operating_point_tables(result: Result, loop: Loop | None) -> list[Table]:
    """Returns the proposal at each point, the gain schedule, and any characteriser."""
    if not (result.proposal and (entries := result.proposal.schedule)):
        return []
    units = EngineeringUnits.of(loop)
    names = [
        each.run if each.op is None else with_unit(f"Output {figure(each.op, 2)}", units.op)
        for each in entries
    ]
    rows = [
        Row("PV", [NOTHING if each.pv is None else figure(each.pv) for each in entries], units.pv),
        Row("Process gain", [figure(each.relative_gain, 2) for each in entries], "of the highest"),
        *(
            Row(x, [predicted_cell(x, each.predicted) for each in entries], predicted_unit(x, loop))
            for x in _FIGURES
        ),
    ]
    tables = [Table(["The new settings at each point", *names], rows)]
    tables += _schedule_tables(entries, names, loop)
    if curve := result.proposal.characteriser:
        rows = [Row("Valve position", [figure(each) for each in curve.valve], units.op)]
        tables.append(Table(["Characteriser: output", *map(figure, curve.output)], rows))
    return tables


def characteriser_line(result: Result, loop: Loop | None) -> str:
    """Returns the settings that go with the characteriser, or "" without one."""
    if not (result.proposal and (curve := result.proposal.characteriser)):
        return ""
    return (
        "With the characteriser between the block and the valve, every point would take "
        f"{settings_summary(curve.native, curve.settings, loop)}. Test again once it is in."
    )


def _schedule_tables(
    entries: Sequence[ScheduleEntry], names: Sequence[str], loop: Loop | None
) -> list[Table]:
    met = [(each, name) for each, name in zip(entries, names, strict=True) if each.settings]
    rows = setting_rows([(each.settings, each.native) for each, _ in met if each.settings], loop)
    rows += [
        Row(x, [predicted_cell(x, each.scheduled) for each, _ in met], predicted_unit(x, loop))
        for x in _FIGURES
    ]
    return [Table(["Gain schedule", *(name for _, name in met)], rows)] if met else []
