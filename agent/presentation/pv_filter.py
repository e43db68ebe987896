"""Tabulates a recommended filter on PV beside the proposal."""

from agent.core.results import Result
from agent.presentation.numbers import NOTHING, figure, seconds
from agent.presentation.predictions import predicted_cell, predicted_unit
from agent.presentation.settings import setting_rows
from agent.presentation.table import Row, Table
from agent.presentation.units import EngineeringUnits
from agent.site.schema import Loop

_FIGURES = ("Ms", "Load IAE", "Output noise")


def filter_table(result: Result, loop: Loop | None) -> Table | None:
    """Returns the settings, predictions and valve travel without and with the filter."""
    proposal = result.proposal
    if not (proposal and proposal.predicted and (advice := proposal.pv_filter)):
        return None
    present_s = loop.pv_filter_s if loop else 0.0
    held = [(proposal.settings, proposal.native), (advice.settings, advice.native)]
    predicted = proposal.predicted.new, advice.predicted
    travel = advice.unfiltered_travel_per_h, advice.travel_per_h
    op_name = EngineeringUnits.of(loop).op_name
    rows = [
        Row("PV filter", [seconds(present_s) if present_s else "none", seconds(advice.filter_s)]),
        *setting_rows(held, loop),
        *(
            Row(
                name, [predicted_cell(name, each) for each in predicted], predicted_unit(name, loop)
            )
            for name in _FIGURES
        ),
        Row("Rise time", [seconds(each.rise_s) if each.rise_s else NOTHING for each in predicted]),
        Row(
            "Valve travel",
            [figure(each, 2) for each in travel],
            f"from noise, {op_name} in an hour",
        ),
    ]
    return Table(["With a filter on PV", "New", "Filtered"], rows)
