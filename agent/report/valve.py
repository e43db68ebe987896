"""Builds what a valve test's report tells the instrument shop."""

from dataclasses import dataclass

from agent.presentation.numbers import span
from agent.presentation.table import Table
from agent.presentation.valve import shop_checks, tuning_advice, valve_table
from agent.report.data import ReportData
from agent.report.plots.valve import valve_plot


@dataclass(frozen=True)
class ValveSection:
    """Holds a valve's bands, their plot, and what to do about them."""

    bands: Table
    tested: str
    svg: str
    checks: list[str]
    tuning: list[str]


def valve_section(report_data: ReportData) -> ValveSection | None:
    if (valve := report_data.result.valve) is None:
        return None
    ops, units = [round(step.op, 1) for step in valve.steps], report_data.units
    return ValveSection(
        valve_table(valve),
        f"The test made {len(ops)} steps, at outputs of {span((min(ops), max(ops)), units.op)}.",
        valve_plot(valve, report_data.trend, units),
        shop_checks(valve),
        tuning_advice(valve),
    )
