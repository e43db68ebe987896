"""Lays a report out as one HTML file, with no script and nothing to fetch.

The file is not signed digitally. Its page numbers need a browser that prints CSS page margins, as
Chromium does.
"""

from agent.presentation import measured, predictions
from agent.presentation.goals import goal_line, goal_table
from agent.presentation.operating_points import characteriser_line, operating_point_tables
from agent.presentation.pv_filter import filter_table
from agent.presentation.rules import rule_tables
from agent.presentation.settings import ideal_table, native_table
from agent.presentation.wording import Wording, plainly, without_controls
from agent.report import sections
from agent.report.applied import apply_sections
from agent.report.banner import banner_of, identity_of
from agent.report.data import ReportData
from agent.report.names import file_stem
from agent.report.plots.frequency import frequency_plot
from agent.report.plots.responses import response_plot
from agent.report.sign_off import done_by
from agent.report.templating import template_named
from agent.report.valve import valve_section
from agent.report.writes import listings_of


def html_of(report_data: ReportData, wording: Wording = plainly) -> str:
    """Returns the page, with every remedy in the wording of the front end that asks for it."""
    result, loop = report_data.result, report_data.loop
    cases = predictions.cases_of(result, loop, report_data.scan_s)
    name = result.loop or (report_data.trend and report_data.trend.name) or "Unnamed loop"
    time_unit = sections.time_unit_of(report_data)
    html = template_named("report.html", wording).render(
        report_data=report_data,
        result=result,
        name=name,
        file_stem=file_stem(name, result.run),
        banner=banner_of(report_data),
        identity=identity_of(report_data),
        done_by=done_by(report_data),
        native=native_table(result, loop),
        ideal=ideal_table(result, loop),
        brief=predictions.brief_table(cases, loop),
        goal=goal_line(result, loop),
        goal_figures=goal_table(result, loop),
        process=measured.process_line(result, loop),
        tested_range=measured.tested_range_line(result, loop),
        check_step=measured.check_step_line(result, loop),
        findings=measured.measured_lines(result, loop),
        phases=[(time_unit.of(at_s), phase) for at_s, phase in report_data.phases],
        valve=valve_section(report_data),
        applies=apply_sections(report_data),
        trend=sections.trend_section(report_data),
        model=sections.model_section(report_data),
        cases=cases,
        response_svg=response_plot(cases, report_data),
        responses=predictions.response_table(cases, loop),
        frequency_svg=frequency_plot(cases) if cases else None,
        margins=predictions.margin_table(cases),
        points=operating_point_tables(result, loop),
        characteriser=characteriser_line(result, loop),
        pv_filter=filter_table(result, loop),
        rules=rule_tables(result, loop, report_data.other_rules),
        listings=listings_of(report_data),
    )
    return without_controls(html)
